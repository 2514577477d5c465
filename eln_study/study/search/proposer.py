"""Optuna searches. The Optuna study in the workspace is the search's only memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import optuna
from optuna.trial import TrialState as OptunaState

from eln_study.config.seeds import Streams
from eln_study.errors import InputError
from eln_study.study.planning.plan import Plan
from eln_study.study.running.dispatch import Row, TrialState
from eln_study.study.search.points import Points
from eln_study.workspace.folder import Workspace, sqlite_uri
from eln_study.workspace.store import PhaseStore

_RANDOM_START = 8
_REDUCTION = 3


def falls_behind(score: float, count: int, others: Iterable[Mapping[int, float]]) -> bool:
    """ASHA: at the 1st, 3rd, 9th... evaluation, only the best third of the scores so far go on.

    Optuna's pruner has the same rule, but judges each rung only once. A driver that was killed
    between that judgement and acting on it would let the point pass.
    """
    if count not in (_REDUCTION**rung for rung in range(count.bit_length())):
        return False
    scores = sorted([score, *(curve[count] for curve in others if count in curve)], reverse=True)
    return score < scores[max(1, len(scores) // _REDUCTION) - 1]


class OptunaSearch:
    """Proposes points on replicate 0, and then the confirmation of the best one."""

    def __init__(
        self, plan: Plan, workspace: Workspace, store: PhaseStore, notify: Callable[[str], None]
    ) -> None:
        assert plan.study.search is not None
        self.plan, self.search, self.notify = plan, plan.study.search, notify
        self.points = Points(plan, store)
        self.name, self.pausing = self.points.name, self.search.pruner == "asha"
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with workspace.setting_up():
            self.storage = optuna.storages.RDBStorage(
                sqlite_uri(workspace.root / "optuna.db"), {"connect_args": {"timeout": 60}}
            )
            self.study = optuna.create_study(
                storage=self.storage,
                study_name=self.name,
                direction="maximize",
                pruner=optuna.pruners.NopPruner(),
                load_if_exists=True,
            )
        self._open: dict[TrialState, optuna.Trial] = {}
        self._confirmed = False
        self.suspend()
        self._history = _ended(self.study, self.search.trials)
        self._asked = len(self._history)

    def suspend(self) -> None:
        """Unfinished points wait, with their values, for the next run to take them up."""
        study_id = self.storage.get_study_id_from_name(self.name)
        for trial in self.study.get_trials(deepcopy=False, states=[OptunaState.RUNNING]):
            trial_id = self.storage.get_trial_id_from_study_id_trial_number(study_id, trial.number)
            self.storage.set_trial_state_values(trial_id, OptunaState.WAITING)

    def propose(self) -> list[TrialState]:
        if self._history:
            history, self._history = self._history, []
            if recalled := self.points.recall(history):
                return recalled
        while self._asked < self.search.trials:
            self._asked += 1
            asked = self.study.ask()
            values = {
                key: self._suggest(asked, key, spec) for key, spec in self.plan.space().items()
            }
            try:
                state = self.points.state(asked.number, values)
            except InputError as error:  # values that are each fine can still clash
                self.notify(f"Point {asked.number} is skipped: {error}")
                self.study.tell(asked, state=OptunaState.FAIL)
                continue
            self._open[state] = asked
            return [state]
        if self._open or self._confirmed:
            return []
        self._confirmed = True
        return self.points.confirmation(_ended(self.study, self.search.trials))

    def should_prune(self, state: TrialState, row: Row) -> bool:
        settings = state.trial.arm.settings
        step = int(row["step"]) - settings.steps.before("semi")
        if state not in self._open or "val/miou" not in row or not 0 < step < settings.steps.semi:
            return False
        asked, count = self._open[state], step // settings.log.evaluate_every
        curves = {t.number: t.intermediate_values for t in self.study.get_trials(deepcopy=False)}
        own = curves.pop(asked.number)
        if count not in own:
            asked.report(row["val/miou"], count)
        if not self.pausing or count < max(own, default=0):  # it passed here before it was resumed
            return False
        return falls_behind(row["val/miou"], count, curves.values())

    def conclude(self, state: TrialState) -> None:
        if state not in self._open:
            return
        if state.status == "finished":
            for row in state.rows:  # a point from the store still sets the bar for later ones
                self.should_prune(state, row)
            self.study.tell(self._open.pop(state), state.scores["miou"])
        else:
            asked = self._open.pop(state)
            asked.set_user_attr("last_step", state.rows[-1]["step"] if state.rows else 0)
            asked.set_user_attr("error", state.error)
            pruned = state.status == "pruned"
            self.study.tell(asked, state=OptunaState.PRUNED if pruned else OptunaState.FAIL)

    def _suggest(self, asked: optuna.Trial, key: str, spec: dict[str, Any]) -> Any:
        # A seed for each point and setting makes a resumed search draw what an unbroken one would.
        seed = Streams(self.plan.settings.seed, 0)("search", asked.number, key) % 2**32
        if self.search.sampler == "random":
            self.study.sampler = optuna.samplers.RandomSampler(seed)
        else:
            self.study.sampler = optuna.samplers.TPESampler(
                seed=seed, n_startup_trials=_RANDOM_START, multivariate=False
            )
        if "values" in spec:
            return asked.suggest_categorical(key, list(self.points.choices(key)))
        if isinstance(spec["min"], int) and isinstance(spec["max"], int):
            return asked.suggest_int(key, spec["min"], spec["max"], log=spec["log"])
        return asked.suggest_float(key, spec["min"], spec["max"], log=spec["log"])


def foresee(
    plan: Plan, workspace: Workspace, store: PhaseStore
) -> tuple[list[TrialState], int, bool]:
    """Read only: the trials known so far, the points to come, and whether the winner is known."""
    assert plan.study.search is not None
    points, database, ended = Points(plan, store), workspace.root / "optuna.db", []
    if database.is_file():
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        if points.name in optuna.get_all_study_names(sqlite_uri(database)):
            study = optuna.load_study(study_name=points.name, storage=sqlite_uri(database))
            ended = _ended(study, plan.study.search.trials)
    states, left = points.recall(ended), plan.study.search.trials - len(ended)
    if not left:
        return states + points.confirmation(ended), 0, True
    defaults = [
        plan.trial(plan.defaults, r + 1, "confirmation") for r in range(plan.study.replicates)
    ]
    return states + [points.planned(trial) for trial in defaults], left, False


def _ended(study: optuna.Study, trials: int) -> list[optuna.trial.FrozenTrial]:
    return [
        one
        for one in study.get_trials(deepcopy=False)
        if one.state.is_finished() and one.number < trials
    ]
