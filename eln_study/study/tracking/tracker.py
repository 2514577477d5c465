"""Keeps MLflow in step with the trials, from a thread of the driver.

It writes the difference between what a trial is and what its run holds. So logging twice does no
harm, and a resumed study and a server that was away are the same case: catch up.
"""

from __future__ import annotations

import json
import threading
import time
from collections.abc import Callable

import safetensors.numpy

from eln_study.config.seeds import digest
from eln_study.errors import first_line
from eln_study.study.plan import Plan
from eln_study.study.running.state import TrialState
from eln_study.study.running.stored import stored_counts
from eln_study.study.sample_images import sheets
from eln_study.study.tracking.trial_log import trial_log
from eln_study.study.tracking.trial_run import TrialRun, param_name
from eln_study.workspace import records as r
from eln_study.workspace.mlflow_client import Connection, experiment_name
from eln_study.workspace.revisions import revisions_of
from eln_study.workspace.store import DamagedError, PhaseStore
from eln_study.workspace.store_users import announce
from eln_study.workspace.workspace import slug

_SYNC_SECONDS = 5.0
_PATIENCE_SECONDS = 30.0
_DESCRIPTION = "mlflow.note.content"
_ABOUT_THE_REPORT = (
    "The study's report, with its verdicts, tables and figures: open Artifacts, then report.html. "
    "This run is not a trial."
)


class Tracker:
    def __init__(
        self, connection: Connection, plan: Plan, store: PhaseStore, notify: Callable[[str], None]
    ) -> None:
        self.connection, self.client, self.plan = connection, connection.client, plan
        self.store, self.notify = store, notify
        self.experiment_id = self.report_run = self.problem = ""
        self._runs: dict[str, TrialRun] | None = None
        self._planned = -1
        self._discarded = False
        self._plan_files: dict[str, bytes] = {}  # that the artifact store has yet to take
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
        except Exception as error:  # whatever MLflow does, training continues
            self._runs = None  # a write may have arrived although its answer did not
            with self._guard:
                self._dirty = dict.fromkeys(states) | self._dirty
            if not self.problem:
                self.problem = first_line(error)
                self.notify(f"MLflow cannot be written to ({self.problem}). Training continues.")
            return False
        if self.problem:
            self.problem = ""
            self.notify("MLflow is back, and has caught up.")
        return True

    def _sync(self, states: list[TrialState]) -> None:
        record = self.plan.record() if self._planned != len(self.plan.trials) else None
        if record:
            announce(record, self.connection.workspace, self.store.storage)
        if self._runs is None:
            self._runs = self._open()
        if record or self._plan_files:
            self._write_plan(record)
        for state in states:
            run = self._runs.get(state.trial.id)
            if run and run.is_outdated(state):
                self._discard(run)
                run = None
            if run is None:
                run = TrialRun.create(self.connection, self.experiment_id, self.plan, state)
                self._runs[state.trial.id] = run
            run.write(state, self.plan.metric, self._files, resend=self.plan.study.rescore)
            if run.lacks_files:
                self.mark(state)

    def _discard(self, run: TrialRun) -> None:
        """MLflow cannot take a metric back, so the trial needs a new run."""
        run.set_current(False)
        self.client.delete_run(run.id)
        if not self._discarded:
            self._discarded = True
            self.notify(
                "Some trials were trained or scored again, with other results than MLflow held. "
                "They get new runs. The old ones are among MLflow's deleted runs."
            )

    def _write_plan(self, record: r.PlanRecord | None) -> None:
        """Without a new record, only the file of the last one is left to write."""
        from mlflow.entities import RunTag

        if record:
            text = record.model_dump_json()
            self._plan_files = {f"plans/{record.revision}.json": text.encode()}
        if self.connection.artifacts.put(self.report_run, self._plan_files):
            self._plan_files = {}
        if record:
            now, known = time.time(), revisions_of(self.client.get_run(self.report_run))
            order = max(now, known[0].order + 0.001) if known else now
            started = {"time": order, "recipe": record.recipe, "data": record.data.name}
            tags = [
                RunTag(r.TAG_REVISION + record.revision, json.dumps(started)),
                RunTag(r.TAG_STARTED + record.revision, str(now)),
                RunTag(r.TAG_PLAN + record.revision, digest(text)),
            ]
            self.client.log_batch(self.report_run, tags=tags)
            varied = dict.fromkeys(param_name(key) for arm in record.arms for key in arm.params)
            self.connection.save_view(self.experiment_id, record.metric, list(varied))
            self._planned = len(record.trials)

    def _open(self) -> dict[str, TrialRun]:
        """Find or make the experiment, and learn what it holds."""
        client, study, workspace = self.client, self.plan.study, self.connection.workspace
        if (experiment := self.connection.experiment(study.name)) is None:
            location = (
                None
                if self.connection.served
                else (workspace.artifacts / slug(study.name)).as_uri()
            )
            tags = {"mlflow.experimentKind": "custom_model_development"}
            self.experiment_id = client.create_experiment(
                experiment_name(study.name), location, tags
            )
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
        if _DESCRIPTION not in report.data.tags:  # a user may have written their own
            client.set_tag(self.report_run, _DESCRIPTION, _ABOUT_THE_REPORT)
        planned = {trial.id for trial in list(self.plan.trials)}
        found = {}
        for run in (run for run in runs if r.TAG_TRIAL in run.data.tags):
            trial = run.data.tags[r.TAG_TRIAL]
            found[trial] = TrialRun(self.connection, run)
            if run.info.status == "RUNNING" and not self.problem:  # its driver was killed
                found[trial].interrupt()
            found[trial].set_current(trial in planned)
        return found

    def _files(self, state: TrialState) -> dict[str, bytes]:
        """The artifacts of a trial that has stopped."""
        files = {r.LOG: trial_log(state).encode(errors="replace")}
        key = state.trial.keys[-1]
        if state.status == "finished" and (counts := stored_counts(self.store, key)):
            files[r.COUNTS] = safetensors.numpy.save(counts)
        try:
            if state.status == "finished" and (stored := self.store.load(key, "pictures")):
                files[r.PICTURES] = safetensors.numpy.save(stored[0])
                files |= sheets(stored[0], state.trial.catalog.class_names)
        except DamagedError as error:
            self.notify(f"{error}; {state.trial.name} has no sample images.")
        return files
