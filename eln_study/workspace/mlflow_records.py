"""Studies as MLflow holds them: those on a tracking server, and those of earlier releases."""

from __future__ import annotations

import functools
import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from eln_study.checksums import reading, unpack_arrays, unpack_json
from eln_study.config.seeds import digest
from eln_study.config.settings import Settings
from eln_study.errors import InputError
from eln_study.scores import SCORES
from eln_study.workspace import mlflow_client as names
from eln_study.workspace.mlflow_client import Connection, start_order, study_of
from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.records import MASK_SETTINGS, Arrays, PlanRecord, Records, TrialResult

if TYPE_CHECKING:
    from mlflow.entities import Run

_MADE_WITH = ("hardware", "threads", "precision", "version.")


class MlflowRecords(Records):
    def __init__(self, connection: Connection, *, deleted_too: bool = False) -> None:
        """With `deleted_too`, an experiment that is deleted in MLflow counts like any other."""
        super().__init__(connection.workspace)
        self.connection, self._deleted_too = connection, deleted_too
        self._own = RecordFolder(connection.workspace)

    def studies(self) -> list[str]:
        experiments = self.connection.experiments(deleted_too=self._deleted_too)
        return sorted({name for name in map(study_of, experiments) if self.report(name)})

    def revisions(self, study: str) -> dict[str, float]:
        """On a shared server, the one that this workspace ran last comes first."""
        report = self.report(study)
        if report is None:
            return {}
        order, tags = start_order(report), report.data.tags
        started = {one: float(tags.get(names.TAG_STARTED + one, order[one])) for one in order}
        ours = [one for one in self._own.index(study).revisions if one in started]
        if self.connection.local or not ours:
            return started
        return {ours[0]: started[ours[0]]} | started

    def latest(self, study: str) -> str:
        latest, report = super().latest(study), self.report(study)
        newest = next(iter(start_order(report)))
        if newest != latest:
            self.connection.notify(
                f"This is revision {latest} of '{study}', which this workspace ran last. Another "
                f"workspace has since started {newest}: choose that with --revision."
            )
        return latest

    def plan(self, study: str, revision: str) -> PlanRecord:
        """The workspace's copy serves if it is the latest, so the artifact store may be away."""
        report, text = self.report(study), ""
        with suppress(OSError, ValueError):
            own = self.workspace.plan_file(study, revision).read_bytes()
            text = unpack_json(own, optional=True).decode()
        if digest(text) != report.data.tags.get(names.TAG_PLAN + revision):
            stored = self.connection.artifacts.read(report.info.run_id, f"plans/{revision}.json")
            with reading(f"plans/{revision}.json of the MLflow run {report.info.run_id}"):
                return upgrade_plan(json.loads(unpack_json(stored, optional=True)))
        return upgrade_plan(json.loads(text))

    def read(self, study: str, revision: str) -> PlanRecord:
        plan, report = self.plan(study, revision), self.report(study).info
        deleted = report.lifecycle_stage == "deleted"  # with its experiment, and so with all runs
        found = self.connection.runs(report.experiment_id, deleted_too=deleted)
        runs = {run.data.tags.get(names.TAG_TRIAL): run for run in found}
        plan.trials = [self._filled(t, runs[t.id]) if t.id in runs else t for t in plan.trials]
        return plan

    def test_asked(self, study: str) -> str:
        return str(self.report(study).data.tags.get(names.TAG_TEST, ""))

    def note_test(self, study: str, asked: str) -> None:
        self.connection.client.set_tag(self.report(study).info.run_id, names.TAG_TEST, asked)

    def log(self, study: str, trial: TrialResult) -> str:
        own = self._own.log(study, trial)
        if own or not trial.run_id:
            return own
        stored = self.connection.artifacts.find(trial.run_id, names.LOG) or b""
        # Earlier releases wrote no summary before the output.
        return stored.decode(errors="replace").split(names.LOG_OUTPUT, 1)[-1]

    def report(self, study: str) -> Any:
        """The run that holds the study's plans, or `None`."""
        experiment = self.connection.experiment(study)
        deleted = experiment and experiment.lifecycle_stage == "deleted"
        if deleted and not self._deleted_too:
            raise InputError(
                f"the experiment '{study}' was deleted. Run the study again to restore it."
            )
        return experiment and self.connection.report_run(experiment.experiment_id, bool(deleted))

    def _filled(self, trial: TrialResult, run: Run) -> TrialResult:
        tags = run.data.tags
        scores = {
            re.sub(r"^(iou/\d+)_.*", r"\1", name): value
            for name, value in run.data.metrics.items()
            if name.startswith(SCORES)
        }
        return replace(
            trial,
            status=tags[names.TAG_STATUS],
            scores=scores if tags[names.TAG_STATUS] == "finished" else {},
            error=tags.get(names.TAG_ERROR, ""),
            run_id=run.info.run_id,
            made_with={tag: value for tag, value in tags.items() if tag.startswith(_MADE_WITH)},
            read=functools.cache(functools.partial(self._arrays, run)),
        )

    def _arrays(self, run: Run, name: str) -> Arrays:
        run_id = run.info.run_id
        if name != "curves":
            stored = self.connection.artifacts.find(run_id, f"{name}.safetensors")
            with reading(f"{name}.safetensors of the MLflow run {run_id}"):
                return unpack_arrays(stored, optional=True) if stored else {}
        curves = {}
        for metric in run.data.metrics:
            if metric != "step" and not metric.startswith(SCORES):
                history = self.connection.client.get_metric_history(run_id, metric)
                curves[metric] = np.array(sorted((one.step, one.value) for one in history), float)
        return curves


def upgrade_plan(stored: dict[str, Any]) -> PlanRecord:
    """Fills in what the plans of 0.1.0 lack."""
    plan = PlanRecord.model_validate(stored)
    for arm in plan.arms:
        if arm.truth:
            continue
        # The settings that choose the masks stand in for a hash of them.
        flat = plan.settings | arm.settings
        masks = digest({key: flat[key] for key in flat if key.startswith(MASK_SETTINGS)})[:8]
        arm.truth = {"val": masks, "test": masks}
        root = arm.settings.get("data.root")
        own = {"name": PurePath(root).name if root else plan.data.name}
        data = plan.data.model_copy(update=own)
        data.class_names = arm.class_names or data.class_names
        arm.data = arm.data or (None if data == plan.data else data)
    if not (plan.looks or plan.replicates):
        counts = Counter(trial.arm for trial in plan.trials)
        compared = [counts[arm.name] for arm in plan.arms if arm.role != "search"]
        plan.replicates = max(compared, default=None)
    plan.settings = Settings().flat() | plan.settings
    return plan
