"""`eln-study status`, `logs`, `clean` and `delete`."""

import re
import sys
import time
from collections import Counter
from typing import Annotated, get_args

import typer
from rich.filesize import decimal
from typer import Option

from eln_study.api import study_name
from eln_study.cli.options import (
    HERE,
    Folder,
    Revision,
    Storage,
    Study,
    Tracking,
    Yes,
    open_workspace,
)
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError, listed, redact, suggest
from eln_study.report.results import read_results
from eln_study.report.tables.table import Cell, Number, Table, number
from eln_study.workspace.clean import find_unneeded, remove_unneeded
from eln_study.workspace.delete import Removal
from eln_study.workspace.features import SHARD
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.records import PlanRecord, Status, TrialResult
from eln_study.workspace.workspace import disk_use


def status(
    workspace: Folder = HERE, tracking_uri: Tracking = None, storage: Storage = None
) -> None:
    """Show each study's trials by state, and disk use."""
    if not (tracking_uri or workspace.is_dir()):
        raise InputError(f"--workspace: {workspace} is not a folder.")
    records, store = open_workspace(workspace, tracking_uri, storage)
    own, files, rows = records.workspace, store.files(), list[list[Cell]]()
    for study in records.studies():
        for age, (revision, started) in enumerate(records.revisions(study).items()):
            plan = records.read(study, revision)
            counts = Counter(trial.status for trial in plan.trials)
            if not (tracking_uri or own.is_running(study)):  # its driver was killed
                counts["interrupted"] += counts.pop("running", 0)
            size = sum(sum(files.get(key, {}).values()) for key in plan.keys)
            rows.append([
                study,
                f"{revision} (older)" if age else revision,
                f"{plan.recipe}, {plan.data.name}",
                time.strftime("%Y-%m-%d %H:%M", time.localtime(started)),
                ", ".join(f"{counts[one]} {one}" for one in get_args(Status) if counts[one]),
                Number(size, decimal(size)),
            ])  # fmt: skip
    if not rows:
        Terminal().say(f"{own.root} holds no studies.")
        return
    stored = sum(sum(sizes.values()) for sizes in files.values())
    cached = sum(size for sizes in files.values() for name, size in sizes.items() if SHARD in name)
    shared = f"{decimal(stored - cached)} of phases"
    if cached:
        shared += f" and {decimal(cached)} of cached features"
    recorded = decimal(disk_use(own.runs / "records"))
    logged = decimal(disk_use(own.database) + disk_use(own.artifacts))
    note = f"Disk: {shared}, which studies share; {recorded} of records; {logged} of MLflow."
    columns = ["Study", "Revision", "Recipe and data", "Started", "Trials", "Disk"]
    Terminal().table(Table("status", f"Studies in {own.root}", columns, rows, [note]))


_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def clean(
    workspace: Folder = HERE,
    everything: Annotated[
        bool, Option("--all", help="Also what only resuming or growing would use.")
    ] = False,
    yes: Yes = False,
    tracking_uri: Tracking = None,
    storage: Storage = None,
) -> None:
    """List the checkpoints that no result needs, then remove them."""
    records, store = open_workspace(workspace, tracking_uri, storage)
    terminal, found = Terminal(), find_unneeded(records, store, everything=everything)
    if not found:
        more = "" if everything else " --all also takes what could save training later."
        terminal.say(f"Nothing to remove.{more}")
        return
    total = decimal(sum(file.size for file in found))
    rows: list[list[Cell]] = [
        [f"{key}/{name}", number(size / 1e6, ".1f"), why] for key, name, size, why in found
    ]
    note = f"{total} in all. Scores, curves, sample images and students stay."
    terminal.table(
        Table("clean", f"In {store.storage}/phases", ["File", "MB", "Why"], rows, [note])
    )
    if _agreed(terminal, yes):
        terminal.say(f"Removed {decimal(remove_unneeded(found, records.workspace, store))}.")


def delete(
    study: Study,
    workspace: Folder = HERE,
    yes: Yes = False,
    tracking_uri: Tracking = None,
    storage: Storage = None,
) -> None:
    """List all that only this study uses, then remove it. Shared phases stay."""
    records, store = open_workspace(workspace, tracking_uri, storage)
    own, name, terminal = records.workspace, study_name(study), Terminal()
    connection = Connection(own, tracking_uri, create=own.exists, notify=terminal.notice)
    with own.running(name):
        removal = Removal(connection, store, name)
        removal.check(store_named=storage is not None)
        terminal.table(_listing(removal))
        if not _agreed(terminal, yes):
            return
        held = removal.remove_phases()
        if held:
            terminal.notice(
                f"a running study holds {len(held)} of the phases, so those and the study's "
                "records stay. Run this again when it has ended."
            )
            raise typer.Exit(1)
        freed = sum(removal.phases.values()) + sum(removal.folders.values())
        removal.remove_records()
    terminal.say(f"Deleted '{name}': {decimal(freed)} of files.")


def _agreed(terminal: Terminal, yes: bool) -> bool:
    if yes or (sys.stdin.isatty() and typer.confirm("Remove them?")):
        return True
    terminal.say("Nothing was removed. Add --yes to remove them.")
    return False


def _listing(removal: Removal) -> Table:
    connection, size = removal.connection, sum(removal.phases.values())
    phases = f"{len(removal.phases)} phases, with their students, in {removal.store.storage}"
    rows: list[list[Cell]] = [[phases, Number(size, decimal(size))]] if removal.phases else []
    rows += [[str(path), Number(size, decimal(size))] for path, size in removal.folders.items()]
    if removal.searches:
        rows.append(["Its search in optuna.db", ""])
    notes, place = [], redact(connection.uri)
    if removal.shared:
        notes.append(
            f"{len(removal.shared)} phases ({decimal(sum(removal.shared.values()))}) stay, for "
            f"{', '.join(removal.sharers)}."
        )
    if removal.experiment:
        rows.append([f"Its {len(removal.runs)} runs in {place}", ""])
        if connection.served:
            notes.append("The server keeps deleted runs and their files until `mlflow gc`.")
    else:
        notes.append(f"MLflow at {place} has no such study; give --tracking-uri for another.")
    notes.append("Your own files and runs stay, as do exports. The models logged in its runs go.")
    return Table("delete", f"To delete, of '{removal.study}'", ["What", "Disk"], rows, notes)


def logs(
    study: Study,
    arm: Annotated[str | None, Option(help="Default: every arm.")] = None,
    replicate: Annotated[int | None, Option(help="Default: every replicate.")] = None,
    revision: Revision = None,
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
) -> None:
    """Show what a study's trials have printed, with their warnings and tracebacks."""
    records, _ = open_workspace(workspace, tracking_uri, None)
    plan = read_results(records, study_name(study), revision).plan
    terminal, trials, silent = Terminal(), _choose(plan, arm, replicate), 0
    for trial in trials:
        text = records.log(plan.study, trial)
        if text:
            terminal.say(f"== {trial.arm} / r{trial.replicate}", "bold")
            terminal.say(_ESCAPES.sub("", re.sub(r"\r\n?", "\n", text)).rstrip("\n") + "\n")
        else:
            silent += 1
    if silent:
        terminal.errors.print(f"{silent} of {len(trials)} trial(s) have printed nothing.")


def _choose(plan: PlanRecord, arm: str | None, replicate: int | None) -> list[TrialResult]:
    names = [one.name for one in plan.arms]
    if arm not in (None, *names):
        hint = suggest(str(arm), names) or listed(names)
        raise InputError(f"'{plan.study}' has no arm '{arm}'.{hint}")
    trials = [trial for trial in plan.trials if arm in (None, trial.arm)]
    numbers = sorted({trial.replicate for trial in trials})
    if replicate not in (None, *numbers):
        known = ", ".join(map(str, numbers))
        raise InputError(f"'{arm or plan.study}' has no replicate {replicate}. It has: {known}.")
    return [trial for trial in trials if replicate in (None, trial.replicate)]
