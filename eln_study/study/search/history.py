"""A search's points, as an Optuna study in the workspace."""

from __future__ import annotations

import re
import statistics
import uuid
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import optuna
from optuna import distributions as d
from optuna.exceptions import StorageInternalError
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState, create_trial
from sqlalchemy.exc import DatabaseError

from eln_study.config.seeds import digest
from eln_study.errors import InputError, first_line
from eln_study.study.changes import differences
from eln_study.study.plan import Plan
from eln_study.study.search.space import REDUCTION, Point, Space
from eln_study.study.trial import Trial
from eln_study.workspace.store import Key, PhaseStore
from eln_study.workspace.workspace import Workspace, sqlite_uri

optuna.logging.set_verbosity(optuna.logging.ERROR)


def open_histories(
    plan: Plan, workspace: Workspace, store: PhaseStore, *, dry: bool
) -> list[SearchHistory]:
    """One for each of the plan's spaces."""
    path = workspace.root / "optuna.db"
    with nullcontext() if dry else workspace.setting_up():
        try:
            stored: BaseStorage = optuna.storages.InMemoryStorage()
            if path.is_file() or not dry:
                patience = {"connect_args": {"timeout": 60}}
                stored = optuna.storages.RDBStorage(sqlite_uri(path), patience)
                stored = optuna.storages.get_storage(stored)
            spaces = plan.spaces.values()
            return [SearchHistory(plan, space, store, stored, dry=dry) for space in spaces]
        except (DatabaseError, StorageInternalError) as error:
            raise InputError(
                f"cannot use {path}: {first_line(error.__cause__ or error)}. Restore it, or remove "
                "it. Searches then draw their points anew, and reuse what is stored."
            ) from None


class SearchHistory:
    """No two of its points train the same thing.

    Optuna fixes a study's space, so each form of a search has a study of its own. Its name is
    `STUDY-FORM`, or for a tuned arm `STUDY-ARMFORM`, with 8 hex digits for each part.
    """

    def __init__(
        self, plan: Plan, space: Space, store: PhaseStore, stored: BaseStorage, *, dry: bool
    ) -> None:
        """In a `dry` run, it works on a copy and leaves what is stored alone."""
        self.plan, self.space, self.store = plan, space, store
        self.name = _name(plan, space)
        self.distributions = {key: _distribution(space, key) for key in sorted(space.specs)}
        family = re.compile(rf"{re.escape(self.name[:-8])}[0-9a-f]{{8}}")
        self._other_forms = {
            name: optuna.load_study(study_name=name, storage=stored).trials
            for name in optuna.get_all_study_names(stored)
            if family.fullmatch(name)
        }
        self._labels = {_label(point) for form in self._other_forms.values() for point in form}
        known = self._other_forms.pop(self.name, [])
        self._storage = optuna.storages.InMemoryStorage() if dry else stored
        self.study = self._create(self.name)
        if dry:
            self.study.add_trials(known)
        self._trainings = {self._training(point.params) for point in known} | {None}
        self.suspend()
        self._reopen_outdated()

    @property
    def points(self) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False)

    def trial(self, point: FrozenTrial, replicate: int = 0) -> Trial:
        name = ", ".join(filter(None, [self.space.name, f"point {_label(point):03d}"]))
        arm = self.space.arm(name, point.params)
        trial = self.plan.trial(arm, replicate, "search", point.user_attrs.get("from", self.name))
        if replicate == 0:
            trial.rungs = self.space.rungs
        return trial

    def is_new(self, values: Point) -> bool:
        """Is the point valid, and does it train something that no other does?"""
        return self._training(values) not in self._trainings

    def add(self, values: Point, notes: dict[str, Any] | None = None) -> None:
        """Let a new point wait for `study.ask()`.

        A number means one point in all forms of the search, and so in MLflow.
        """
        notes = notes or {}
        if "label" not in notes or notes["label"] in map(_label, self.points):
            notes["label"] = max(self._labels, default=-1) + 1
        self._labels.add(notes["label"])
        self._trainings.add(self._training(values))
        self.study.add_trial(self._waiting(values, notes))

    def suspend(self) -> None:
        """Unfinished points wait, with their values, for the next run to take them up."""
        study = self._storage.get_study_id_from_name(self.name)
        for point in self.study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            trial = self._storage.get_trial_id_from_study_id_trial_number(study, point.number)
            self._storage.set_trial_state_values(trial, TrialState.WAITING)

    def take_over(self, notify: Callable[[str], None]) -> None:
        """Add the known points of the search's other forms that fit this one, the latest first.

        At its turn, such a point is answered by the store or resumed.
        """
        recorded = {trial.keys[-1] for record in self.plan.earlier for trial in record.trials}
        is_first_run, kept, outside, other = not self.points, 0, set(), set()
        for name, points in reversed(self._other_forms.items()):
            for past in points:
                values = self.space.fitted(past.params)
                key = None if values is None else self._training(values)
                if values is None:
                    outside.add(str(sorted(past.params.items())))
                elif key is None or key in self._trainings:
                    continue
                elif str(key) in recorded or self.store.trained(key):
                    kept += 1
                    notes = {"from": past.user_attrs.get("from", name), "label": _label(past)}
                    pruned = "last_step" in past.user_attrs and past.state != TrialState.FAIL
                    if pruned and self.space.rungs:
                        notes["last_step"] = past.user_attrs["last_step"]
                    self.add(values, notes)
                elif past.state.is_finished():
                    other.add(key)
        if kept or (is_first_run and (outside or other)):
            text = f"{kept} known point(s) still fit the search, and are kept."
            if outside:
                text += f" {len(outside)} lie outside its space now."
            if other and self.plan.earlier:
                untuned = self.plan.corners[self.space.name][0]
                causes = differences(untuned, "semi", self.plan.earlier[0], None, None)
                text += f" {len(other)} were trained differently. Changed: {causes}"
            notify(text)

    def _reopen_outdated(self) -> None:
        """Make the points wait again whose value in Optuna is not what the store gives now.

        Optuna cannot change an ended trial, so the study is written anew. Until it is whole, a
        backup stands as another form of the search, whose points the next run would take over.
        """
        outdated = [
            point.number
            for point in self.points
            if point.state in (TrialState.COMPLETE, TrialState.FAIL)
            and self._stored_value(point) != point.value
        ]
        if not outdated:
            return
        points = list(self.points)
        for number in outdated:
            notes = {"from": points[number].user_attrs.get("from", self.name)}
            notes["label"] = _label(points[number])
            points[number] = self._waiting(points[number].params, notes)
        backup = f"{self.name[:-8]}{uuid.uuid4().hex[:8]}"
        self._create(backup).add_trials(points)
        optuna.delete_study(study_name=self.name, storage=self._storage)
        self.study = self._create(self.name)
        self.study.add_trials(points)
        optuna.delete_study(study_name=backup, storage=self._storage)

    def _stored_value(self, point: FrozenTrial) -> float | None:
        scores = []
        for replicate in range(self.plan.first_replicate):
            result = self.store.trial_result(self.trial(point, replicate).keys)
            if result is None or self.plan.metric not in result.scores:
                return None
            scores.append(result.scores[self.plan.metric])
        return statistics.fmean(scores)

    def _training(self, values: Point) -> Key | None:
        """`None` for values that are each fine, but clash."""
        try:
            return self.plan.trial(self.space.arm("", values), 0).keys[-1]
        except InputError:
            return None

    def _waiting(self, values: Point, notes: dict[str, Any]) -> FrozenTrial:
        return create_trial(
            state=TrialState.WAITING,
            params=values,
            distributions=self.distributions,
            user_attrs=notes,
        )

    def _create(self, name: str) -> optuna.Study:
        rungs = self.space.rungs
        return optuna.create_study(
            storage=self._storage,
            study_name=name,
            direction=self.plan.goal,
            sampler=optuna.samplers.RandomSampler(),  # unused: points arrive with their values
            pruner=optuna.pruners.SuccessiveHalvingPruner(rungs[0], REDUCTION) if rungs else None,
            load_if_exists=True,
        )


def _label(point: FrozenTrial) -> int:
    return int(point.user_attrs.get("label", point.number))


def _name(plan: Plan, space: Space) -> str:
    """Changes with all that makes points' scores incomparable, and with the space."""
    untuned, *corners = plan.corners[space.name]
    setting = [untuned.id, *sorted(trial.id for trial in corners)]
    form = digest(setting, space.specs, space.rungs, plan.metric, plan.goal, plan.first_replicate)
    arm = digest(space.name)[:8] if space.name else ""
    return f"{plan.study.name}-{arm}{form[:8]}"


def _distribution(space: Space, key: str) -> d.BaseDistribution:
    spec = space.specs[key]
    if "values" in spec:
        return d.CategoricalDistribution(list(space.choices(key)))
    if space.is_whole(key):
        return d.IntDistribution(spec["min"], spec["max"], spec["log"], spec.get("step", 1))
    stepped = d.FloatDistribution(spec["min"], spec["max"], spec["log"], spec.get("step"))
    # Optuna cuts the range short where a step such as 1/3 has no exact decimals.
    return stepped if stepped.high == spec["max"] else d.FloatDistribution(spec["min"], spec["max"])
