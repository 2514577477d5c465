"""Mirrors a study's record to MLflow, from a thread of the driver.

It writes the difference between what a trial is and what its run holds. So logging twice does no
harm, and a resumed study and a server that was away are the same case: catch up.
"""

import colorsys
import json
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from eln_study.checksums import pack_json
from eln_study.config.seeds import digest
from eln_study.errors import first_line
from eln_study.report.redact import redacted_plan
from eln_study.study.mlflow_run import TAG_COLOR, TrialRun, param_name, progress_tags
from eln_study.study.plan import Plan
from eln_study.study.trial import Trial
from eln_study.study.tune.worker_output import Update
from eln_study.workspace import mlflow_client as names
from eln_study.workspace.mlflow_client import Connection, start_order
from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.records import PlanRecord, TrialResult

_SYNC_SECONDS = 5.0
_PATIENCE_SECONDS = 30.0
_DESCRIPTION = "mlflow.note.content"
_ABOUT_THE_REPORT = (
    "The study's report, with its verdicts, tables and figures: open Artifacts, then report.html. "
    "This run is not a trial."
)
_NO_REPORT_YET = (
    "<p>Revision {} has no report yet. <code>eln-study report STUDY</code> writes one, also while "
    "it runs. Those of earlier revisions are under <code>revisions/</code>.</p>"
)


class MlflowLogger:
    def __init__(self, plan: Plan, records: RecordFolder, notify: Callable[[str], None]) -> None:
        self.plan, self.records, self.notify = plan, records, notify
        self.record: PlanRecord | None = None
        """The plan as it was last recorded."""
        self.experiment_id = self.report_run = self.problem = ""
        self._runs: dict[str, TrialRun] | None = None
        self._logged: PlanRecord | None = None
        self._discarded = False
        self._plan_files: dict[str, bytes] = {}  # that the artifact store has yet to take
        self._dirty: dict[Trial, tuple[TrialResult, dict[str, str]]] = {}
        self._colors: dict[str, str] = {}  # by arm
        self._guard, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._loop, daemon=True)

    def start(self, connection: Connection) -> None:
        if not self._thread.ident:
            self.connection, self.client = connection, connection.client
            self._thread.start()

    def mark(self, trial: Trial, update: Update | None = None) -> None:
        """It is logged as it stands now. `update` is the latest of a running trial."""
        result = replace(trial.result, rows=list(trial.result.rows))
        with self._guard:
            self._dirty[trial] = result, progress_tags(trial, update)

    def close(self, *, patient: bool) -> None:
        """Write what is left. If that fails, `problem` says why."""
        if not self._thread.ident:
            return
        self._closing.set()
        self._thread.join()
        deadline = time.monotonic() + _PATIENCE_SECONDS * (patient and self.connection.served)
        while not self._try_sync() and time.monotonic() < deadline:
            time.sleep(2)

    def log_report(self, page: Path) -> list[str]:
        """Returns the lines that tell where to see it."""
        try:
            if self.record and not self.problem:
                study, revision = self.record.study, self.record.revision
                return self.connection.log_report(study, revision, page, latest=True)
        except Exception as error:  # whatever MLflow does, the report is written
            self.problem = first_line(error)
        return []

    def _loop(self) -> None:
        while True:
            self._try_sync()
            if self._closing.wait(_SYNC_SECONDS):
                return

    def _try_sync(self) -> bool:
        with self._guard:
            trials, self._dirty = self._dirty, {}
        try:
            self._sync(trials)
        except Exception as error:  # whatever MLflow does, training continues
            self._runs = None  # a write may have arrived although its answer did not
            with self._guard:
                self._dirty = trials | self._dirty
            if not self.problem:
                self.problem = first_line(error)
                self.notify(f"MLflow cannot be written to ({self.problem}). Training continues.")
            return False
        if self.problem:
            self.problem = ""
            self.notify("MLflow is back, and has caught up.")
        return True

    def _sync(self, trials: dict[Trial, tuple[TrialResult, dict[str, str]]]) -> None:
        if self._runs is None:
            self._runs = self._open()
        record = self.record
        if record and record is not self._logged:
            self._write_plan(record)
        else:
            self._put_plan_files()
        for trial, (result, progress) in trials.items():
            run = self._runs.get(trial.id)
            if run and run.is_outdated(trial, result):
                self._discard(run)
                run = None
            if run is None:
                run = TrialRun.create(self.connection, self.experiment_id, self.plan, trial)
                self._runs[trial.id] = run
            if trial.result.run_id != run.id:
                trial.result.run_id = run.id
                with suppress(OSError):  # on a full disk, the trial's error says more
                    self.records.save_run_id(self.plan.study.name, trial.result)
            color = self._colors.setdefault(trial.arm.name, _color(len(self._colors)))
            run.write(trial, result, progress, color)
            if run.lacks_files:
                with self._guard:
                    self._dirty.setdefault(trial, (result, progress))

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

    def _write_plan(self, record: PlanRecord) -> None:
        from mlflow.entities import RunTag

        shown = redacted_plan(record, paths=False)
        self._plan_files = {f"plans/{record.revision}.json": pack_json(shown.as_bytes())}
        now, known = time.time(), start_order(self.client.get_run(self.report_run))
        if known and next(iter(known)) != record.revision:
            self._plan_files["report.html"] = _NO_REPORT_YET.format(record.revision).encode()
        self._put_plan_files()
        order = max([now, *(earlier + 0.001 for earlier in known.values())])
        started = {"time": order, "recipe": record.recipe, "data": record.data.name}
        tags = [
            RunTag(names.TAG_REVISION + record.revision, json.dumps(started)),
            RunTag(names.TAG_STARTED + record.revision, str(now)),
            RunTag(names.TAG_PLAN + record.revision, digest(record.as_bytes().decode())),
        ]
        self.client.log_batch(self.report_run, tags=tags)
        varied = dict.fromkeys(param_name(key) for arm in record.arms for key in arm.params)
        self.connection.save_view(self.experiment_id, record.metric, list(varied))
        self._logged = record

    def _put_plan_files(self) -> None:
        if self.connection.artifacts.put(self.report_run, self._plan_files):
            self._plan_files = {}

    def _open(self) -> dict[str, TrialRun]:
        """Find or make the experiment, and learn what it holds."""
        client, study = self.client, self.plan.study
        if (experiment := self.connection.experiment(study.name)) is None:
            self.experiment_id = self.connection.create_experiment(study.name)
        else:
            self.experiment_id = experiment.experiment_id
            if experiment.lifecycle_stage == "deleted":
                client.restore_experiment(self.experiment_id)
                self.notify(
                    f"The MLflow experiment '{study.name}' had been deleted; it is restored."
                )
        runs = self.connection.runs(self.experiment_id)
        report = next((run for run in runs if run.data.tags.get(names.TAG_KIND) == "report"), None)
        if report is None:
            tags, self._logged = {names.TAG_KIND: "report", names.TAG_CURRENT: "true"}, None
            report = client.create_run(self.experiment_id, tags=tags, run_name="report")
        if report.info.status != "FINISHED":
            client.set_terminated(report.info.run_id)
        self.report_run = report.info.run_id
        if _DESCRIPTION not in report.data.tags:  # a user may have written their own
            client.set_tag(self.report_run, _DESCRIPTION, _ABOUT_THE_REPORT)
        planned = {trial.id for trial in list(self.plan.trials)}
        found = {}
        for run in (run for run in runs if names.TAG_TRIAL in run.data.tags):
            trial = run.data.tags[names.TAG_TRIAL]
            found[trial] = TrialRun(self.connection, run)
            if TAG_COLOR in run.data.tags:
                self._colors[run.data.params.get("arm", "")] = run.data.tags[TAG_COLOR]
            if run.info.status == "RUNNING" and not self.problem:  # its driver was killed
                found[trial].interrupt()
            found[trial].set_current(trial in planned)
        return found


def _color(number: int) -> str:
    """Steps of the golden ratio keep the hues of any number of arms apart."""
    parts = colorsys.hsv_to_rgb((0.57 + 0.618034 * number) % 1, 0.8, 0.85 - 0.2 * (number // 5 % 2))
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)
