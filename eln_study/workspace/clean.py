"""The files in the store that no result needs, and their removal."""

from collections import defaultdict
from typing import NamedTuple

from eln_study.config.phases import depends_on_length
from eln_study.workspace.features import SHARD
from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.records import Records
from eln_study.workspace.storage import PARTIAL
from eln_study.workspace.store import Key, PhaseStore
from eln_study.workspace.store_users import claims_outside, removal_lock
from eln_study.workspace.workspace import Workspace


class Unneeded(NamedTuple):
    key: str
    name: str
    size: int
    reason: str


def find_unneeded(records: Records, store: PhaseStore, *, everything: bool) -> list[Unneeded]:
    """With `everything`, also what only resuming or growing a study would use."""
    statuses: dict[str, set[str]] = defaultdict(set)
    reusable, spared = set[str](), _in_use(records.workspace, store)
    for study in records.studies():
        for revision in records.revisions(study):
            plan = records.read(study, revision)
            for key in (key for arm in plan.arms for key in arm.frozen):
                statuses[key].add("finished")
            for trial in plan.trials:
                fixed = depends_on_length(plan.settings_of(trial.arm))
                reusable.update(trial.keys[:-1] if fixed else trial.keys)
                for key in trial.keys:
                    statuses[key].add(trial.status)
    found = []
    # A shared store may hold the phases of other workspaces. Those are never touched.
    for key, sizes in sorted(store.files().items()):
        for name, size in sorted(sizes.items()) if key in statuses and key not in spared else ():
            reason, always = _reason(name, "result.json" in sizes, statuses[key], key in reusable)
            if reason and (always or everything):
                found.append(Unneeded(key, name, size, reason))
    return found


def remove_unneeded(files: list[Unneeded], workspace: Workspace, store: PhaseStore) -> int:
    """Returns the bytes that were freed."""
    removed = 0
    with removal_lock(store.storage):
        spared = _in_use(workspace, store)  # a study may have started meanwhile
        for key, name, size, _ in files:
            lock = store.lock(Key.parse(key))
            if key not in spared and lock.try_acquire():
                try:
                    store.storage.delete(f"phases/{key}/{name}")
                    removed += size
                finally:
                    lock.release()
    return removed


def _reason(name: str, ended: bool, statuses: set[str], reusable: bool) -> tuple[str, bool]:
    """Why a phase's file can go, if it can; and whether that costs no training later."""
    if name.endswith(PARTIAL):
        return "left by an interrupted write", True
    if SHARD in name:
        return "cached features, which would be encoded again", False
    if name.startswith("checkpoint-"):
        if ended:
            return "its phase has ended", True
        if statuses == {"pruned"}:
            return "its trial was pruned", True
        return "an unfinished phase, which would start again", False
    if name.startswith("state.") and ended:
        if reusable:
            return "training state; a new arm would train it again", False
        return "training state that nothing can resume from", True
    return "", False


def _in_use(workspace: Workspace, store: PhaseStore) -> set[str]:
    """The phases that other workspaces claim, and those of this one's running studies."""
    keys = {key for claim in claims_outside(store.storage, workspace) for key in claim.keys}
    records = RecordFolder(workspace)
    for study in filter(workspace.is_running, records.studies()):
        keys |= records.read(study, records.latest(study)).keys
    return keys
