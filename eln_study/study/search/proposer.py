"""A search: it proposes points, records how they fare, and then confirms the winners."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from optuna.trial import FrozenTrial
from optuna.trial import TrialState as State

from eln_study.config.arms import Arm
from eln_study.errors import InputError
from eln_study.scores import Row
from eln_study.study.limits import TimeLimit
from eln_study.study.plan import Plan
from eln_study.study.replicates import Replicates
from eln_study.study.search.asha import Curve, evaluation, falls_behind
from eln_study.study.search.drawing import candidates
from eln_study.study.search.memory import Memory
from eln_study.study.search.points import Points
from eln_study.study.trial import Trial
from eln_study.workspace.store import PhaseStore


@dataclass(eq=False)
class _Open:
    """A point that has started, and its trials so far."""

    point: FrozenTrial
    states: list[Trial] = field(default_factory=list)


class Search:
    """Tunes the arms in turns, so that a time limit leaves each with as many points."""

    eager = False

    def __init__(
        self,
        plan: Plan,
        memories: Sequence[Memory],
        store: PhaseStore,
        notify: Callable[[str], None],
        *,
        dry: bool = False,
    ) -> None:
        """In a `dry` run, it stops at the known points."""
        self.plan, self._clock = plan, TimeLimit(plan.study.time_limit)
        self.tuners = {
            memory.space.name: Tuner(plan, memory, store, notify, self._out_of_time, dry=dry)
            for memory in memories
        }
        self.confirmation: Replicates | None = None

    def propose(self) -> list[Trial]:
        for tuner in sorted(self.tuners.values(), key=lambda tuner: -tuner.left):
            if states := tuner.propose():
                return states
        if self.confirmation is None:
            winners = {name: arm for name, tuner in self.tuners.items() if (arm := tuner.winner())}
            if len(winners) < len(self.tuners):
                return []
            arms = self.plan.confirmation(winners)
            self.confirmation = Replicates(self.plan, arms, "confirmation")
        return self.confirmation.propose()

    def record(self, state: Trial) -> None:
        self._clock.note(state)
        if state.role == "search":
            self.tuners[state.arm.group].record(state)

    def should_prune(self, state: Trial, row: Row) -> bool:
        """A point competes only with those of its own arm."""
        trial = state
        return trial.role == "search" and self.tuners[trial.arm.group].should_prune(state, row)

    def suspend(self) -> None:
        for tuner in self.tuners.values():
            tuner.memory.suspend()

    def _out_of_time(self, number: int) -> bool:
        """Whether it is too late for a point of this number. Not if another arm has had one."""
        tuners = self.tuners.values()
        behind = any(number < len(tuner.memory.points) for tuner in tuners)
        return self._clock.run_out and any(tuner.drawn for tuner in tuners) and not behind


class Tuner:
    """The points of one space."""

    def __init__(
        self,
        plan: Plan,
        memory: Memory,
        store: PhaseStore,
        notify: Callable[[str], None],
        out_of_time: Callable[[int], bool],
        *,
        dry: bool,
    ) -> None:
        assert plan.study.search is not None
        self.plan, self.search, self.memory = plan, plan.study.search, memory
        self._out_of_time, self.dry, space = out_of_time, dry, memory.space
        self.notify = (lambda text: notify(f"{space.name}: {text}")) if space.name else notify
        self.points = Points(plan, memory, store)
        if outdated := self.points.outdated():
            memory.reopen(outdated)
        self.points.take_over(self.notify)
        for values in space.first:
            self.points.offer(values)
        if beyond := [p for p in memory.points[self.search.trials :] if p.params in space.first]:
            self.notify(
                f"{len(beyond)} point(s) of 'first' come after the known ones. To try them, raise "
                f"trials to {beyond[-1].number + 1}."
            )
        self.left = self.search.trials
        """Points still to start. Nothing if the space or the time has run out."""
        self._curves = {p.number: dict(p.intermediate_values) for p in memory.points}
        self._open: list[_Open] = []
        self._owner: dict[Trial, _Open] = {}
        self.drawn = 0

    def propose(self) -> list[Trial]:
        for started in self._open:
            # With a pruner, a point's first replicate has to get through before the others run.
            if len(started.states) < self.search.replicates and started.states[0].result.scores:
                return self._begin(started, range(1, self.search.replicates))
        while self.left and (point := self._next()):
            self.left -= 1
            if states := self._recall(point) if point.state.is_finished() else self._start(point):
                return states
        return []

    def winner(self) -> Arm | None:
        """`None` until all points have ended, and if none has finished."""
        best = None if self.left or self._open else self._best()
        return self.points.trial(best).arm if best else None

    def record(self, state: Trial) -> None:
        """Tell Optuna of a trial's latest row, or of its end. This judges nothing."""
        if (started := self._owner.get(state)) is None or started not in self._open:
            return
        number, curve = started.point.number, self._curve(started)
        # A point from the store has all its rows at once, and still sets the bar for later ones.
        rows = state.result.rows if state.result.status == "finished" else state.result.rows[-1:]
        for row in rows if state.replicate == 0 else ():
            found = evaluation(row, state.arm.settings, self.plan.metric)
            if found and found[0] not in curve:
                curve[found[0]] = found[1]
                self.memory.report(number, *found)
        if all(one.result.ended and one.result.final for one in started.states):
            self._conclude(started)

    def should_prune(self, state: Trial, row: Row) -> bool:
        found = evaluation(row, state.arm.settings, self.plan.metric)
        if not found or state.replicate or (started := self._owner.get(state)) is None:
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

    def _next(self) -> FrozenTrial | None:
        number = self.search.trials - self.left
        if number < len(points := self.memory.points):
            return points[number]
        if self.dry and not self._exhausted(number):
            return None
        if self._out_of_time(number):
            self.notify(
                f"The time limit ends the search after {number} of {self.search.trials} points. "
                "The same command continues it."
            )
        elif any(map(self.points.offer, candidates(self.plan, self.memory, number))):
            self.drawn += 1
            return self.memory.points[number]
        else:
            self.notify(f"The search ends after {number} points: any other trains what they do.")
        self.left = 0
        return None

    def _exhausted(self, number: int) -> bool:
        return not any(map(self.points.is_new, candidates(self.plan, self.memory, number)))

    def _start(self, point: FrozenTrial) -> list[Trial]:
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

    def _begin(self, started: _Open, replicates: range) -> list[Trial]:
        states = [self._planned(started.point, replicate) for replicate in replicates]
        started.states += states
        self._owner |= dict.fromkeys(states, started)
        return states

    def _recall(self, point: FrozenTrial) -> list[Trial]:
        """A point that ended in an earlier run. The store answers for its finished trials."""
        notes, complete = point.user_attrs, point.state == State.COMPLETE
        count = self.search.replicates if complete else notes.get("replicates", 1)
        try:
            states = [self._planned(point, replicate) for replicate in range(count)]
        except (InputError, KeyError):  # it was skipped then, too
            return []
        for state in states if not complete else ():
            if not self.points.store.result(state.keys[-1]) or point.state == State.PRUNED:
                state.result.status = "pruned" if point.state == State.PRUNED else "failed"
                state.result.error, last = notes.get("error", ""), notes.get("last_step", 0)
                state.result.rows = [row for row in self.points.curve(state) if row["step"] <= last]
        return states

    def _planned(self, point: FrozenTrial, replicate: int) -> Trial:
        self.plan.trials.append(trial := self.points.trial(point, replicate))
        if self.search.pruner == "asha" and replicate == 0:
            trial.pauses_in = ("semi",)
        return trial

    def _conclude(self, started: _Open) -> None:
        number, states, metric = started.point.number, started.states, self.plan.metric
        if lost := next((state for state in states if metric not in state.result.scores), None):
            self.memory.give_up(
                number,
                State.PRUNED if lost.result.status == "pruned" else State.FAIL,
                last_step=lost.result.rows[-1]["step"] if lost.result.rows else 0,
                error=lost.result.error,
                replicates=len(states),
            )
        elif len(states) == self.search.replicates:
            self.memory.complete(number, statistics.fmean(s.result.scores[metric] for s in states))
        else:
            return
        self._open.remove(started)

    def _curve(self, started: _Open) -> Curve:
        return self._curves.setdefault(started.point.number, {})

    def _best(self) -> FrozenTrial | None:
        points = self.memory.points[: self.search.trials]
        complete = (point for point in points if point.state == State.COMPLETE)
        return max(complete, key=lambda point: point.value or 0, default=None)
