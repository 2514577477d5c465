"""One trial's MLflow run. Each call costs tens of milliseconds, so all that is new goes in one."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from eln_study.study.hardware import library_versions
from eln_study.study.plan import Plan
from eln_study.study.running.state import TrialState
from eln_study.study.trial import Trial
from eln_study.workspace import records as r
from eln_study.workspace.mlflow_client import Connection

if TYPE_CHECKING:
    from mlflow.entities import Metric, Param, Run

_METRICS_PER_BATCH = 800
"""With parameters and tags, under the 1,000 at which MLflow would split a batch, and so a row."""
_STATUS = {"running": "RUNNING", "finished": "FINISHED", "failed": "FAILED"}  # the others: KILLED


class TrialRun:
    """Remembers what the run holds. After any error, read the run again."""

    def __init__(self, connection: Connection, run: Run) -> None:
        self.client, self.artifacts = connection.client, connection.artifacts
        self.id, self._tags = run.info.run_id, dict(run.data.tags)
        self._described = "replicate" in run.data.params
        self._metrics = dict(run.data.metrics)  # the last value of each
        self._step = run.data.metrics.get("step", 0)  # it goes in the same batch as its row
        status = self._tags.get(r.TAG_STATUS, "")
        self._status = status if _STATUS.get(status, "KILLED") == run.info.status else ""
        self._stopped: int | None = None

    @classmethod
    def create(
        cls, connection: Connection, experiment_id: str, plan: Plan, state: TrialState
    ) -> TrialRun:
        trial = state.trial
        tags = {
            r.TAG_KIND: "trial",
            r.TAG_TRIAL: trial.id,
            r.TAG_CURRENT: "true",
            r.TAG_STATUS: "running",
            "eln.role": trial.role,
            "eln.recipe": plan.study.recipe.name,
            "eln.code_version": trial.basis.code,
            "eln.data": trial.catalog.name,
            "eln.data_fingerprint": trial.catalog.fingerprint,
            "eln.key": str(trial.keys[-1]),
            **{f"version.{name}": version for name, version in library_versions().items()},
        }
        run = connection.client.create_run(experiment_id, state.started, tags, trial.name[:250])
        return cls(connection, run)

    @property
    def lacks_files(self) -> bool:
        return self._tags.get(r.TAG_FILES) == "missing"

    def is_outdated(self, state: TrialState) -> bool:
        """Whether it holds numbers of another training, such as one on another kind of CPU."""
        if state.status == "failed" and state.final and "miou" in self._metrics:
            return True
        last_logged = next((row for row in list(state.rows) if row["step"] == self._step), {})
        # Every row has its losses. The last value of another curve may be from an earlier step.
        losses = {name: value for name, value in last_logged.items() if name.startswith("loss/")}
        return not r.agree(self._metrics, losses | _named(state.scores, state))

    def set_current(self, current: bool) -> None:
        self._log([], [], {r.TAG_CURRENT: str(current).lower()})

    def interrupt(self) -> None:
        self._log([], [], {r.TAG_STATUS: "interrupted", r.TAG_ERROR: ""})
        self._set_status("interrupted", None)

    def write(
        self,
        state: TrialState,
        metric: str,
        files: Callable[[TrialState], dict[str, bytes]],
        *,
        resend: bool = False,
    ) -> None:
        """Add what the run lacks. `metric` is the score that the study judges.

        With `resend`, its files are uploaded although nothing else has changed.
        """
        status = state.status  # read first: the main thread sets it last
        state.run_id, stopped = self.id, state.stopped
        rows = [row for row in list(state.rows) if row["step"] > self._step]
        groups = [_metrics(row, row["step"]) for row in rows]
        scores = self._new_scores(state, metric) if status == "finished" else {}
        groups.append(_metrics(scores, state.trial.arm.settings.steps.total))
        tags = {r.TAG_CURRENT: "true"}
        if changed := bool(scores) or (status, stopped) != (self._status, self._stopped):
            tags |= {r.TAG_STATUS: status, r.TAG_ERROR: state.error[:4000]}
        if status == "finished":
            tags |= state.made_with
        if status != "running" and (changed or resend or self.lacks_files):
            if self.artifacts.resting or not self.artifacts.put(self.id, files(state)):
                tags[r.TAG_FILES] = "missing"
            elif self.lacks_files:
                tags[r.TAG_FILES] = "whole"
        self._log(groups, [] if self._described else _params(state.trial), tags)
        self._described, self._step = True, rows[-1]["step"] if rows else self._step
        for values in (*rows, scores):
            self._metrics |= values
        if changed:
            self._set_status(status, stopped)

    def _new_scores(self, state: TrialState, metric: str) -> dict[str, float]:
        """Once; and again only for a run of an earlier release that lacks the study's metric."""
        scores = _named(state.scores_and_cost, state)
        if self._metrics.keys() >= {"miou", metric} & scores.keys():
            return {}
        return {name: value for name, value in scores.items() if name not in self._metrics}

    def _log(self, groups: list[list[Metric]], params: list[Param], tags: dict[str, str]) -> None:
        """No group is split. The tags, which say how the trial ended, arrive last."""
        from mlflow.entities import RunTag

        batch: list[Metric] = []
        for group in groups:
            if batch and len(batch) + len(group) > _METRICS_PER_BATCH:
                self.client.log_batch(self.id, batch, params)
                batch, params = [], []
            batch += group
        new = [RunTag(name, value) for name, value in tags.items() if self._tags.get(name) != value]
        self.client.log_batch(self.id, batch, params, new)  # MLflow skips an empty batch
        self._tags |= tags

    def _set_status(self, status: str, stopped: int | None) -> None:
        if status == "running":
            self.client.update_run(self.id, status="RUNNING")
        elif status != self._status or stopped:
            self.client.set_terminated(self.id, _STATUS.get(status, "KILLED"), stopped)
        self._status, self._stopped = status, stopped


def param_name(name: str) -> str:
    return re.sub(r"[^\w.]", "_", name)  # MLflow rejects a whole batch for one odd character


def _params(trial: Trial) -> list[Param]:
    from mlflow.entities import Param

    values = trial.arm.settings.flat() | {"arm": trial.arm.name, "replicate": trial.replicate}
    return [Param(param_name(name), _text(value)) for name, value in values.items()]


def _metrics(values: dict[str, float], step: float) -> list[Metric]:
    from mlflow.entities import Metric

    now = int(time.time() * 1000)
    return [Metric(name, float(value), now, int(step)) for name, value in sorted(values.items())]


def _named(scores: dict[str, float], state: TrialState) -> dict[str, float]:
    classes = state.trial.catalog.class_names
    return {_score_name(name, classes): value for name, value in scores.items()}


def _score_name(name: str, classes: tuple[str, ...]) -> str:
    group, _, number = name.partition("/")
    if group != "iou":
        return name
    return f"{name}_{re.sub(r'[^A-Za-z0-9]+', '_', classes[int(number)])[:60]}"


def _text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(value))[:6000]
