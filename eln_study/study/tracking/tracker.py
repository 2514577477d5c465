"""Keeps MLflow in step with the trials, from a thread of the driver.

It writes the difference between what a trial is and what its run holds. So logging twice does no
harm, and a resumed study and a server that was away are the same case: catch up.
"""

from __future__ import annotations

import json
import re
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import safetensors.numpy

from eln_study.study.planning.plan import Plan
from eln_study.study.running.dispatch import TrialState
from eln_study.study.running.versions import library_versions
from eln_study.workspace import records as r
from eln_study.workspace.connection import Connection
from eln_study.workspace.folder import slug
from eln_study.workspace.secrets import first_line
from eln_study.workspace.store import DamagedError, PhaseStore

if TYPE_CHECKING:
    from mlflow.entities import Run

_SYNC_SECONDS = 5.0
_PATIENCE_SECONDS = 30.0
_METRICS_PER_BATCH = 900
_STATUS = {"running": "RUNNING", "finished": "FINISHED", "failed": "FAILED"}  # the others: KILLED


@dataclass
class _Logged:
    run_id: str
    step: float = 0
    """The last value of the metric `step`, which goes in the same batch as its row."""
    described: bool = False
    scores: frozenset[str] = frozenset()
    current: bool = False
    status: str = ""


class Tracker:
    def __init__(
        self, connection: Connection, plan: Plan, store: PhaseStore, notify: Callable[[str], None]
    ) -> None:
        self.connection, self.client, self.plan = connection, connection.client, plan
        self.store, self.notify = store, notify
        self.experiment_id = self.report_run = self.problem = ""
        self._logged: dict[str, _Logged] | None = None
        self._planned = -1
        self._dirty: dict[TrialState, None] = {}
        self._guard, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._loop, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def mark(self, state: TrialState) -> None:
        with self._guard:
            self._dirty[state] = None

    def close(self, *, patient: bool) -> None:
        """Write what is left. If that fails, `problem` says why."""
        self._closing.set()
        self._thread.join()
        deadline = time.monotonic() + _PATIENCE_SECONDS * patient
        while not self._try_sync() and time.monotonic() < deadline:
            time.sleep(2)

    def _loop(self) -> None:
        while True:
            self._try_sync()
            if self._closing.wait(_SYNC_SECONDS):
                return

    def _try_sync(self) -> bool:
        with self._guard:
            states, self._dirty = list(self._dirty), {}
        try:
            self._sync(states)
        except Exception as error:  # whatever MLflow does, training goes on
            self._logged = None  # a write may have arrived although its answer did not
            with self._guard:
                self._dirty = dict.fromkeys(states) | self._dirty
            if not self.problem:
                self.problem = first_line(error)
                self.notify(f"MLflow cannot be written to ({self.problem}). Training goes on.")
            return False
        if self.problem:
            self.problem = ""
            self.notify("MLflow is back, and has caught up.")
        return True

    def _sync(self, states: list[TrialState]) -> None:
        record = self.plan.record() if self._planned != len(self.plan.trials) else None
        if record:
            self.connection.workspace.save_plan(record)
        if self._logged is None:
            self._logged = self._open()
        if record:
            self.client.log_text(
                self.report_run, record.model_dump_json(), f"plans/{record.revision}.json"
            )
            started = {"time": time.time(), "recipe": record.recipe, "data": record.data.name}
            self.client.set_tag(
                self.report_run, r.TAG_REVISION + record.revision, json.dumps(started)
            )
            varied = dict.fromkeys(_key(key) for arm in record.arms for key in arm.params)
            self.connection.save_view(self.experiment_id, record.metric, list(varied))
            self._planned = len(record.trials)
        for state in states:
            if state.trial.id not in self._logged:
                self._logged[state.trial.id] = self._create(state)
            self._write(state, self._logged[state.trial.id])

    def _open(self) -> dict[str, _Logged]:
        """Find or make the experiment, and learn what it holds."""
        client, study, workspace = self.client, self.plan.study, self.connection.workspace
        if (experiment := client.get_experiment_by_name(study.name)) is None:
            location = (
                None
                if self.connection.served
                else (workspace.artifacts / slug(study.name)).as_uri()
            )
            tags = {"mlflow.experimentKind": "custom_model_development"}
            self.experiment_id = client.create_experiment(study.name, location, tags)
        else:
            self.experiment_id = experiment.experiment_id
            if experiment.lifecycle_stage == "deleted":
                client.restore_experiment(self.experiment_id)
                self.notify(
                    f"The MLflow experiment '{study.name}' had been deleted; it is restored."
                )
        runs = self.connection.runs(self.experiment_id)
        report = next((run for run in runs if run.data.tags.get(r.TAG_KIND) == "report"), None)
        if report is None:
            tags, self._planned = {r.TAG_KIND: "report", r.TAG_CURRENT: "true"}, -1
            report = client.create_run(self.experiment_id, tags=tags, run_name="report")
        if report.info.status != "FINISHED":
            client.set_terminated(report.info.run_id)
        self.report_run = report.info.run_id
        planned = {trial.id for trial in list(self.plan.trials)}
        trials = {run.data.tags[r.TAG_TRIAL]: run for run in runs if r.TAG_TRIAL in run.data.tags}
        return {trial: self._adopt(run, trial in planned) for trial, run in trials.items()}

    def _adopt(self, run: Run, planned: bool) -> _Logged:
        run_id, tags, metrics = run.info.run_id, run.data.tags, run.data.metrics
        status = tags.get(r.TAG_STATUS, "")
        if run.info.status == "RUNNING" and not self.problem:  # its driver was killed
            self._set_status(run_id, status := "interrupted")
        if (tags.get(r.TAG_CURRENT) == "true") != planned:
            self.client.set_tag(run_id, r.TAG_CURRENT, str(planned).lower())
        status = status if _STATUS.get(status, "KILLED") == run.info.status else ""
        described, scores = "replicate" in run.data.params, frozenset(metrics)
        return _Logged(run_id, metrics.get("step", 0), described, scores, planned, status)

    def _create(self, state: TrialState) -> _Logged:
        trial = state.trial
        tags = {
            r.TAG_KIND: "trial",
            r.TAG_TRIAL: trial.id,
            r.TAG_CURRENT: "true",
            r.TAG_STATUS: "running",
            "eln.role": trial.role,
            "eln.recipe": self.plan.study.recipe.name,
            "eln.code_version": trial.basis.code,
            "eln.data": trial.catalog.name,
            "eln.data_fingerprint": trial.catalog.fingerprint,
            "eln.key": str(trial.keys[-1]),
            **{f"version.{name}": version for name, version in library_versions().items()},
        }
        run = self.client.create_run(self.experiment_id, state.started, tags, trial.name[:250])
        return _Logged(run.info.run_id, current=True, status="running")

    def _write(self, state: TrialState, logged: _Logged) -> None:
        from mlflow.entities import Param

        # The status is read first: the main thread sets it last.
        status, trial, run_id = state.status, state.trial, logged.run_id
        state.run_id = run_id
        if not logged.current:
            self.client.set_tag(run_id, r.TAG_CURRENT, "true")
        if not logged.described:
            params = trial.arm.settings.flat() | {
                "arm": trial.arm.name,
                "replicate": trial.replicate,
            }
            self.client.log_batch(
                run_id, params=[Param(_key(k), _text(v)) for k, v in params.items()]
            )
        logged.current = logged.described = True
        rows = [row for row in list(state.rows) if row["step"] > logged.step]
        size = _METRICS_PER_BATCH // max(map(len, rows), default=1) or 1
        for batch in (rows[start : start + size] for start in range(0, len(rows), size)):
            self.client.log_batch(run_id, [m for row in batch for m in _metrics(row, row["step"])])
            logged.step = batch[-1]["step"]
        if status == "finished":
            self._write_scores(state, logged)
        if status != logged.status:
            self._set_status(run_id, status, state.error, state.stopped)
            logged.status = status

    def _write_scores(self, state: TrialState, logged: _Logged) -> None:
        """Once; and again only for a run of an earlier release that lacks the study's metric."""
        from mlflow.entities import RunTag

        names, trial = dict(enumerate(state.trial.catalog.class_names)), state.trial
        scores = {_score_name(name, names): value for name, value in state.scores.items()}
        if logged.scores >= {"miou", self.plan.metric} & scores.keys():
            return
        self._log_pictures(state, logged.run_id)
        tags = [RunTag(name, value) for name, value in state.made_with.items()]
        self.client.log_batch(logged.run_id, tags=tags)
        new = {name: value for name, value in scores.items() if name not in logged.scores}
        self.client.log_batch(logged.run_id, _metrics(new, trial.arm.settings.steps.total))
        logged.scores = frozenset(scores)

    def _set_status(
        self, run_id: str, status: str, error: str = "", when: int | None = None
    ) -> None:
        from mlflow.entities import RunTag

        self.client.log_batch(
            run_id, tags=[RunTag(r.TAG_STATUS, status), RunTag(r.TAG_ERROR, error[:4000])]
        )
        if status == "running":
            self.client.update_run(run_id, status="RUNNING")
        else:
            self.client.set_terminated(run_id, _STATUS.get(status, "KILLED"), when)

    def _log_pictures(self, state: TrialState, run_id: str) -> None:
        try:
            stored = self.store.load(state.trial.keys[-1], "pictures")
        except DamagedError as error:
            self.notify(f"{error}; {state.trial.name} has no sample images.")
            return
        if stored:
            with tempfile.TemporaryDirectory() as folder:
                safetensors.numpy.save_file(stored[0], Path(folder, r.PICTURES))
                self.client.log_artifact(run_id, str(Path(folder, r.PICTURES)))


def _metrics(values: dict[str, float], step: float) -> list[Any]:
    from mlflow.entities import Metric

    now = int(time.time() * 1000)
    return [Metric(name, float(value), now, int(step)) for name, value in sorted(values.items())]


def _score_name(name: str, classes: dict[int, str]) -> str:
    group, _, number = name.partition("/")
    return (
        f"{name}_{re.sub(r'[^A-Za-z0-9]+', '_', classes[int(number)])[:60]}"
        if group == "iou"
        else name
    )


def _key(name: str) -> str:
    return re.sub(r"[^\w.]", "_", name)  # MLflow rejects a whole batch for one odd character


def _text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(value))[:6000]
