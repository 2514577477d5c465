"""A search: it proposes points, records how they fare, and then confirms the best one."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from optuna.trial import FrozenTrial
from optuna.trial import TrialState as State

from eln_study.curves import Row
from eln_study.errors import InputError
from eln_study.study.planning.plan import Plan
from eln_study.study.planning.trial import Trial
from eln_study.study.running.sequential import Replicates
from eln_study.study.running.state import TrialState
from eln_study.study.search.asha import Curve, evaluation, falls_behind
from eln_study.study.search.drawing import candidates
from eln_study.study.search.memory import Memory
from eln_study.study.search.points import Points
from eln_study.workspace.store import PhaseStore


@dataclass(eq=False)
class _Open:
    """A point that has started, and its trials so far."""

    point: FrozenTrial
    states: list[TrialState] = field(default_factory=list)


class Search:
    eager = False

    def __init__(
        self,
        plan: Plan,
        memory: Memory,
        store: PhaseStore,
        notify: Callable[[str], None],
        *,
        dry: bool = False,
    ) -> None:
        """In a `dry` run, it stops at the known points."""
        assert plan.study.search is not None
        self.plan, self.search, self.memory = plan, plan.study.search, memory
        self.notify, self.dry = notify, dry
        self.points = Points(plan, memory, store)
        if outdated := self.points.outdated():
            memory.reopen(outdated)
        self.points.take_over(self.notify)
        for values in plan.space.first:
            self.points.offer(values)
        if beyond := [
            p for p in memory.points[self.search.trials :] if p.params in plan.space.first
        ]:
            self.notify(
                f"{len(beyond)} point(s) of 'first' come after the known ones. To try them, raise "
                f"trials to {beyond[-1].number + 1}."
            )
        self.confirmation: Replicates | None = None
        self.left = self.search.trials
        """Points still to start. Nothing if the space or the time has run out."""
        self._running: set[TrialState] = set()
        self._spent = 0.0
        self._since: float | None = None
        self._curves = {p.number: dict(p.intermediate_values) for p in memory.points}
        self._open: list[_Open] = []
        self._owner: dict[TrialState, _Open] = {}
        self._drawn = 0

    def propose(self) -> list[TrialState]:
        for started in self._open:
            # With a pruner, a point's first replicate has to get through before the others run.
            if len(started.states) < self.search.replicates and started.states[0].scores:
                return self._begin(started, range(1, self.search.replicates))
        while self.left and (point := self._next()):
            self.left -= 1
            if states := self._recall(point) if point.state.is_finished() else self._start(point):
                return states
        if self.confirmation is None and not (self.left or self._open) and (best := self._best()):
            arms = self.plan.confirmation(self.points.trial(best).arm)
            self.confirmation = Replicates(self.plan, arms, "confirmation")
        return self.confirmation.propose() if self.confirmation else []

    def record(self, state: TrialState) -> None:
        """Tell Optuna of a trial's latest row, or of its end. This judges nothing."""
        if state.ended:
            self._running.discard(state)
        else:
            self._running.add(state)
        self._count_time()
        if (started := self._owner.get(state)) is None or started not in self._open:
            return
        number, curve = started.point.number, self._curve(started)
        # A point from the store has all its rows at once, and still sets the bar for later ones.
        rows = state.rows if state.status == "finished" else state.rows[-1:]
        for row in rows if state.trial.replicate == 0 else ():
            found = evaluation(row, state.trial.arm.settings, self.plan.metric)
            if found and found[0] not in curve:
                curve[found[0]] = found[1]
                self.memory.report(number, *found)
        if all(one.ended and one.final for one in started.states):
            self._conclude(started)

    def should_prune(self, state: TrialState, row: Row) -> bool:
        found = evaluation(row, state.trial.arm.settings, self.plan.metric)
        if not found or state.trial.replicate or (started := self._owner.get(state)) is None:
            return False
        (count, score), own = found, self._curve(started)
        if count < max(own, default=0):  # it passed here before it was resumed
            return False
        return falls_behind(score, count, (c for c in self._curves.values() if c is not own))

    @property
    def unproposed(self) -> list[Trial]:
        """The further replicates of the points that are under way."""
        return [
            self.points.trial(started.point, replicate)
            for started in self._open
            for replicate in range(len(started.states), self.search.replicates)
        ]

    def _count_time(self) -> None:
        """Only while one of its trials runs. Other studies may have the time between."""
        now = time.monotonic()
        self._spent += 0 if self._since is None else now - self._since
        self._since = now if self._running else None

    def _next(self) -> FrozenTrial | None:
        number = self.search.trials - self.left
        if number < len(points := self.memory.points):
            return points[number]
        if self.dry and not self._exhausted(number):
            return None
        self._count_time()
        if self._drawn and (limit := self.search.time_limit) and self._spent > limit:
            self.notify(
                f"The time limit ends the search after {number} of {self.search.trials} points. "
                "The same command continues it."
            )
        elif any(map(self.points.offer, candidates(self.plan, self.memory, number))):
            self._drawn += 1
            return self.memory.points[number]
        else:
            self.notify(f"The search ends after {number} points: any other trains what they do.")
        self.left = 0
        return None

    def _exhausted(self, number: int) -> bool:
        return not any(map(self.points.is_new, candidates(self.plan, self.memory, number)))

    def _start(self, point: FrozenTrial) -> list[TrialState]:
        self.memory.start(point.number)
        try:
            self.points.trial(point)
        except (InputError, KeyError) as error:  # stored by a release that did not check first
            self.memory.give_up(point.number, State.FAIL, error=str(error))
            return []
        self._open.append(started := _Open(point))
        return self._begin(
            started, range(1 if self.search.pruner == "asha" else self.search.replicates)
        )

    def _begin(self, started: _Open, replicates: range) -> list[TrialState]:
        states = [self._planned(started.point, replicate) for replicate in replicates]
        started.states += states
        self._owner |= dict.fromkeys(states, started)
        return states

    def _recall(self, point: FrozenTrial) -> list[TrialState]:
        """A point that ended in an earlier run. The store answers for its finished trials."""
        notes, complete = point.user_attrs, point.state == State.COMPLETE
        count = self.search.replicates if complete else notes.get("replicates", 1)
        try:
            states = [self._planned(point, replicate) for replicate in range(count)]
        except (InputError, KeyError):  # it was skipped then, too
            return []
        for state in states if not complete else ():
            if not self.points.store.result(state.trial.keys[-1]) or point.state == State.PRUNED:
                state.status = "pruned" if point.state == State.PRUNED else "failed"
                state.error, last = notes.get("error", ""), notes.get("last_step", 0)
                state.rows = [row for row in self.points.curve(state.trial) if row["step"] <= last]
        return states

    def _planned(self, point: FrozenTrial, replicate: int) -> TrialState:
        self.plan.trials.append(trial := self.points.trial(point, replicate))
        return TrialState(trial)

    def _conclude(self, started: _Open) -> None:
        number, states, metric = started.point.number, started.states, self.plan.metric
        if lost := next((state for state in states if metric not in state.scores), None):
            self.memory.give_up(
                number,
                State.PRUNED if lost.status == "pruned" else State.FAIL,
                last_step=lost.rows[-1]["step"] if lost.rows else 0,
                error=lost.error,
                replicates=len(states),
            )
        elif len(states) == self.search.replicates:
            self.memory.complete(number, statistics.fmean(s.scores[metric] for s in states))
        else:
            return
        self._open.remove(started)

    def _curve(self, started: _Open) -> Curve:
        return self._curves.setdefault(started.point.number, {})

    def _best(self) -> FrozenTrial | None:
        points = self.memory.points[: self.search.trials]
        complete = (point for point in points if point.state == State.COMPLETE)
        return max(complete, key=lambda point: point.value or 0, default=None)
