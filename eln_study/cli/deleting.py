"""`eln-study delete`."""

from __future__ import annotations

from rich.filesize import decimal

from eln_study.cli.terminal import Terminal
from eln_study.cli.tidying import agreed
from eln_study.errors import InputError, redact, suggest
from eln_study.report.tables.table import Cell, Number, Table
from eln_study.workspace.delete import Removal
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.store import PhaseStore
from eln_study.workspace.workspace import disk_use, slug


def delete(
    connection: Connection,
    store: PhaseStore,
    study: str,
    terminal: Terminal,
    *,
    yes: bool,
    named: bool,
) -> int:
    """`named` says that the user chose the store. Returns the exit status."""
    with connection.workspace.running(study):
        removal = Removal(connection, store, study)
        _check(removal, named)
        terminal.table(_listing(removal))
        if not agreed(terminal, yes):
            return 0
        if held := removal.remove_phases():
            terminal.notice(
                f"a running study holds {len(held)} of the phases, so those and the study's "
                "records stay. Run this again when it has ended."
            )
            return 1
        freed = sum(removal.phases.values()) + sum(map(disk_use, removal.folders))
        removal.remove_records()
    terminal.say(f"Deleted '{study}': {decimal(freed)} of files.")
    return 0


def _check(removal: Removal, named: bool) -> None:
    study, claimed = removal.study, removal.claims.exist()
    # An interrupted removal may leave only these. The name of another study's folder finds its.
    remains = (claimed or removal.folders) and study not in map(slug, removal.plans)
    if study not in removal.plans and not remains:
        names = sorted(removal.plans)
        hint = suggest(study, names) or f" Stored: {', '.join(names) or 'none'}."
        raise InputError(f"no study is called '{study}'.{hint}")
    if removal.plans.get(study) and not (named or claimed or removal.phases or removal.shared):
        raise InputError(
            f"{removal.store.storage} holds no phase of '{study}'. Give the --storage that it ran "
            "with. If it has no phases anywhere, give this folder as --storage."
        )


def _listing(removal: Removal) -> Table:
    connection, size = removal.connection, sum(removal.phases.values())
    phases = f"{len(removal.phases)} phases, with their students, in {removal.store.storage}"
    rows: list[list[Cell]] = [[phases, Number(size, decimal(size))]] if removal.phases else []
    for folder in removal.folders:
        rows.append([str(folder), Number(size := disk_use(folder), decimal(size))])
    if removal.searches:
        rows.append(["Its search in optuna.db", ""])
    notes, place = [], redact(connection.uri)
    if removal.shared:
        notes.append(
            f"{len(removal.shared)} phases ({decimal(sum(removal.shared.values()))}) stay, for "
            f"{', '.join(removal.sharers)}."
        )
    if removal.experiment:
        rows.append([f"Its experiment and runs in {place}", ""])
        if connection.served:
            notes.append("The server keeps deleted runs and their files until `mlflow gc`.")
    else:
        notes.append(f"MLflow at {place} has no such study; give --tracking-uri for another.")
    notes.append("The folders that `export` wrote stay; the models that it logged in MLflow go.")
    return Table("delete", f"To delete, of '{removal.study}'", ["What", "Disk"], rows, notes)
