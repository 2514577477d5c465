"""The driver's view of a running study: which trial goes next, and how each one stands."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Protocol

from eln_study.config.settings import PHASES
from eln_study.errors import redact
from eln_study.scores import Row
from eln_study.study.limits import Clock, Futility
from eln_study.study.planning.record import in_order
from eln_study.study.pricing.work import missing
from eln_study.study.running.backlog import Backlog
from eln_study.study.running.job import Job, Update
from eln_study.study.running.logs import FAILED
from eln_study.study.running.state import TrialState
from eln_study.study.running.stored import for_counts, stored_counts, stored_result
from eln_study.workspace.records import Status
from eln_study.workspace.store import Key, PhaseStore
from eln_study.workspace.store_users import Claims


class Proposer(Protocol):
    """A source of trials that depend on earlier outcomes."""

    eager: bool
    """Whether to ask it each time a trial ends. If not, only when no trial is queued."""

    def propose(self) -> list[TrialState]: ...

    def record(self, state: TrialState) -> None:
        """Called when a trial starts, for each new row, and at its end, before any listener."""


class Pruner(Protocol):
    def should_prune(self, state: TrialState, row: Row) -> bool: ...


class Dispatcher:
    def __init__(
        self,
        store: PhaseStore,
        notify: Callable[[str], None],
        proposer: Proposer,
        *,
        backlog: Backlog | None = None,
        pruner: Pruner | None = None,
        claims: Claims | None = None,
        time_limit: float | None = None,
        rescore: bool = False,
    ) -> None:
        """Studies that run together share one `backlog`. A dry run has no `claims`."""
        self.store, self.notify, self.backlog = store, notify, backlog or Backlog()
        self.proposer, self.pruner, self._claims = proposer, pruner, claims
        self.listeners: list[Callable[[TrialState], None]] = []
        self.states: list[TrialState] = []
        self.running: list[TrialState] = []
        self.steps_trained = 0
        self.seconds_trained = 0.0
        self.stopping = False
        self._queue: list[TrialState] = []
        self._ask_again = self._gave_up = False
        self._futility = Futility()
        self._time_limit, self._clock, self._rescore = time_limit, Clock(time_limit), rescore

    def add(self, states: Sequence[TrialState]) -> None:
        if self._claims:
            self._claims.reserve(str(key) for state in states for key in state.trial.keys)
        for state in states:
            self.states.append(state)
            state.rescoring = self._rescore and self._lacks_counts(state)
            if state.ended or (not state.rescoring and self._settle(state)):
                self._changed(state)
            else:
                self._queue.append(state)
                self.backlog.add(state.trial, missing(self.store, state.trial.keys))
        # The longest go first, so that no core idles at the end.
        self._queue.sort(key=lambda s: -s.trial.step_cost("semi") * s.trial.keys[-1].steps)
        if self._time_limit:  # whole replicates, so that what has ended can be compared
            self._queue.sort(key=lambda state: state.trial.replicate)

    def has_work(self) -> bool:
        """Is there a trial to start? Those whose result is already stored end here."""
        while (not self._queue or self._ask_again) and not (self.stopping or self._gave_up):
            self._ask_again = False
            if not (proposed := self.proposer.propose()):
                break
            self.add(proposed)
        if self._queue and not self.running and all(map(self._futility.holds, self._queue)):
            self._give_up()
        if self._clock.run_out and not all(state.started for state in self._queue):
            self._stop_at_limit()
        return bool(self._queue) and not self.stopping

    def take(self, *, may_wait: bool = True) -> tuple[TrialState, Job] | None:
        """The next trial to run: if possible, one that will not have to wait for a shared phase."""
        while self.has_work():
            if (state := self._choose(may_wait)) is None:
                return None
            self._queue.remove(state)
            if not state.rescoring and self._settle(state):
                self._changed(state)
                continue
            state.started, state.status = state.started or int(time.time() * 1000), "running"
            self.running.append(state)
            self.backlog.running.add(state.trial)
            self._clock.note(state)
            self.proposer.record(state)
            self._changed(state)
            pausing = state.trial.role == "search" and self.pruner is not None
            job = Job.of(state.trial, pausing=pausing and state.trial.replicate == 0)
            if state.rescoring:
                job = replace(job, keys=(*job.keys[:-1], for_counts(job.keys[-1])))
            return state, job
        return None

    def update(self, state: TrialState, update: Update) -> bool:
        """Take in a worker's report. Returns whether the trial continues."""
        keys, index = state.trial.keys, PHASES.index(update.phase)
        self.steps_trained += update.trained
        self.seconds_trained += update.seconds
        if not state.compiling:
            self.backlog.pace.note(state.trial, update, state.scored)
        if update.state != "waiting":  # whoever it waits for may be rebuilding an earlier state
            self.backlog.finish(key.phase for key in keys[:index])
        self.backlog.reach(keys[index].phase, update.step)
        state.phase, state.step, state.scored = update.phase, update.step, update.scored
        state.waiting, state.encoded = update.state == "waiting", update.encoded
        state.write(update.log)
        for notice in update.notices:
            self.notify(f"{state.trial.name}: {redact(notice)}")
        if update.state == "crashed":
            self.crash(state, update.error)
            return False
        if state.rescoring and update.error:
            self.notify(f"{state.trial.name} cannot be scored again: {redact(update.error)}")
            self._settle(state)
        elif update.state == "ended":
            if not self._settle(state):
                self.crash(
                    state, "its result is not in the store; is --storage shared by all nodes?"
                )
                return False
        else:
            self._extend(state, update.rows)
            if update.state in ("failed", "starved") and not state.ended:
                self._end(state, "failed", update.error, final=update.state == "failed")
        if state.ended:
            self._leave(state)
        self._changed(state)
        return not state.ended

    def crash(self, state: TrialState, cause: str) -> None:
        self._leave(state)
        state.crashes += 1
        retries = state.trial.arm.settings.runtime.retries
        if self.stopping:
            state.status = "interrupted"
        elif state.crashes > retries:
            self._end(state, "failed", f"{cause} ({state.crashes} tries)", final=False)
        else:
            self.notify(
                f"{state.trial.name}: {redact(cause)}. Resuming from its last checkpoint "
                f"(retry {state.crashes} of {retries})."
            )
            state.write_line(f"Retry {state.crashes} of {retries}: {cause}")
            self._queue.insert(0, state)
        self._changed(state)

    def interrupt(self) -> None:
        self.stopping = True
        for state in self.states:
            if state.status == "running":
                state.status = "interrupted"
                self._changed(state)
        for state in list(self.running):
            self._leave(state)

    def in_order(self) -> list[TrialState]:
        """The states, in the order of the plan's record."""
        states = {state.trial: state for state in self.states}
        return [states[trial] for trial in in_order(states)]

    def seconds_left(self) -> dict[Key, float]:
        """Of one worker, for each phase of the trials known so far. `semi` includes its scoring."""
        seconds: dict[Key, float] = {}
        pace = self.backlog.pace
        for state in (*self._queue, *self.running):
            trial = state.trial
            phases = {key.phase: phase for phase, key in zip(PHASES, trial.keys, strict=True)}
            for key, steps in self.backlog.steps_left(trial).items():
                seconds[key] = pace.to_train(trial, phases[key], steps)
                if phases[key] == "semi":
                    seconds[key] += pace.to_score(trial, 1 - (state.scored or 0.0))
        return seconds

    def _choose(self, may_wait: bool) -> TrialState | None:
        hopeful = (state for state in self._queue if not self._futility.holds(state))
        if (state := self._first(hopeful, may_wait)) or self.running:
            return state
        return self._first(self._queue, may_wait)  # the others may have to resume from a held one

    def _first(self, states: Iterable[TrialState], may_wait: bool) -> TrialState | None:
        backlog, busy, waits = self.backlog, self.backlog.busy(), None
        for state in states:
            if backlog.is_ready(trial := state.trial):
                if busy.isdisjoint(backlog.to_train(trial)):
                    return state
                if may_wait and waits is None and trial.keys[-1].phase not in busy:
                    waits = state
        return waits

    def _give_up(self) -> None:
        ((error, count),) = self._futility.errors.items()
        self.notify(
            f"Stopped early: all {count} trials that ran failed in the same way ({error}). Fix "
            "that, or run the same command again to try more."
        )
        self._drop(self._queue)

    def _stop_at_limit(self) -> None:
        waiting = [state for state in self._queue if not state.started]
        self.notify(
            f"The time limit is reached, with at least {len(waiting)} trial(s) still to run. The "
            "same command continues the study."
        )
        self._drop(waiting)

    def _drop(self, states: list[TrialState]) -> None:
        """Leave these for the next run, and ask for no more."""
        for state in states:
            self.backlog.remove(state.trial)
        self._queue, self._gave_up = [s for s in self._queue if s not in states], True

    def _lacks_counts(self, state: TrialState) -> bool:
        trial = state.trial
        result = None if trial.role == "search" else stored_result(self.store, trial.keys)
        return bool(result and result.scores) and not stored_counts(self.store, trial.keys[-1])

    def _leave(self, state: TrialState) -> None:
        self.running.remove(state)
        self.backlog.running.discard(state.trial)

    def _extend(self, state: TrialState, rows: list[Row]) -> None:
        for row in rows:
            if not state.ended and (not state.rows or row["step"] > state.rows[-1]["step"]):
                state.rows.append(row)
                self.proposer.record(state)
                if self.pruner and self.pruner.should_prune(state, row):
                    self._end(state, "pruned")

    def _settle(self, state: TrialState) -> bool:
        """End the trial if the store holds its outcome."""
        if (result := stored_result(self.store, state.trial.keys)) is None:
            return False
        if state.started:
            self.backlog.finish(self.backlog.to_train(state.trial))
        state.rows, state.made_with, state.scores = result.rows, result.made_with, result.scores
        state.cost = result.cost
        self._end(state, "failed" if result.error else "finished", result.error, stored=True)
        return True

    def _end(
        self,
        state: TrialState,
        status: Status,
        error: str = "",
        *,
        final: bool = True,
        stored: bool = False,
    ) -> None:
        if state.started and error:
            state.write_line(FAILED + error)
        state.stopped = state.started and int(time.time() * 1000)
        state.error, state.final, state.status = redact(error), final, status
        self.backlog.remove(state.trial)
        self._clock.note(state)
        self._ask_again = self.proposer.eager
        if state.started:
            self._futility.note(state, raised=bool(error) and not stored)
        self.proposer.record(state)

    def _changed(self, state: TrialState) -> None:
        for listener in self.listeners:
            listener(state)
