"""The workspace's record of its studies. Reports and tables read it, and MLflow mirrors it.

runs/records/STUDY/study.json             its name, and its revisions with their start times
                   plans/REVISION.json    the arms, their settings, and which trials there are
                   sources/REVISION.json  what it takes to run that revision again
                   trials/ID/             result.json, and the arrays `curves`, `counts` and
                                          `pictures`. Revisions that share a trial share this.
                   logs/ID.txt            what the trial printed
"""

import functools
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from eln_study.checksums import (
    DamagedError,
    pack_arrays,
    pack_json,
    reading,
    unpack_arrays,
    unpack_json,
)
from eln_study.workspace.records import (
    OUTCOME,
    TRIAL_JSON,
    Arrays,
    PlanRecord,
    Records,
    Status,
    TrialResult,
)
from eln_study.workspace.storage import write_atomically, write_together
from eln_study.workspace.workspace import Workspace

_one_writer = threading.Lock()  # the thread that logs to MLflow adds each trial's run id
STUDY_FILE = "study.yaml"
INPUTS = "inputs"
"""In a study's folder: every path of the study file points here."""
YOURS = "PATH/TO"
"""Stands for where the reader has a file that the folder lacks."""


class StudyIndex(BaseModel):
    name: str
    revisions: dict[str, float | None] = Field(default_factory=dict)
    """When each was last started, the latest first. `None`: only a server has its results."""
    test_asked: str = ""


class RecordFolder(Records):
    def studies(self) -> list[str]:
        indexes = map(_read_index, filter(self._has_index, self.workspace.runs.glob("records/*")))
        return sorted(index.name for index in indexes if any(index.revisions.values()))

    def revisions(self, study: str) -> dict[str, float]:
        return {name: time for name, time in self.index(study).revisions.items() if time}

    def read(self, study: str, revision: str) -> PlanRecord:
        plan = self._read_plan(self.workspace.plan_file(study, revision))
        plan.trials = [self.stored(study, trial) for trial in plan.trials]
        return plan

    def test_asked(self, study: str) -> str:
        return self.index(study).test_asked

    def note_test(self, study: str, asked: str) -> None:
        self.save_index(self.index(study).model_copy(update={"test_asked": asked}))

    def log(self, study: str, trial: TrialResult) -> str:
        try:
            return self.workspace.log_file(study, trial.id).read_bytes().decode(errors="replace")
        except OSError:
            return ""

    def index(self, study: str) -> StudyIndex:
        folder = self.workspace.records_folder(study)
        return _read_index(folder) if self._has_index(folder) else StudyIndex(name=study)

    def plans(self, study: str | None = None) -> list[PlanRecord]:
        """The revisions of a study or of all, the latest first, without their results."""
        records = self.workspace.runs / "records"
        folders = [self.workspace.records_folder(study)] if study else sorted(records.glob("*"))
        plans = []
        for folder in folders:
            order = _by_time(folder)
            with suppress(DamagedError):
                order = _read_index(folder).revisions | order
            for revision in order:
                with suppress(DamagedError):
                    plans.append(self._read_plan(folder / "plans" / f"{revision}.json"))
        return plans

    def stored(self, study: str, trial: TrialResult) -> TrialResult:
        """The trial, with the outcome that is recorded for it."""
        folder = self._trial_folder(study, trial)
        path, found = folder / "result.json", trial
        # A running study may be just about to write it, after the trial's other files.
        begun = (folder / "curves.safetensors").exists()
        if path.exists() or (begun and not self.workspace.is_running(study)):
            with reading(path):
                found = TRIAL_JSON.validate_json(unpack_json(_content(path)))
        read = functools.partial(_read_arrays, folder, found.status)
        return replace(trial, read=read, **{name: getattr(found, name) for name in OUTCOME})

    def save_index(self, index: StudyIndex) -> None:
        write_together(self._index_file(index))

    def save_plan(self, plan: PlanRecord, started: float) -> None:
        """It becomes the study's latest revision."""
        try:
            index = self.index(plan.study)
        except DamagedError:
            revisions = _by_time(self.workspace.records_folder(plan.study))
            index = StudyIndex(name=plan.study, revisions=revisions)
        index.revisions.pop(plan.revision, None)
        index.revisions = {plan.revision: started, **index.revisions}
        path = self.workspace.plan_file(plan.study, plan.revision)
        write_together({path: pack_json(plan.as_bytes())} | self._index_file(index))

    def save_trial(self, study: str, trial: TrialResult, arrays: Mapping[str, Arrays]) -> None:
        """Only the files that differ are written. The result goes last."""
        folder = self._trial_folder(study, trial)
        files = {f"{name}.safetensors": pack_arrays(arrays[name]) for name in arrays}
        with _one_writer:
            files["result.json"] = pack_json(TRIAL_JSON.dump_json(trial))
            paths = {folder / name: content for name, content in files.items()}
            write_together({path: new for path, new in paths.items() if _content(path) != new})
        trial.read = functools.partial(_read_arrays, folder, trial.status)

    def save_run_id(self, study: str, trial: TrialResult) -> None:
        """Only that: the rest of the trial may be changing meanwhile."""
        with _one_writer, suppress(DamagedError):
            content = TRIAL_JSON.dump_json(replace(self.stored(study, trial), run_id=trial.run_id))
            write_atomically(self._trial_folder(study, trial) / "result.json", pack_json(content))

    def save_log(self, study: str, trial: TrialResult) -> None:
        path, content = self.workspace.log_file(study, trial.id), trial.log.encode(errors="replace")
        if content != _content(path):
            write_atomically(path, content)

    def _has_index(self, folder: Path) -> bool:
        """Or should have. Earlier releases kept plans without one, and without checksums."""
        has_plans = any(folder.glob("plans/*.json"))
        return (folder / "study.json").exists() or (has_plans and not self.workspace.outdated)

    def _read_plan(self, path: Path) -> PlanRecord:
        with reading(path):
            content = unpack_json(_content(path), optional=self.workspace.outdated)
            return PlanRecord.model_validate_json(content)

    def _index_file(self, index: StudyIndex) -> dict[Path, bytes]:
        path = self.workspace.records_folder(index.name) / "study.json"
        return {path: pack_json(index.model_dump_json().encode())}

    def _trial_folder(self, study: str, trial: TrialResult) -> Path:
        return self.workspace.records_folder(study) / "trials" / trial.id


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""


def _read_index(folder: Path) -> StudyIndex:
    path = folder / "study.json"
    with reading(path):
        return StudyIndex.model_validate_json(unpack_json(_content(path)))


def _read_arrays(folder: Path, status: Status, name: str) -> Arrays:
    path = folder / f"{name}.safetensors"
    expected = status == "finished" or (name == "curves" and status in ("pruned", "failed"))
    with reading(path):
        return unpack_arrays(_content(path)) if expected or path.exists() else {}


def _by_time(folder: Path) -> dict[str, float | None]:
    """A study's revisions as its files show them, the latest first."""
    times = {path.stem: path.stat().st_mtime for path in folder.glob("plans/*.json")}
    return dict(sorted(times.items(), key=lambda pair: -pair[1]))


class Rerun(BaseModel):
    arguments: list[str] = Field(default_factory=list)
    """For `eln-study run`, after the study file."""
    links: list[str] = Field(default_factory=list)
    """What has to be put into `INPUTS`, because arms vary it and so `--set` cannot give it."""
    notes: list[str] = Field(default_factory=list)
    """What else the folder lacks."""


class RerunFiles(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    files: dict[str, bytes]
    """The study file, the recipe, the user's modules and small inputs, by their relative paths."""
    rerun: Rerun | None = None


def save_rerun_files(workspace: Workspace, plan: PlanRecord, sources: RerunFiles) -> None:
    write_atomically(_sources_file(workspace, plan), pack_json(sources.model_dump_json().encode()))


def load_rerun_files(workspace: Workspace, plan: PlanRecord) -> RerunFiles | None:
    """`None` if an earlier release or another workspace ran that revision."""
    with suppress(ValueError):
        return RerunFiles.model_validate_json(unpack_json(_content(_sources_file(workspace, plan))))
    return None


def _sources_file(workspace: Workspace, plan: PlanRecord) -> Path:
    return workspace.records_folder(plan.study) / "sources" / f"{plan.revision}.json"
