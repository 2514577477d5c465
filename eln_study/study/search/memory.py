"""The Optuna study in the workspace, which is a search's only memory."""

from __future__ import annotations

import re
import uuid
from collections.abc import Collection, Iterator
from typing import Any

import optuna
from optuna import distributions as d
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, create_trial
from optuna.trial import TrialState as State

from eln_study.config.seeds import digest
from eln_study.study.keys import unless_default
from eln_study.study.plan import Plan
from eln_study.study.search.asha import Curve
from eln_study.study.search.space import Point, Space
from eln_study.workspace.workspace import Workspace, sqlite_uri

optuna.logging.set_verbosity(optuna.logging.ERROR)
_OF_ITS_END = ("error", "last_step", "replicates")


class Memory:
    """Optuna fixes a study's space, so each form of a search has a study of its own.

    Its name is `STUDY-FORM`, or for a tuned arm `STUDY-ARMFORM`, with 8 hex digits for each part.
    """

    def __init__(
        self, plan: Plan, space: Space, stored: BaseStorage, *, scratch: bool = False
    ) -> None:
        """With `scratch`, it works on a copy and leaves what is stored alone."""
        self.space = space
        self._stored, names = stored, optuna.get_all_study_names(stored)
        written, ordered = _name(plan, space, ordered=False), _name(plan, space, ordered=True)
        self.name = written if written in names else ordered
        family = re.compile(rf"{re.escape(self.name[:-8])}[0-9a-f]{{8}}")
        self._relatives = [name for name in names if name != self.name and family.fullmatch(name)]
        self._storage = optuna.storages.InMemoryStorage() if scratch else stored
        self.study = self._create(self.name)
        if scratch and self.name in names:
            self.study.add_trials(self._trials_of(self.name))
        self.study.sampler = optuna.samplers.RandomSampler()  # points arrive with their values
        self.shapes = {key: _shape(space, key) for key in space.specs}
        self.suspend()

    @classmethod
    def open(cls, plan: Plan, workspace: Workspace) -> list[Memory]:
        """One for each of the plan's spaces."""
        with workspace.setting_up():
            stored = _database(workspace)
            return [cls(plan, space, stored) for space in plan.spaces.values()]

    @classmethod
    def copy(cls, plan: Plan, workspace: Workspace) -> list[Memory]:
        there = (workspace.root / "optuna.db").is_file()
        stored = _database(workspace) if there else optuna.storages.InMemoryStorage()
        return [cls(plan, space, stored, scratch=True) for space in plan.spaces.values()]

    @property
    def points(self) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False)

    def elsewhere(self) -> Iterator[tuple[str, FrozenTrial]]:
        """The points of the search's other forms, the latest form first, with that form's name."""
        return ((n, point) for n in reversed(self._relatives) for point in self._trials_of(n))

    def suspend(self) -> None:
        """Unfinished points wait, with their values, for the next run to take them up."""
        for point in self.study.get_trials(deepcopy=False, states=[State.RUNNING]):
            self._storage.set_trial_state_values(self._id(point.number), State.WAITING)

    def reopen(self, numbers: Collection[int]) -> None:
        """Make ended points wait again, without their scores.

        Optuna cannot change an ended trial, so the study is written anew. Until it is whole, a
        backup stands as another form of the search, whose points the next run would take over.
        """
        points = [_waiting(point) if point.number in numbers else point for point in self.points]
        backup, sampler = f"{self.name[:-8]}{uuid.uuid4().hex[:8]}", self.study.sampler
        self._create(backup).add_trials(points)
        optuna.delete_study(study_name=self.name, storage=self._storage)
        self.study = self._create(self.name)
        self.study.add_trials(points)
        self.study.sampler = sampler
        optuna.delete_study(study_name=backup, storage=self._storage)

    def add(
        self, point: Point, notes: dict[str, Any], curve: Curve, state: State = State.WAITING
    ) -> None:
        self.study.add_trial(
            create_trial(
                state=state,
                params=point,
                distributions=self.shapes,
                user_attrs=notes,
                intermediate_values=curve,
            )
        )

    def start(self, number: int) -> None:
        self._storage.set_trial_state_values(self._id(number), State.RUNNING)

    def report(self, number: int, count: int, score: float) -> None:
        self._storage.set_trial_intermediate_value(self._id(number), count, score)

    def complete(self, number: int, score: float) -> None:
        self.study.tell(number, score)

    def give_up(self, number: int, state: State, **notes: Any) -> None:
        for name, value in notes.items():
            self._storage.set_trial_user_attr(self._id(number), name, value)
        self.study.tell(number, state=state)

    def _create(self, name: str) -> optuna.Study:
        return optuna.create_study(
            storage=self._storage, study_name=name, direction="maximize", load_if_exists=True
        )

    def _id(self, number: int) -> int:
        study = self._storage.get_study_id_from_name(self.name)
        return self._storage.get_trial_id_from_study_id_trial_number(study, number)

    def _trials_of(self, name: str) -> list[FrozenTrial]:
        return self._stored.get_all_trials(self._stored.get_study_id_from_name(name))


def _waiting(point: FrozenTrial) -> FrozenTrial:
    notes = {name: value for name, value in point.user_attrs.items() if name not in _OF_ITS_END}
    return create_trial(
        state=State.WAITING,
        params=point.params,
        distributions=point.distributions,
        user_attrs=notes,
    )


def _database(workspace: Workspace) -> BaseStorage:
    uri, patience = sqlite_uri(workspace.root / "optuna.db"), {"connect_args": {"timeout": 60}}
    return optuna.storages.get_storage(optuna.storages.RDBStorage(uri, patience))


def _name(plan: Plan, space: Space, *, ordered: bool) -> str:
    """Changes with all that makes points' scores incomparable, and with the space.

    The first release went by the order in which the space was written.
    """
    search = plan.study.search
    assert search is not None
    untuned, *corners = plan.corners[space.name]
    corners = sorted(corners, key=lambda trial: trial.arm.name) if ordered else corners
    setting = [trial.id for trial in (untuned, *corners)]
    judged = unless_default([plan.metric, search.replicates], ["miou", 1])
    version = digest(setting, space.specs, search.sampler, search.pruner == "asha", *judged)
    arm = digest(space.name)[:8] if space.name else ""
    return f"{plan.study.name}-{arm}{version[:8]}"


def _shape(space: Space, key: str) -> d.BaseDistribution:
    spec = space.specs[key]
    if "values" in spec:
        return d.CategoricalDistribution(list(space.choices(key)))
    if space.is_whole(key):
        return d.IntDistribution(spec["min"], spec["max"], spec["log"], spec.get("step", 1))
    return d.FloatDistribution(spec["min"], spec["max"], spec["log"], spec.get("step"))
