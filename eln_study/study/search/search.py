"""A search: it asks Optuna for points, tells it how they fare, and then confirms the winners."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import optuna
from optuna.trial import FrozenTrial, TrialState

from eln_study.checksums import DamagedError
from eln_study.config.arms import Arm
from eln_study.config.seeds import Streams
from eln_study.scores import Row, curve_of
from eln_study.study.limits import TimeLimit
from eln_study.study.plan import Plan
from eln_study.study.replicates import Replicates
from eln_study.study.search.history import SearchHistory
from eln_study.study.search.sampler import best_point, may_draw, suggestions
from eln_study.study.search.space import Point
from eln_study.study.trial import Trial
from eln_study.workspace.records import Status
from eln_study.workspace.store import PhaseStore, curves_for


class Search:
    """Tunes the arms in turns, so that a time limit leaves each with as many points."""

    def __init__(
        self,
        plan: Plan,
        histories: Sequence[SearchHistory],
        notify: Callable[[str], None],
        *,
        dry: bool = False,
    ) -> None:
        """In a `dry` run, it stops at the known points."""
        self.plan, self._time_limit = plan, TimeLimit(plan.study.time_limit)
        self.arms = {
            history.space.name: ArmSearch(history, notify, self._out_of_time, dry=dry)
            for history in histories
        }
        self.confirmation: Replicates | None = None

    def propose(self) -> list[Trial]:
        for search in sorted(self.arms.values(), key=lambda search: -search.left):
            trials = search.propose()
            if trials:
                return trials
        if self.confirmation is None:
            if not all(search.ended for search in self.arms.values()):
                return []
            winners = {name: search.winner() for name, search in self.arms.items()}
            found = {name: arm for name, arm in winners.items() if arm}
            if len(found) < len(winners):
                return []
            self.confirmation = Replicates(self.plan, self.plan.confirmation(found), "confirmation")
        return self.confirmation.propose()

    def record(self, trial: Trial) -> None:
        self._time_limit.note(trial)
        if trial.role == "search":
            self.arms[trial.arm.group].record(trial)

    def should_prune(self, trial: Trial, row: Row) -> bool:
        """Of a row that has been recorded. A point competes only with those of its own arm."""
        return self.arms[trial.arm.group].should_prune(trial, row)

    def suspend(self) -> None:
        for search in self.arms.values():
            search.history.suspend()

    def _out_of_time(self, number: int) -> bool:
        """Whether it is too late for a point of this number. Not if another arm has had one."""
        searches = self.arms.values()
        behind = any(number < len(search.history.points) for search in searches)
        return self._time_limit.run_out and any(search.drawn for search in searches) and not behind


@dataclass(eq=False)
class _OpenPoint:
    """A point that Optuna has handed out, and has not been told the end of."""

    point: FrozenTrial
    asked: optuna.Trial
    reported: set[int]
    """Steps of `semi`."""
    trials: list[Trial] = field(default_factory=list)


class ArmSearch:
    """The points of one space."""

    def __init__(
        self,
        history: SearchHistory,
        notify: Callable[[str], None],
        out_of_time: Callable[[int], bool],
        *,
        dry: bool,
    ) -> None:
        plan, space = history.plan, history.space
        assert plan.study.search is not None
        self.plan, self.search, self.history = plan, plan.study.search, history
        self._out_of_time, self._dry = out_of_time, dry
        self.notify = (lambda text: notify(f"{space.name}: {text}")) if space.name else notify
        history.take_over(self.notify)
        for values in filter(history.is_new, space.first):
            history.add(values)
        beyond = [p for p in history.points[self.search.trials :] if p.params in space.first]
        if beyond:
            self.notify(
                f"{len(beyond)} point(s) of 'first' come after the known ones. To try them, raise "
                f"trials to {beyond[-1].number + 1}."
            )
        self.left = self.search.trials
        """Points still to start. Nothing if the space or the time has run out."""
        self.drawn = 0
        self._open: dict[str, _OpenPoint] = {}  # by the name of its arm

    def propose(self) -> list[Trial]:
        for one in self._open.values():
            # With a pruner, a point's first replicate has to get through before the others run.
            if len(one.trials) < self.search.replicates and one.trials[0].result.scores:
                further = self._planned(one.point, range(1, self.search.replicates))
                one.trials += further
                return further
        number = self.search.trials - self.left
        if not self.left or (number == len(self.history.points) and not self._draw(number)):
            return []
        self.left -= 1
        point = self.history.points[number]
        return self._recall(point) if point.state.is_finished() else self._start(point)

    def record(self, trial: Trial) -> None:
        """Tell Optuna of a trial's latest row, or of its end."""
        one, result = self._open.get(trial.arm.name), trial.result
        if one is None:
            return
        if trial.replicate == 0:
            # A point from the store has all its rows at once, and still sets the bar for others.
            for row in result.rows if result.ended else result.rows[-1:]:
                self._report(one, trial, row)
        if all(trial.result.ended and trial.result.final for trial in one.trials):
            self._tell(one)

    def should_prune(self, trial: Trial, row: Row) -> bool:
        one = self._open.get(trial.arm.name)
        return one is not None and one.asked.user_attrs.get("last_step") == row["step"]

    @property
    def ended(self) -> bool:
        return not (self.left or self._open)

    def winner(self) -> Arm | None:
        """`None` if no point has finished."""
        points = self.history.points[: self.search.trials]
        finished = [point for point in points if point.state == TrialState.COMPLETE]
        if not finished:
            return None
        best = best_point(finished, self.search.sampler, self.plan.goal == "minimize")
        return self.history.trial(best).arm

    @property
    def unproposed(self) -> list[Trial]:
        """The further replicates of the points that are under way."""
        return [
            self.history.trial(one.point, replicate)
            for one in self._open.values()
            for replicate in range(len(one.trials), self.search.replicates)
        ]

    def _draw(self, number: int) -> bool:
        """Add a point, unless the sampler should wait for results or the search is over."""
        running = sum(not all(t.result.ended for t in one.trials) for one in self._open.values())
        if not (self._dry or may_draw(self.search.sampler, number, running)):
            return False
        if self._out_of_time(number):
            self.notify(
                f"The time limit ends the search after {number} of {self.search.trials} points. "
                "The same command continues it."
            )
            self.left = 0
            return False
        values = next(filter(self.history.is_new, self._candidates()), None)
        if values is None:
            self.notify(f"The search ends after {number} points: any other trains what they do.")
            self.left = 0
        if values is None or self._dry:
            return False
        self.history.add(values)
        self.drawn += 1
        return True

    def _candidates(self) -> Iterator[Point]:
        streams = Streams(self.plan.settings.seed, 0)
        history, sampler = self.history, "random" if self._dry else self.search.sampler
        drawn = suggestions(history.study, history.distributions, sampler, streams)
        yield from map(history.space.rounded, drawn)
        yield from history.space.lattice()

    def _start(self, point: FrozenTrial) -> list[Trial]:
        asked = self.history.study.ask()  # the first that waits, which is this point
        trials = self._planned(
            point, range(1 if self.history.space.rungs else self.search.replicates)
        )
        self._open[trials[0].arm.name] = _OpenPoint(
            point, asked, set(point.intermediate_values), list(trials)
        )
        if "last_step" in point.user_attrs:  # pruned in another form, or just before a kill
            self._restore(trials[0], point, "pruned")
            self.record(trials[0])
        return trials

    def _recall(self, point: FrozenTrial) -> list[Trial]:
        """A point that ended in an earlier run. The store answers for its finished trials."""
        if point.state == TrialState.COMPLETE:
            return self._planned(point, range(self.search.replicates))
        trials = self._planned(point, range(point.user_attrs["replicates"]))
        for trial in trials:
            if point.state == TrialState.PRUNED:
                self._restore(trial, point, "pruned")
            elif not self.history.store.result(trial.keys[-1]):
                self._restore(trial, point, "failed")
        return trials

    def _restore(self, trial: Trial, point: FrozenTrial, status: Status) -> None:
        result, notes = trial.result, point.user_attrs
        result.status, result.error = status, notes.get("error", "")
        rows = _stored_curves(self.history.store, trial)
        result.rows = [row for row in rows if row["step"] <= notes.get("last_step", math.inf)]

    def _planned(self, point: FrozenTrial, replicates: range) -> list[Trial]:
        trials = [self.history.trial(point, replicate) for replicate in replicates]
        self.plan.trials += trials
        return trials

    def _report(self, one: _OpenPoint, trial: Trial, row: Row) -> None:
        step = int(row["step"]) - trial.arm.settings.steps.before("semi")
        curve = curve_of(self.plan.metric)
        score = row.get(f"val/{curve}") if curve else None
        if score is None or step <= 0 or step in one.reported:
            return
        one.reported.add(step)
        one.asked.report(score, step)
        if step in trial.rungs and one.asked.should_prune() and not trial.result.ended:
            one.asked.set_user_attr("last_step", row["step"])

    def _tell(self, one: _OpenPoint) -> None:
        results, metric = [trial.result for trial in one.trials], self.plan.metric
        lost = next((result for result in results if metric not in result.scores), None)
        if lost:
            one.asked.set_user_attr("error", lost.error)
            one.asked.set_user_attr("replicates", len(results))
            state = TrialState.PRUNED if lost.status == "pruned" else TrialState.FAIL
            self.history.study.tell(one.asked, state=state)
        elif len(results) == self.search.replicates:
            self.history.study.tell(one.asked, statistics.fmean(r.scores[metric] for r in results))
        else:
            return
        del self._open[one.trials[0].arm.name]


def _stored_curves(store: PhaseStore, trial: Trial) -> list[Row]:
    """Of a trial that has not finished, as far as its last checkpoint."""
    rows: list[Row] = []
    for key in trial.keys:
        result = store.result(key)
        if result:
            rows += result.rows
            continue
        for _, source, name in store.resume_points(key)[:1]:
            with suppress(DamagedError):
                stored = store.load(source, name)
                if stored:
                    rows += curves_for(key, stored[1]["rows"], stored[1].get("validation", ""))
        break
    return rows
