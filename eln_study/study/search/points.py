"""The points of a search as trials: from Optuna's values to arms, and back from its history."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from optuna.trial import FrozenTrial
from optuna.trial import TrialState as OptunaState

from eln_study.config.arms import Arm, make_arm
from eln_study.config.document import Node, from_python
from eln_study.config.seeds import digest
from eln_study.config.study_file import Range
from eln_study.errors import InputError
from eln_study.study.planning.plan import Plan, Trial
from eln_study.study.running.dispatch import Row, TrialState
from eln_study.workspace.store import DamagedError, PhaseStore


class Points:
    def __init__(self, plan: Plan, store: PhaseStore) -> None:
        self.plan, self.store = plan, store
        search = plan.study.search
        assert search is not None
        setting = [trial.id for trial in plan.probes if trial.replicate == 0]
        version = digest(setting, plan.space(), search.sampler, search.pruner == "asha")
        self.name = f"{plan.study.name}-{version[:8]}"
        """Changes with all that would make earlier points incomparable, but not with `trials`."""

    def choices(self, key: str) -> dict[Any, Node]:
        """A setting's listed values. Optuna stores only scalars, so a list stands there as text."""
        nodes, values = self.plan.study.space[key], self.plan.space()[key]["values"]
        assert not isinstance(nodes, Range)
        names = [str(value) if isinstance(value, list | dict) else value for value in values]
        return dict(zip(names, nodes, strict=True))

    def state(self, number: int, values: dict[str, Any]) -> TrialState:
        return self.planned(self.plan.trial(self._arm(number, values), 0, "search", self.name))

    def planned(self, trial: Trial) -> TrialState:
        self.plan.trials.append(trial)
        return TrialState(trial)

    def confirmation(self, ended: Sequence[FrozenTrial]) -> list[TrialState]:
        complete = [point for point in ended if point.state == OptunaState.COMPLETE]
        if not complete:
            return []
        best = max(complete, key=lambda point: point.value or 0)
        return [
            self.planned(t) for t in self.plan.confirmation(self._arm(best.number, best.params))
        ]

    def recall(self, ended: Sequence[FrozenTrial]) -> list[TrialState]:
        """The points that ended in earlier runs. A finished one is answered by the store."""
        states = []
        for past in ended:
            try:
                states.append(state := self.state(past.number, past.params))
            except InputError:  # it was skipped then, too
                continue
            if past.state != OptunaState.COMPLETE:
                state.status = "pruned" if past.state == OptunaState.PRUNED else "failed"
                state.error, last = (
                    past.user_attrs.get("error", ""),
                    past.user_attrs.get("last_step", 0),
                )
                state.rows = [row for row in self._curve(state.trial) if row["step"] <= last]
        return states

    def _arm(self, number: int, values: dict[str, Any]) -> Arm:
        own = {}
        for key, spec in self.plan.study.space.items():
            ranged = isinstance(spec, Range)
            own[key] = (
                from_python(values[key], "search") if ranged else self.choices(key)[values[key]]
            )
        return make_arm(f"point {number:03d}", self.plan.base, own)

    def _curve(self, trial: Trial) -> list[Row]:
        rows: list[Row] = []
        for key in trial.keys:
            if result := self.store.result(key):
                rows += result.rows
                continue
            for _, source, name in self.store.resume_points(key)[:1]:
                with suppress(DamagedError):
                    rows += stored[1]["rows"] if (stored := self.store.load(source, name)) else []
            break
        return rows
