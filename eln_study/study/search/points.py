"""The points of a search as trials, and those that it takes over from its other forms."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from contextlib import suppress

from optuna.trial import FrozenTrial
from optuna.trial import TrialState as State

from eln_study.errors import InputError
from eln_study.scores import Row
from eln_study.study.changes import differences
from eln_study.study.plan import Plan
from eln_study.study.search.memory import Memory
from eln_study.study.search.space import Point
from eln_study.study.trial import Trial
from eln_study.workspace.store import DamagedError, Key, PhaseStore, curves_for


class Points:
    """No two of them train the same thing."""

    def __init__(self, plan: Plan, memory: Memory, store: PhaseStore) -> None:
        self.plan, self.memory, self.store = plan, memory, store
        self.space, self._untuned = memory.space, plan.corners[memory.space.name][0]
        every = self._untuned.arm.settings.log.evaluate_every
        self._measure = [plan.metric, self._untuned.keys[-1].validation, every]
        """What a curve has to share with this search's to be compared with them."""
        self._labels = {_label(point) for point in memory.points}
        self._trainings = {self._training(point.params) for point in memory.points} | {None}

    def trial(self, point: FrozenTrial, replicate: int = 0) -> Trial:
        """Raises `InputError` for values that are each fine but clash."""
        name = ", ".join(filter(None, [self.space.name, f"point {_label(point):03d}"]))
        arm = self.space.arm(name, point.params)
        return self.plan.trial(
            arm, replicate, "search", point.user_attrs.get("from", self.memory.name)
        )

    def is_new(self, values: Point) -> bool:
        """Is the point valid, and does it train something that no other does?"""
        return self._training(values) not in self._trainings

    def offer(self, values: Point) -> bool:
        """Let the point wait for its turn, if it is new."""
        if (training := self._training(values)) in self._trainings:
            return False
        self._trainings.add(training)
        self.memory.add(values, {"label": self._claim(None), "measure": self._measure}, {})
        return True

    def take_over(self, notify: Callable[[str], None]) -> None:
        """Add the known points of the search's other forms that fit this one."""
        assert self.plan.study.search is not None
        pruning = self.plan.study.search.pruner == "asha"
        recorded = {trial.keys[-1] for record in self.plan.earlier for trial in record.trials}
        is_new, kept, outside, other = not self.memory.points, 0, set(), set()
        for name, past in self.memory.elsewhere():
            if (values := self.space.fitted(past.params)) is None:
                outside.add(str(sorted(past.params.items())))
            elif (key := self._training(values)) is None or key in self._trainings:
                continue
            elif str(key) in recorded or self.store.trained(key):
                kept += 1
                self._trainings.add(key)
                notes = {"from": name} | past.user_attrs | {"label": self._claim(_label(past))}
                # Any other waits, and is answered by the store, rescored or resumed at its turn.
                pruned = pruning and past.state == State.PRUNED
                curve = past.intermediate_values if pruned and self._comparable(past) else {}
                notes["measure"] = self._measure
                self.memory.add(values, notes, curve, State.PRUNED if pruned else State.WAITING)
            elif past.state.is_finished():
                other.add(key)
        if kept or (is_new and (outside or other)):
            text = f"The search has changed. {kept} known point(s) still fit, and are kept."
            if outside:
                text += f" {len(outside)} lie outside its space now."
            if other and (earlier := self.plan.earlier):
                causes = differences(self._untuned, "semi", earlier[0], None, None)
                text += f" {len(other)} were trained differently. Changed: {causes}"
            notify(text)

    def outdated(self) -> set[int]:
        """The ended points whose value in Optuna is not what the store gives now."""
        numbers = set()
        for point in self.memory.points:
            if point.state in (State.COMPLETE, State.FAIL):
                with suppress(InputError, KeyError):  # its values clash, so it has no trials
                    if self._stored_value(point) != point.value:
                        numbers.add(point.number)
        return numbers

    def curve(self, trial: Trial) -> list[Row]:
        """As far as the store has it."""
        rows: list[Row] = []
        for key in trial.keys:
            if result := self.store.result(key):
                rows += result.rows
                continue
            for _, source, name in self.store.resume_points(key)[:1]:
                with suppress(DamagedError):
                    if stored := self.store.load(source, name):
                        rows += curves_for(key, stored[1]["rows"], stored[1].get("validation", ""))
            break
        return rows

    def _stored_value(self, point: FrozenTrial) -> float | None:
        assert self.plan.study.search is not None
        scores = []
        for replicate in range(self.plan.study.search.replicates):
            result = self.store.trial_result(self.trial(point, replicate).keys)
            if result is None or self.plan.metric not in result.scores:
                return None
            scores.append(result.scores[self.plan.metric])
        return statistics.fmean(scores)

    def _comparable(self, past: FrozenTrial) -> bool:
        return bool(past.user_attrs.get("measure") == self._measure)

    def _training(self, values: Point) -> Key | None:
        try:
            return self.plan.trial(self.space.arm("", values), 0).keys[-1]
        except (InputError, KeyError):
            return None

    def _claim(self, label: int | None) -> int:
        """A point keeps its number in every form of the search, and with it its MLflow runs."""
        if label is None or label in self._labels:
            label = max(self._labels, default=-1) + 1
        self._labels.add(label)
        return label


def _label(point: FrozenTrial) -> int:
    return int(point.user_attrs.get("label", point.number))
