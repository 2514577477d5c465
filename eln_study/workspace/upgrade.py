"""Brings a workspace of an earlier release into today's form.

Workspace format 1 kept results only in MLflow. It had three layouts, so the migration goes by what
is there. It only adds to what a workspace holds, and one that is interrupted starts again.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from eln_study.checksums import DamagedError, pack_json, unpack_json
from eln_study.errors import InputError
from eln_study.workspace.mlflow_client import Connection, say_if_ignored
from eln_study.workspace.mlflow_records import MlflowRecords
from eln_study.workspace.record_folder import RecordFolder, StudyIndex
from eln_study.workspace.records import ARRAYS, PlanRecord, Records
from eln_study.workspace.storage import write_atomically
from eln_study.workspace.workspace import Identity, Workspace

Notify = Callable[[str], None]
_log = logging.getLogger("eln_study")


def open_records(
    workspace: Workspace, tracking_uri: str | None = None, notify: Notify = _log.warning
) -> Records:
    """The studies of the workspace, or those on the tracking server if one is given."""
    upgrade_workspace(workspace, notify)
    if tracking_uri or (workspace.outdated and workspace.database.exists()):  # it is read-only
        return MlflowRecords(Connection(workspace, tracking_uri, notify=notify))
    say_if_ignored(workspace, notify)
    return RecordFolder(workspace)


def upgrade_workspace(workspace: Workspace, notify: Notify) -> None:
    """A read-only workspace stays as it is."""
    if not (workspace.outdated and workspace.writable):
        return
    with workspace.lock("upgrade"):
        if workspace.outdated:
            _name_workspace(workspace)
            _move_records(workspace)
            if workspace.database.exists():
                notify("Upgrading the workspace. This happens once, and can take minutes.")
                _copy_results(workspace, notify)
            workspace.mark_upgraded()


def _name_workspace(workspace: Workspace) -> None:
    """Its name stood alone in `runs/identity`. If its former place has that too, it is a copy."""
    runs, former = workspace.runs, workspace.former_runs
    name = _text(runs / "identity")
    if name and not (runs / "identity.json").exists():
        copied = former and former.resolve() != runs and _text(former / "identity") == name
        identity = Identity(name=name, inode=0 if copied else runs.stat().st_ino)
        write_atomically(runs / "identity.json", identity.model_dump_json().encode())


def _move_records(workspace: Workspace) -> None:
    """Plans and logs leave the folder that is shared, and the order of revisions gets its file."""
    runs, records = workspace.runs, RecordFolder(workspace)
    hashed = "[0-9a-f]" * 10 + "*"  # a user may have such folders too
    for pattern in (f"plans/{hashed}.json", f"logs/{hashed}.txt", "revisions.txt"):
        for path in runs.glob(f"studies/*/{pattern}"):
            target = runs / "records" / path.relative_to(runs / "studies")
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
            with suppress(OSError):
                path.parent.rmdir()
    for folder in runs.glob("records/*"):
        paths = sorted(folder.glob("plans/*.json"), key=lambda path: -path.stat().st_mtime_ns)
        order = [*_text(folder / "revisions.txt").split(), *(path.stem for path in paths)]
        study = None
        for path in paths if not (folder / "study.json").exists() else ():
            with suppress(ValueError):  # a damaged plan
                content = unpack_json(path.read_bytes(), optional=True)
                study = PlanRecord.model_validate_json(content).study
                write_atomically(path, pack_json(content))
        if study:
            records.save_index(StudyIndex(name=study, revisions=dict.fromkeys(order)))


def _copy_results(workspace: Workspace, notify: Notify) -> None:
    """From MLflow, since the store lacks errors and pruned trials, and may have been removed."""
    source = MlflowRecords(Connection(workspace, notify=notify), deleted_too=True)
    records, copied = RecordFolder(workspace), set[tuple[str, str]]()
    for study in source.studies():
        for revision, started in reversed(source.revisions(study).items()):
            try:
                plan = source.read(study, revision)
            except InputError as error:
                notify(f"Revision {revision} of '{study}' cannot be upgraded: {error}")
                continue
            for trial in plan.trials:
                if trial.run_id and (study, trial.id) not in copied:
                    trial.log = source.log(study, trial)
                    records.save_log(study, trial)
                    arrays = {}
                    for name in ARRAYS:
                        with suppress(DamagedError):  # it stays missing until the study is run
                            arrays[name] = trial.read(name)
                    records.save_trial(study, trial, arrays)
                    copied.add((study, trial.id))
            records.save_plan(plan, started)
        records.note_test(study, source.test_asked(study))


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace").strip() if path.is_file() else ""
