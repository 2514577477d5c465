"""Decides which trial runs next, over all the studies of a run, and takes in how each one goes."""

from __future__ import annotations

import logging
import shlex
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from eln_study.config.phases import PHASES
from eln_study.data.ingest.scan import OnScan
from eln_study.errors import redact
from eln_study.scores import Row
from eln_study.study.study_run import StudyRun
from eln_study.study.trial import Trial
from eln_study.study.tune.worker_output import Update, bounded
from eln_study.workspace.records import Status
from eln_study.workspace.store import Key

_log = logging.getLogger("eln_study")


class Observer:
    """Hears how a run goes. This one logs the notices; the command line's draws progress too."""

    def __init__(self, *, several: bool = False) -> None:
        self.several = several

    def checking_files(self) -> AbstractContextManager[OnScan | None]:
        return nullcontext()

    def notice(self, study: str, text: str) -> None:
        _log.warning(f"{study}: {text}" if self.several else text)

    def say(self, text: str) -> None:
        _log.info(text)

    def watching(self, scheduler: Scheduler) -> AbstractContextManager[object]:
        """For as long as it trains."""
        return nullcontext()

    def changed(self, study: StudyRun, trial: Trial) -> None:
        """A trial has started, reported or ended."""


class Scheduler:
    """Earlier studies go first, and later ones get the cores that those cannot use."""

    def __init__(
        self,
        studies: Sequence[StudyRun],
        observer: Observer,
        on_end: Callable[[StudyRun], object] = lambda _: None,
    ) -> None:
        self.studies, self.observer, self._on_end = studies, observer, on_end
        self.open = list(studies)
        """Those that have not ended."""
        self.stopping = False
        self._study_of: dict[Trial, StudyRun] = {}
        self._crashes: Counter[Trial] = Counter()
        self._errors_shown: set[str] = set()
        # Of each queued or running trial: the phases that the store lacks, and their first steps.
        self._missing: dict[Trial, dict[Key, int]] = {}
        self._wanted: dict[str, Counter[Key]] = defaultdict(Counter)  # the same, by lineage
        self._trained: set[Key] = set()

    @property
    def running(self) -> list[Trial]:
        return [trial for study in self.open for trial in study.running]

    def study_of(self, trial: Trial) -> StudyRun:
        return self._study_of[trial]

    def next_trial(self, fits: Callable[[StudyRun], bool] = lambda _: True) -> Trial | None:
        """Starts one: if possible, one that will not have to wait for a shared phase."""
        self.close_ended()
        for may_wait in (False, True):
            for study in filter(fits, self.open):
                while self.has_work(study) and (trial := self._choose(study, may_wait)):
                    study.queued.remove(trial)
                    if not self._finish_from_store(trial):  # another study may have trained it
                        return self._start(study, trial)
                    self._changed(trial)
        self.close_ended()
        return None

    def has_work(self, study: StudyRun) -> bool:
        """Is there a trial to start? Those whose result is already stored end here."""
        while (not study.queued or study.ask_again) and not (self.stopping or study.gave_up):
            study.ask_again = False
            proposed = study.proposer.propose()
            if not proposed:
                break
            self.add(study, proposed)
        if study.queued and not study.running and all(map(study.failures.holds, study.queued)):
            self._give_up(study, study.queued, study.failures.notice())
        if study.time_limit.run_out:
            waiting = [trial for trial in study.queued if not trial.result.started]
            self._give_up(study, waiting, study.time_limit.notice(len(waiting)))
        return bool(study.queued) and not self.stopping

    def add(self, study: StudyRun, trials: list[Trial]) -> None:
        study.admit(trials)
        for trial in trials:
            self._study_of[trial] = study
            if trial.result.ended or self._finish_from_store(trial):
                self._changed(trial)
                continue
            study.queued.append(trial)
            self._missing[trial] = study.store.missing(trial.keys)
            for key in self._missing[trial]:
                self._wanted[key.lineage][key] += 1
        # The longest go first, so that no core idles at the end.
        study.queued.sort(key=lambda trial: -trial.step_cost("semi") * trial.keys[-1].steps)
        if study.time_limit.seconds:  # whole replicates, so that what has ended can be compared
            study.queued.sort(key=lambda trial: trial.replicate)

    def update(self, trial: Trial, update: Update) -> bool:
        """Take in a worker's report. Returns whether the trial continues."""
        study, result = self.study_of(trial), trial.result
        study.running[trial] = update
        study.steps_trained += update.trained
        study.seconds_trained += update.seconds
        if update.state != "waiting":  # whoever it waits for may be rebuilding an earlier state
            self._trained.update(key.phase for key in trial.keys[: PHASES.index(update.phase)])
        result.log = bounded(result.log + redact(update.log))
        for notice in update.notices:
            study.notify(f"{trial.name}: {redact(notice)}")
        if update.state == "crashed":
            self.crash(trial, update.error)
            return False
        if update.state != "ended":
            self._extend(study, trial, update.rows)
        elif not self._finish_from_store(trial):
            self.crash(trial, "its result is not in the store; is --storage shared by all nodes?")
            return False
        if update.state in ("failed", "blocked") and not result.ended:
            result.final = update.state == "failed"
            self.finish(trial, "failed", update.error, raised=True)
        self._changed(trial)
        return not result.ended

    def crash(self, trial: Trial, cause: str) -> None:
        """Its worker is gone. It is tried again, in a fresh one."""
        study, retries = self.study_of(trial), trial.arm.settings.runtime.retries
        del study.running[trial]
        self._crashes[trial] += 1
        count = self._crashes[trial]
        if self.stopping:
            trial.result.status = "interrupted"
        elif count > retries:
            trial.result.final = False
            self.finish(trial, "failed", f"{cause} ({count} tries)", raised=True)
        else:
            study.notify(
                f"{trial.name}: {redact(cause)}. Resuming from its last checkpoint "
                f"(retry {count} of {retries})."
            )
            add_to_log(trial, f"Retry {count} of {retries}: {cause}")
            study.queued.insert(0, trial)
        self._changed(trial)

    def finish(
        self, trial: Trial, status: Status, error: str = "", *, raised: bool = False
    ) -> None:
        """A trial that diverged has an `error` too, but has not `raised`: training works."""
        study, result = self.study_of(trial), trial.result
        result.status, result.error = status, redact(error)
        study.running.pop(trial, None)
        self._forget(trial)
        study.ask_again = not study.search  # a search is asked only when no trial is queued
        if result.started:
            result.stopped = int(time.time() * 1000)
            study.failures.note(trial, raised=raised)
        if result.started and error:
            add_to_log(trial, f"Failed: {error}")
            if result.error not in self._errors_shown:
                self._errors_shown.add(result.error)
                command = _logs_command(study, trial)
                study.notify(f"{trial.name} failed. For its output and traceback: {command}")
        study.note(trial)

    def close_ended(self) -> None:
        for study in list(self.open):
            if not (study.running or self.has_work(study) or self.stopping):
                self.open.remove(study)
                study.suspend()
                self._on_end(study)

    def stop(self) -> None:
        """Start no more trials. A signal handler may call it."""
        self.stopping = True

    def interrupt(self) -> None:
        """Give up the studies that have not ended."""
        for study in self.open:
            study.interrupted = True
            study.running.clear()
            for trial in study.trials:
                if trial.result.status == "running":
                    trial.result.status = "interrupted"
                    self._changed(trial)
            study.suspend()
            study.logger.close(patient=False)

    def to_train(self, trial: Trial) -> dict[Key, int]:
        """The phases that it still lacks, with the step that each started from."""
        missing = self._missing.get(trial, {})
        return {key: start for key, start in missing.items() if key not in self._trained}

    def _start(self, study: StudyRun, trial: Trial) -> Trial:
        result = trial.result
        result.status, result.started = "running", result.started or int(time.time() * 1000)
        study.running[trial] = Update("training", "pretrain", 0)
        study.note(trial)
        self._changed(trial)
        return trial

    def _choose(self, study: StudyRun, may_wait: bool) -> Trial | None:
        hopeful = (trial for trial in study.queued if not study.failures.holds(trial))
        trial = self._first(hopeful, may_wait)
        if trial or study.running:
            return trial
        return self._first(study.queued, may_wait)  # the others may have to resume from a held one

    def _first(self, trials: Iterable[Trial], may_wait: bool) -> Trial | None:
        busy, waits = {key for trial in self.running for key in self.to_train(trial)}, None
        for trial in filter(self._is_ready, trials):
            if busy.isdisjoint(self.to_train(trial)):
                return trial
            if may_wait and waits is None and trial.keys[-1].phase not in busy:
                waits = trial
        return waits

    def _is_ready(self, trial: Trial) -> bool:
        """A phase resumes from a shorter one of its lineage, so that one has to end first."""
        return not any(
            other.steps < key.steps and other not in self._trained
            for key in self.to_train(trial)
            for other in self._wanted[key.lineage]
        )

    def _extend(self, study: StudyRun, trial: Trial, rows: list[Row]) -> None:
        result = trial.result
        for row in rows:
            if not result.ended and (not result.rows or row["step"] > result.rows[-1]["step"]):
                result.rows.append(row)
                study.note(trial)
                if trial.rungs and study.search and study.search.should_prune(trial, row):
                    self.finish(trial, "pruned")

    def _finish_from_store(self, trial: Trial) -> bool:
        """Whether the store holds its outcome."""
        store, result = self.study_of(trial).store, trial.result
        stored = store.trial_result(trial.keys)
        if stored is None:
            return False
        if trial.frozen and not (result.started or store.trained(trial.frozen.encoder)):
            return False  # a worker stores it again
        if result.started:
            self._trained.update(self.to_train(trial))
        result.rows, result.made_with, result.scores = stored.rows, stored.made_with, stored.scores
        self.finish(trial, "failed" if stored.error else "finished", stored.error)
        return True

    def _give_up(self, study: StudyRun, trials: list[Trial], notice: str) -> None:
        """Leave these for the next run, and ask for no more."""
        if trials:
            study.notify(notice)
            for trial in trials:
                self._forget(trial)
            study.queued = [trial for trial in study.queued if trial in self._missing]
            study.gave_up = True

    def _forget(self, trial: Trial) -> None:
        for key in self._missing.pop(trial, ()):
            self._wanted[key.lineage] -= Counter([key])

    def _changed(self, trial: Trial) -> None:
        study = self.study_of(trial)
        study.save(trial)
        self.observer.changed(study, trial)


def add_to_log(trial: Trial, text: str) -> None:
    """On lines of its own."""
    log = trial.result.log
    if log and not log.endswith("\n"):
        log += "\n"
    trial.result.log = bounded(f"{log}{redact(text).strip()}\n")


def _logs_command(study: StudyRun, trial: Trial) -> str:
    words = ["--arm", trial.arm.name, "--replicate", str(trial.replicate)]
    root = study.options.workspace.root
    if root != Path.cwd():
        words += ["--workspace", str(root)]
    words = [*words, "--", study.name] if study.name.startswith("-") else [study.name, *words]
    return shlex.join(["eln-study", "logs", *words])
