"""`eln-study status` and `eln-study clean`."""

from __future__ import annotations

import sys
import time
from collections import Counter, defaultdict
from typing import get_args

import typer
from rich.filesize import decimal

from eln_study.cli.terminal import Terminal
from eln_study.report.results import Results, read_results, revisions, study_names
from eln_study.report.tables.table import Cell, Number, Table, number
from eln_study.study.keys import depends_on_length
from eln_study.workspace.features import SHARD
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.records import Status
from eln_study.workspace.storage import PARTIAL
from eln_study.workspace.store import Key, PhaseStore
from eln_study.workspace.store_users import claims_outside, removal_lock
from eln_study.workspace.workspace import Workspace, disk_use


def _everything(connection: Connection) -> list[tuple[Results, float]]:
    return [
        (read_results(connection, name, revision.id), revision.time)
        for name in study_names(connection)
        for revision in revisions(connection, name)
    ]


def status(connection: Connection, store: PhaseStore, terminal: Terminal) -> None:
    workspace, files = connection.workspace, store.files()
    rows: list[list[Cell]] = []
    for results, started in _everything(connection):
        plan, counts = results.plan, Counter(trial.status for trial in results.trials)
        if connection.local and not workspace.is_running(plan.study):  # its driver was killed
            counts["interrupted"] += counts.pop("running", 0)
        size = sum(sum(files.get(key, {}).values()) for key in plan.keys)
        rows.append([
            plan.study,
            plan.revision + ("" if results.latest else " (older)"),
            f"{plan.recipe}, {plan.data.name}",
            time.strftime("%Y-%m-%d %H:%M", time.localtime(started)),
            ", ".join(f"{counts[state]} {state}" for state in get_args(Status) if counts[state]),
            Number(size, decimal(size)),
        ])  # fmt: skip
    stored = sum(sum(sizes.values()) for sizes in files.values())
    logged = disk_use(workspace.database) + disk_use(workspace.artifacts)
    cached = sum(size for sizes in files.values() for name, size in sizes.items() if SHARD in name)
    shared = f"{decimal(stored - cached)} of phases"
    if cached:
        shared += f" and {decimal(cached)} of cached features"
    note = f"Disk: {shared}, which studies share; {decimal(logged)} of MLflow."
    columns = ["Study", "Revision", "Recipe and data", "Started", "Trials", "Disk"]
    terminal.table(Table("status", f"Studies in {workspace.root}", columns, rows, [note]))


def _in_use(workspace: Workspace, store: PhaseStore) -> set[str]:
    """The phases that other workspaces claim, and those of this one's running studies."""
    keys = {key for claim in claims_outside(store.storage, workspace) for key in claim.keys}
    for plan in workspace.plans():
        if workspace.is_running(plan.study) and plan.revision == workspace.revisions(plan.study)[0]:
            keys |= plan.keys
    return keys


def _unneeded(
    connection: Connection, store: PhaseStore, everything: bool
) -> list[tuple[str, str, int, str]]:
    """Phase key, file name, size and the reason why no result needs it."""
    statuses: dict[str, set[str]] = defaultdict(set)
    reusable, with_teacher, spared = set[str](), set[str](), _in_use(connection.workspace, store)
    for results, _ in _everything(connection):
        busy = results.latest and connection.workspace.is_running(results.plan.study)
        for key in (key for arm in results.plan.arms for key in arm.frozen):
            statuses[key].add("finished")
        for trial, result in zip(results.plan.trials, results.trials, strict=True):
            fixed = depends_on_length(results.plan.settings | results.arms[trial.arm].settings)
            reusable.update(trial.keys[:-1] if fixed else trial.keys)
            with_teacher.update(trial.keys[-1:] if "teacher_miou" in result.scores else ())
            spared.update(trial.keys if busy else ())
            for key in trial.keys:
                statuses[key].add(result.status)
    found = []
    # A shared store may hold the phases of other workspaces. Those are never touched.
    for key, sizes in sorted(store.files().items()):
        for name, size in sorted(sizes.items()) if key in statuses and key not in spared else ():
            reason = ""
            if name.endswith(PARTIAL):
                reason = "left by an interrupted write"
            elif SHARD in name:
                reason = "cached features, which would be encoded again" if everything else ""
            elif name.startswith("checkpoint-"):
                if "result.json" in sizes:
                    reason = "its phase has ended"
                elif statuses[key] == {"pruned"}:
                    reason = "its trial was pruned"
                elif everything:
                    reason = "an unfinished phase, which would start again"
            elif name.startswith("state.") and "result.json" in sizes:
                if key in with_teacher and not any(other.startswith("teacher.") for other in sizes):
                    # The first release kept the teacher nowhere else.
                    if everything:
                        reason = "training state, with the teacher that rescoring needs"
                elif key not in reusable:
                    reason = "training state that nothing can resume from"
                elif everything:
                    reason = "training state; a new arm would train it again"
            found += [(key, name, size, reason)] if reason else []
    return found


def agreed(terminal: Terminal, yes: bool) -> bool:
    if yes or (sys.stdin.isatty() and typer.confirm("Remove them?")):
        return True
    terminal.say("Nothing was removed. Add --yes to remove them.")
    return False


def clean(
    connection: Connection, store: PhaseStore, terminal: Terminal, *, everything: bool, yes: bool
) -> None:
    found = _unneeded(connection, store, everything)
    if not found:
        terminal.say(
            "Nothing to remove."
            + ("" if everything else " --all also takes what could save training later.")
        )
        return
    total = decimal(sum(size for _, _, size, _ in found))
    rows: list[list[Cell]] = [
        [f"{key}/{name}", number(size / 1e6, ".1f"), why] for key, name, size, why in found
    ]
    note = f"{total} in all. Scores, curves, sample images and students stay."
    terminal.table(
        Table("clean", f"In {store.storage}/phases", ["File", "MB", "Why"], rows, [note])
    )
    if not agreed(terminal, yes):
        return
    removed = 0
    with removal_lock(store.storage):
        spared = _in_use(connection.workspace, store)  # a study may have started meanwhile
        for key, name, size, _ in found:
            if key not in spared and (lock := store.lock(Key.parse(key))).try_acquire():
                try:
                    store.storage.delete(f"phases/{key}/{name}")
                    removed += size
                finally:
                    lock.release()
    terminal.say(f"Removed {decimal(removed)}.")
