"""The plan of a study: every trial with its data and phase keys, all checked before training."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from eln_study.config.arms import Arm, expand, further_pairs, make_arm
from eln_study.config.overrides import Overrides, layer, located
from eln_study.config.seeds import Streams, digest
from eln_study.config.settings import FILTERS, Phase, Settings
from eln_study.config.study_file import Range, StudyFile
from eln_study.data.catalog import Catalog, Subset
from eln_study.data.checks import open_data
from eln_study.data.scan import OnScan
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError
from eln_study.study.planning import keys
from eln_study.study.planning.own_filter import OwnFilter, load_own_filter
from eln_study.workspace.records import ArmRecord, DataRecord, PlanRecord, Role, TrialRecord
from eln_study.workspace.store import Key

_SUBSET_CHOICE = {"labeled", "labeled_list", "unlabeled_list"}
_SCALING = {"size", "resize", "crop"}


@dataclass(frozen=True, eq=False)
class Trial:
    arm: Arm
    replicate: int
    role: Role
    catalog: Catalog
    subset: Subset
    own: OwnFilter | None
    keys: tuple[Key, ...]
    scope: str = ""
    """Tells apart the points of two searches that happen to agree."""

    @property
    def name(self) -> str:
        return f"{self.arm.name} / r{self.replicate}"

    @cached_property
    def id(self) -> str:
        return digest(self.name, self.scope, self.keys, keys.stated_settings(self.arm.settings))

    def step_cost(self, phase: Phase) -> float:
        """Roughly, in pretraining steps. It orders the trials and scales the time left."""
        settings, cost = self.arm.settings, 1.0
        if phase != "pretrain" and not settings.supervised:
            if self.own.learns if self.own else settings.filter in ("eln", "secn"):
                cost += 0.8 + 0.7 * settings.eln.aux_decoders
            if phase == "semi":
                cost += 0.6 + 1.3 * (1 + settings.released.clean_view)
        return cost


class Plan:
    """A grid's trials are all there from the start. A search adds its own as it goes."""

    def __init__(self, study: StudyFile, given: Overrides, on_scan: OnScan | None = None) -> None:
        self.study, self._on_scan = study, on_scan
        self.base = layer(study.recipe.overrides, study.overrides, given)
        self.trials: list[Trial] = []
        self.notices: list[str] = []
        self._cache: dict[str, Any] = {}
        self.also_compare: list[tuple[str, str]] = []
        if study.search:
            self.defaults = make_arm("defaults", self.base, {})
            self.probes = [self.trial(self.defaults, r) for r in range(study.replicates + 1)]
            self.probes += [self.trial(arm, 0) for arm in self._corners()]
        else:
            every = expand(study, self.base)
            arms = self._runnable(every)
            names = {arm.name for arm in arms}
            self.also_compare = [p for p in further_pairs(study, every) if names.issuperset(p)]
            self.trials = [self.trial(arm, r) for arm in arms for r in range(study.replicates)]
            self.probes = list(self.trials)
            self._notice_twins()
        self.settings: Settings = self.probes[0].arm.settings
        for key in given:
            if any(key in trial.arm.params for trial in self.probes):
                self._notice(f"The study varies {key} itself; its values win over --set {key}.")

    @property
    def catalogs(self) -> dict[str, Catalog]:
        return {trial.catalog.fingerprint: trial.catalog for trial in self.probes}

    def trial(self, arm: Arm, replicate: int, role: Role = "grid", scope: str = "") -> Trial:
        settings = arm.settings
        with located(arm.overrides):
            catalog, subset = self._data(settings, replicate)
            _check_unlabeled(settings, catalog, subset)
            own = None
            if settings.filter not in FILTERS:
                folders = [arm.overrides["filter"].folder, Path.cwd()]
                name = digest(settings.filter, settings.filter_options)
                own = self._once(name, load_own_filter, settings, catalog.classes, folders)
            phase_keys = keys.phase_keys(settings, replicate, catalog, subset, own)
        for notice in (*catalog.notices, *subset.notices):
            self._notice(notice)
        return Trial(arm, replicate, role, catalog, subset, own, phase_keys, scope)

    def record(self) -> PlanRecord:
        study, catalog, flat = self.study, self.probes[0].catalog, self.settings.flat()
        trials = list(self.trials)
        arms = {t.arm.name: (t.arm, t.role, t.catalog.class_names) for t in trials}
        search = study.search.model_dump() | {"space": self.space()} if study.search else None
        shape = [(trial.id, trial.arm.versus) for trial in self.probes]
        return PlanRecord(
            study=study.name,
            revision=digest(shape, search)[:10],
            description=study.description,
            recipe=study.recipe.name,
            code=keys.code_version(),
            data=DataRecord(
                name=catalog.name,
                fingerprint=catalog.fingerprint,
                generated=any(c.generated for c in self.catalogs.values()),
                class_names=list(catalog.class_names),
            ),
            settings=flat,
            search=search,
            metric=study.metric.label(),
            margin=study.margin,
            looks=(study.replicates, study.most_replicates) if study.most_replicates else None,
            also_compare=self.also_compare,
            notices=self.notices,
            arms=[
                ArmRecord(
                    name=arm.name,
                    params=arm.params,
                    settings={k: v for k, v in arm.settings.flat().items() if flat.get(k) != v},
                    group=arm.group,
                    point=arm.point,
                    versus=arm.versus,
                    role=role,
                    class_names=None if names == catalog.class_names else list(names),
                )
                for arm, role, names in arms.values()
            ],
            trials=[
                TrialRecord(
                    id=t.id, arm=t.arm.name, replicate=t.replicate, keys=list(map(str, t.keys))
                )
                for t in trials
            ],
        )

    def space(self) -> dict[str, dict[str, Any]]:
        """A search's space in checked values: `values`, or `min`, `max` and `log`."""

        def describe() -> dict[str, dict[str, Any]]:
            space: dict[str, dict[str, Any]] = {}
            for key, spec in self.study.space.items():
                nodes = [spec.low, spec.high] if isinstance(spec, Range) else spec
                values = [make_arm("", self.base, {key: node}).params[key] for node in nodes]
                if len(set(map(digest, values))) < len(values):
                    raise nodes[0].error(f"{key} lists a value twice.")
                if not isinstance(spec, Range):
                    space[key] = {"values": values}
                elif isinstance(values[0], int | float):
                    space[key] = {"min": values[0], "max": values[1], "log": spec.log}
                    if key.startswith("filter_options.") and {*map(type, values)} == {int}:
                        self._notice(f"{key} takes whole numbers only. For any number, write 1.0.")
                else:
                    raise spec.low.error(f"{key} is not one number, so it needs a list of values.")
            return space

        return dict(self._once("space", describe))

    def _corners(self) -> list[Arm]:
        """Each listed value and each end of a range, tried on its own before the search starts."""
        arms = []
        for key, spec in self.study.space.items():
            nodes = [spec.low, spec.high] if isinstance(spec, Range) else spec
            if key == "seed" or keys.chooses_data(key):
                raise nodes[0].error(f"a search over {key} would pick luck or data. Use a grid.")
            arms += [make_arm(key, self.base, {key: node}) for node in nodes]
        self.space()
        return arms

    def _runnable(self, arms: list[Arm]) -> list[Arm]:
        """Leave out oracles that have no masks to read, unless the study depends on them."""
        needed = {arm.versus for arm in arms}
        runnable = []
        for arm in arms:
            if arm.settings.filter == "oracle" and arm.name not in needed:
                with located(arm.overrides):
                    catalog, subset = self._data(arm.settings, 0)
                if _lacks_hidden_masks(catalog, subset):
                    self._notice(
                        f"The arm '{arm.name}' is left out: the oracle reads the masks of the "
                        "unlabelled images, and some have none."
                    )
                    continue
            runnable.append(arm)
        return runnable or arms

    def _data(self, settings: Settings, replicate: int) -> tuple[Catalog, Subset]:
        data, streams = settings.data, Streams(settings.seed, replicate)
        name = digest(settings.seed, data.model_dump(exclude=_SUBSET_CHOICE | _SCALING))
        catalog = self._once(name, open_data, settings, self._on_scan)
        name = digest(name, data.model_dump(include=_SUBSET_CHOICE), replicate)
        return catalog, self._once(name, choose_subset, catalog, data, streams)

    def _once(self, name: str, make: Any, *arguments: Any) -> Any:
        if name not in self._cache:
            self._cache[name] = make(*arguments)
        return self._cache[name]

    def _notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)

    def _notice_twins(self) -> None:
        twins = defaultdict(list)
        for trial in self.trials:
            if trial.replicate == 0:
                twins[trial.keys].append(f"'{trial.arm.name}'")
        for names in [names for names in twins.values() if len(names) > 1][:5]:
            shown = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
            self._notice(
                f"The arms {shown} differ only where it has no effect, so they train once."
            )

    def confirmation(self, best: Arm) -> list[Trial]:
        """The winner and the defaults, on replicates that the search has not seen."""
        flat = self.defaults.settings.flat()
        defaults = replace(self.defaults, params={key: flat.get(key) for key in best.params})
        arms = (defaults, replace(best, name="best", versus=defaults.name))
        replicates = range(1, self.study.replicates + 1)
        return [self.trial(arm, r, "confirmation") for arm in arms for r in replicates]


def _lacks_hidden_masks(catalog: Catalog, subset: Subset) -> bool:
    return any(position >= len(catalog.train) for position in subset.unlabeled)


def _check_unlabeled(settings: Settings, catalog: Catalog, subset: Subset) -> None:
    if settings.supervised:
        return
    if not subset.unlabeled:
        raise InputError(
            f"the filter '{settings.filter}' needs unlabelled images, but every image is labelled. "
            "Lower data.labeled, add images/unlabeled, or use the filter 'supervised'.",
            "data.labeled",
            "data.labeled_list",
        )
    if settings.filter == "oracle" and _lacks_hidden_masks(catalog, subset):
        raise InputError(
            "the oracle reads the masks of the unlabelled images, and some have none. Remove that "
            "arm, or leave those images out with data.unlabeled_list.",
            "filter",
        )
