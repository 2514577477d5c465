"""One study during a run: its trials so far, and what is recorded and reported of them."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eln_study.checksums import DamagedError
from eln_study.errors import InputError, first_line
from eln_study.scores import Row
from eln_study.study.changes import explain, rule_changes
from eln_study.study.limits import FailureLimit, TimeLimit
from eln_study.study.mlflow_logger import MlflowLogger
from eln_study.study.mlflow_run import redactor_of
from eln_study.study.options import RunOptions
from eln_study.study.plan import Plan
from eln_study.study.replicates import Replicates
from eln_study.study.rerun_files import rerun_files
from eln_study.study.trial import Trial
from eln_study.study.tune.worker_output import Update
from eln_study.workspace.record_folder import RecordFolder, save_rerun_files
from eln_study.workspace.records import OUTCOME, Arrays
from eln_study.workspace.store import SCORING_FILES
from eln_study.workspace.store_users import Claims

if TYPE_CHECKING:
    from eln_study.report.results import Results
    from eln_study.study.search.search import Search

_SAVE_SECONDS = 5.0


class StudyRun:
    def __init__(self, plan: Plan, options: RunOptions, notice: Callable[[str, str], None]) -> None:
        """It first says what has to be trained again, and why."""
        self.plan, self.name, self.options = plan, plan.study.name, options
        self.store, self.records = options.store, RecordFolder(options.workspace)
        self.notify = functools.partial(notice, self.name)
        self.trials: list[Trial] = []
        """All that have been proposed."""
        self.queued: list[Trial] = []
        self.running: dict[Trial, Update] = {}
        """With the latest that each has reported."""
        self.steps_trained, self.seconds_trained = 0, 0.0
        self.ask_again = self.gave_up = self.interrupted = False
        self.failures = FailureLimit()
        # A search keeps its own time, so that its confirmation still runs.
        self.time_limit = TimeLimit(None if plan.study.search else plan.study.time_limit)
        self.logger = MlflowLogger(plan, self.records, self.notify)
        self.report: Path | None = None
        self.links: list[str] = []
        self._started = time.time()
        self._saved_at: dict[Trial | None, float] = {}
        self._saved_trials = -1

        plan.earlier = self.records.plans(self.name)
        for text in explain(plan.trials, plan.earlier, self.store):
            self.notify(text)
        if plan.earlier:
            plan.rule_changes = rule_changes(plan.record(), plan.earlier, self.store)
        self.search = self._open_search() if plan.study.search else None
        self.proposer = self.search or Replicates(plan, plan.arms)
        """The source of trials that depend on earlier outcomes."""

    @functools.cached_property
    def results(self) -> Results:
        """Ask only once it has stopped."""
        from eln_study.report.results import Results

        asked = self.records.test_asked(self.name)
        return Results(self.plan.record(), test_asked=asked, workspace=self.options.workspace)

    def admit(self, trials: list[Trial]) -> None:
        """Claims their phases, so that `delete` spares them, and recalls their earlier runs."""
        self.trials += trials
        if self.options.dry_run:
            return
        self._claims.reserve(str(key) for trial in trials for key in trial.keys)
        for trial in trials:
            trial.result.log = self.records.log(self.name, trial.result)
            with suppress(InputError):  # a damaged record is written anew
                earlier = self.records.stored(self.name, trial.result)
                trial.result.run_id = earlier.run_id
                if earlier.status == "failed":
                    self.failures.earlier.add(trial)
                if earlier.status == "finished":
                    continue
            with suppress(OSError):  # the trials report a store that fails
                self._stored_arrays(trial)  # if they are damaged, this run scores it again

    def note(self, trial: Trial) -> None:
        """Call it when a trial starts, for each new row, and at its end."""
        self.time_limit.note(trial)
        if self.search:
            self.search.record(trial)

    def save(self, trial: Trial) -> None:
        """Record the trial as it stands, and have it mirrored to MLflow."""
        if self.options.dry_run:
            return
        result = trial.result
        if result.error or result.log:
            result.error, result.log = map(redactor_of(trial).text, (result.error, result.log))
        if self._is_due(None):
            self.save_plan()
        if trial.result.status != "running" or self._is_due(trial):
            with suppress(OSError):  # on a full disk, the trial's error says more
                self.records.save_log(self.name, trial.result)
                self.records.save_trial(self.name, trial.result, self._arrays(trial))
        self.logger.mark(trial, self.running.get(trial))

    def save_plan(self) -> None:
        """From now on, deleting another study spares this one's phases."""
        if self._saved_trials == len(self.plan.trials):
            return
        record = self.logger.record = self.plan.record()
        with suppress(OSError, InputError):  # the trials report a disk or a store that fails
            self.records.save_plan(record, self._started)
            self._claims.add(record)
            if self._saved_trials < 0:
                save_rerun_files(self.options.workspace, record, rerun_files(self.plan))
            self._saved_trials = len(self.plan.trials)

    def suspend(self) -> None:
        """Leave it as the next run expects to find it."""
        self.save_plan()
        if self.search:
            self.search.suspend()

    def write_report(self) -> None:
        """Waits until MLflow has caught up, and adds the report there."""
        from eln_study.report.folder import write_folder

        self.logger.close(patient=True)
        try:
            self.report = write_folder(self.results, self.notify)
            self.links = self.logger.log_report(self.report)
            problem = self.logger.problem
        except OSError as error:
            problem = first_line(error)
        if problem:
            self.notify(
                f"MLflow or the report is behind ({problem}). No training is lost: run the same "
                "command again to catch up."
            )

    @functools.cached_property
    def _claims(self) -> Claims:
        return Claims(self.store.storage, self.options.workspace, self.name)

    def _open_search(self) -> Search:
        from eln_study.study.search.history import open_histories
        from eln_study.study.search.search import Search

        plan, workspace, dry = self.plan, self.options.workspace, self.options.dry_run
        return Search(
            plan, open_histories(plan, workspace, self.store, dry=dry), self.notify, dry=dry
        )

    def _is_due(self, what: Trial | None) -> bool:
        """The plan, and a running trial, are written only now and then."""
        now = time.monotonic()
        due = what not in self._saved_at or now > self._saved_at[what] + _SAVE_SECONDS
        if due:
            self._saved_at[what] = now
        return due

    def _arrays(self, trial: Trial) -> dict[str, Arrays]:
        """The store may be far away, so it is not asked for what the record has."""
        result, arrays = trial.result, {"curves": _curves(trial.result.rows)}
        if result.status != "finished":
            return arrays
        with suppress(InputError):
            earlier = self.records.stored(self.name, result)
            same = all(getattr(earlier, name) == getattr(result, name) for name in OUTCOME)
            if same and earlier.read("counts") and earlier.read("pictures"):
                return arrays
        return arrays | self._stored_arrays(trial)

    def _stored_arrays(self, trial: Trial) -> dict[str, Arrays]:
        arrays = {}
        for name in SCORING_FILES:
            try:
                stored = self.store.load(trial.keys[-1], name)
            except DamagedError as error:
                self.notify(f"{error.problem} Scoring {trial.name} again makes it anew.")
                stored = None
            arrays[name] = stored[0] if stored else {}
        return arrays


def _curves(rows: Iterable[Row]) -> Arrays:
    points: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        for name in row.keys() - {"step"}:
            points.setdefault(name, []).append((row["step"], row[name]))
    return {name: np.array(curve, float) for name, curve in points.items()}
