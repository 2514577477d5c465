"""One trial's MLflow run. Each call costs tens of milliseconds, so all that is new goes in one."""

from __future__ import annotations

import functools
import json
import re
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from eln_study.checksums import pack_arrays
from eln_study.config.phases import PHASES
from eln_study.report.redact import Redactor, secrets_in
from eln_study.study.hardware import library_versions
from eln_study.study.plan import Plan
from eln_study.study.sample_images import sheets
from eln_study.study.trial import Trial
from eln_study.study.tune.worker_output import Update
from eln_study.workspace import mlflow_client as names
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.records import TrialResult, agree
from eln_study.workspace.store import SCORING_FILES

if TYPE_CHECKING:
    from mlflow.entities import Metric, Param, Run

TAG_COLOR = "mlflow.runColor"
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
        status = self._tags.get(names.TAG_STATUS, "")
        self._status = status if _STATUS.get(status, "KILLED") == run.info.status else ""
        self._stopped: int | None = None

    @classmethod
    def create(
        cls, connection: Connection, experiment_id: str, plan: Plan, trial: Trial
    ) -> TrialRun:
        tags = {
            names.TAG_KIND: "trial",
            names.TAG_TRIAL: trial.id,
            names.TAG_CURRENT: "true",
            names.TAG_STATUS: "running",
            "eln.role": trial.role,
            "eln.recipe": plan.study.recipe.name,
            "eln.code_version": trial.code,
            "eln.data": trial.catalog.name,
            "eln.data_fingerprint": trial.catalog.fingerprint,
            "eln.key": str(trial.keys[-1]),
            **{f"version.{name}": version for name, version in library_versions().items()},
        }
        started, name = trial.result.started, redactor_of(trial).text(trial.name)
        run = connection.client.create_run(experiment_id, started, tags, name[:250])
        return cls(connection, run)

    @property
    def lacks_files(self) -> bool:
        return self._tags.get(names.TAG_FILES) == "missing"

    def is_outdated(self, trial: Trial, result: TrialResult) -> bool:
        """Whether it holds numbers of another training, such as one on another kind of CPU."""
        if result.status == "failed" and result.final and "miou" in self._metrics:
            return True
        last_logged = next((row for row in result.rows if row["step"] == self._step), {})
        # Every row has its losses. The last value of another curve may be from an earlier step.
        losses = {name: value for name, value in last_logged.items() if name.startswith("loss/")}
        scores = {k: v for k, v in result.scores.items() if not k.startswith("cost/")}
        return not agree(self._metrics, losses | _named(scores, trial))

    def set_current(self, current: bool) -> None:
        self._log([], [], {names.TAG_CURRENT: str(current).lower()})

    def interrupt(self) -> None:
        tags = dict.fromkeys((names.TAG_STATUS, names.TAG_PHASE), "interrupted")
        self._log([], [], tags | {names.TAG_ERROR: ""})
        self._set_status("interrupted", None)

    def write(
        self, trial: Trial, result: TrialResult, progress: dict[str, str], color: str
    ) -> None:
        """Add what the run lacks. It keeps a colour that it has, which may be a user's choice."""
        status, stopped = result.status, result.stopped
        rows = [row for row in result.rows if row["step"] > self._step]
        groups = [_metrics(row, row["step"]) for row in rows]
        scores = {k: v for k, v in _named(result.scores, trial).items() if k not in self._metrics}
        groups.append(_metrics(scores, trial.arm.settings.steps.total))
        tags = {names.TAG_CURRENT: "true", TAG_COLOR: self._tags.get(TAG_COLOR, color)} | progress
        changed = bool(scores) or (status, stopped) != (self._status, self._stopped)
        if changed:
            tags |= {names.TAG_STATUS: status, names.TAG_ERROR: result.error[:4000]}
        if status == "finished":
            tags |= result.made_with
        if status != "running" and (changed or self.lacks_files):
            if self.artifacts.resting or not self.artifacts.put(self.id, _files(trial, result)):
                tags[names.TAG_FILES] = "missing"
            elif self.lacks_files:
                tags[names.TAG_FILES] = "whole"
        self._log(groups, [] if self._described else _params(trial), tags)
        self._described, self._step = True, rows[-1]["step"] if rows else self._step
        for values in (*rows, scores):
            self._metrics |= values
        if changed:
            self._set_status(status, stopped)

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


@functools.lru_cache(maxsize=256)
def redactor_of(trial: Trial) -> Redactor:
    """Hides the secrets in its options and modules. Paths stay."""
    sources = (module.source.decode(errors="replace") for module in trial.plugins.modules.values())
    secrets = [secret for source in sources for secret in secrets_in(source)]
    return Redactor(trial.arm.settings.flat().items(), secrets=secrets, paths=False)


def progress_tags(trial: Trial, update: Update | None) -> dict[str, str]:
    """What a trial is doing, and the share of that, or else of all its steps, that is done."""
    steps, result = trial.arm.settings.steps, trial.result
    step = result.rows[-1]["step"] if result.rows else 0
    phase, done = str(result.status), 1 if result.scores else step / max(1, steps.total)
    if update and update.encoded is not None:
        phase, done = "encoding images", update.encoded
    elif update and update.scored is not None:
        phase, done = "scoring", update.scored
    elif update:
        phase = f"waiting for {update.phase}" if update.state == "waiting" else update.phase
        done = (steps.before(update.phase) + update.step) / max(1, steps.total)
    return {names.TAG_PHASE: phase, names.TAG_DONE: f"{done:.0%}"}


def param_name(name: str) -> str:
    return re.sub(r"[^\w.]", "_", name)  # MLflow rejects a whole batch for one odd character


def _params(trial: Trial) -> list[Param]:
    from mlflow.entities import Param

    redactor = redactor_of(trial)
    values = {key: redactor.setting(key, one) for key, one in trial.arm.settings.flat().items()}
    values |= {"arm": redactor.text(trial.arm.name), "replicate": trial.replicate}
    return [Param(param_name(name), _text(value)) for name, value in values.items()]


def _metrics(values: dict[str, float], step: float) -> list[Metric]:
    from mlflow.entities import Metric

    now = int(time.time() * 1000)
    return [Metric(name, float(value), now, int(step)) for name, value in sorted(values.items())]


def _named(scores: dict[str, float], trial: Trial) -> dict[str, float]:
    classes = trial.catalog.class_names
    return {_score_name(name, classes): value for name, value in scores.items()}


def _score_name(name: str, classes: tuple[str, ...]) -> str:
    group, _, number = name.partition("/")
    if group != "iou":
        return name
    return f"{name}_{re.sub(r'[^A-Za-z0-9]+', '_', classes[int(number)])[:60]}"


def _text(value: Any) -> str:
    if isinstance(value, float):  # MLflow's table sorts params as text, and misreads 7.1e-05
        return np.format_float_positional(value, trim="0")
    return (value if isinstance(value, str) else json.dumps(value))[:6000]


def _files(trial: Trial, result: TrialResult) -> dict[str, bytes]:
    """The artifacts of a trial that has stopped."""
    files = {names.LOG: redactor_of(trial).text(_log_text(trial, result)).encode(errors="replace")}
    if result.status != "finished":
        return files
    arrays = {name: result.read(name) for name in SCORING_FILES}
    files |= {f"{k}.safetensors": pack_arrays(one) for k, one in arrays.items() if one}
    return files | sheets(arrays["pictures"], trial.catalog.class_names)


def _log_text(trial: Trial, result: TrialResult) -> str:
    """A summary, and then whatever the trial printed."""
    subset = trial.subset
    lines = [
        f"{trial.name}: {result.status}",
        *filter(None, [result.error]),
        f"Data: {trial.catalog.name}; {len(subset.labeled)} labelled, {len(subset.unlabeled)} "
        f"unlabelled and {len(trial.catalog.val)} validation images",
    ]
    if result.started and result.stopped:
        lines.append(f"Time: {(result.stopped - result.started) / 1000:,.0f} s in its latest run")
    if made := [f"{k} {v}" for k, v in result.made_with.items() if not k.startswith("version.")]:
        lines.append("Made with: " + ", ".join(made))
    lines += ["", *_phases(trial, result)]
    if result.status == "finished":
        scores = (f"{n} {result.scores[n]:.2f}" for n in ("miou", "dice") if n in result.scores)
        lines += ["", "Validation scores: " + ", ".join(scores)]
    return "\n".join(lines) + "\n" + names.LOG_OUTPUT + result.log


def _phases(trial: Trial, result: TrialResult) -> list[str]:
    """A line for each phase that has begun, with the last value of its main curves."""
    steps, lines = trial.arm.settings.steps, []
    for phase in PHASES:
        start = steps.before(phase)
        rows = [row for row in result.rows if 0 < row["step"] - start <= steps.of(phase)]
        if rows:
            last = {name: value for row in rows for name, value in row.items()}
            shown = (n for n in sorted(last) if n.startswith("loss/") or n in ("kept", "val/miou"))
            values = ", ".join(f"{name} {last[name]:.4g}" for name in shown)
            lines.append(f"{phase}, step {last['step'] - start:.0f} of {steps.of(phase)}: {values}")
    return lines
