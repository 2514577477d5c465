"""The plan of a study: every trial with its data and phase keys, all checked before training."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

from eln_study.config.arms import Arm, arms_to_tune, expand, further_pairs, make_arm, selected
from eln_study.config.overrides import Overrides, layer, located
from eln_study.config.seeds import Streams, digest
from eln_study.config.settings import Settings
from eln_study.config.study_file import StudyFile
from eln_study.data.catalog import Catalog, Subset
from eln_study.data.ingest.open_data import open_data
from eln_study.data.ingest.scan import OnScan
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError
from eln_study.plugins.loader import load_plugins
from eln_study.plugins.snapshot import FileSnapshot
from eln_study.study.checks import (
    advice,
    background_notice,
    check_metric,
    incomparable_notice,
    incomparable_pairs,
)
from eln_study.study.code_version import Code
from eln_study.study.hardware import of_encoding, wants_cpu
from eln_study.study.keys import Determinants, Images, phase_inputs
from eln_study.study.planning.record import record
from eln_study.study.planning.site import Site
from eln_study.study.search.space import Space
from eln_study.study.trial import Trial
from eln_study.workspace.records import PlanRecord, Role, compared_pairs

_SUBSET_CHOICE = {"labeled"}
_SCALING = {"size", "resize", "crop"}


class Plan:
    """Starts with the trials that are sure to run. A search or a sequential study adds more."""

    def __init__(
        self,
        study: StudyFile,
        given: Overrides,
        on_scan: OnScan | None = None,
        site: Site | None = None,
        beside: Plan | None = None,
    ) -> None:
        """A plan that runs `beside` another has its code, and checks no data set again."""
        self.study, self._on_scan, self.site = study, on_scan, site or Site()
        self.code: Code = beside.code if beside else Code.read()
        self._pinned: FileSnapshot = beside._pinned if beside else FileSnapshot()
        self.base = layer(study.recipe.overrides, study.overrides, given)
        self.metric = study.metric.label()
        self.trials: list[Trial] = []
        self.notices: list[str] = []
        self.also_compare: list[tuple[str, str]] = []
        self.incomparable: list[tuple[str, str]] = []
        """The pairs of arms that are scored against different masks, and so get no verdict."""
        self.first_replicate = study.search.replicates if study.search else 0
        """Of the arms that are compared. A search's points have those before it."""
        self.rule_changes: list[str] = []
        """Those made after scores existed. Known once the run has looked into the store."""
        self.spaces: dict[str, Space] = {}
        """By the arm that is tuned. A search without `arms` has one, with no name."""
        self.corners: dict[str, list[Trial]] = {}
        """For each space: the arm as it is, and then with each listed value and end of a range."""
        self.probes: list[Trial] = []
        self._choose_arms()
        self._count_replicates()
        if study.search:
            for arm in self.arms:
                self._add_space(arm)
            if not self.spaces:
                raise InputError(f"{study.place}: none of the arms that run has a setting to tune.")
        else:
            self.trials = [self.trial(arm, r) for arm in self.arms for r in range(self.fewest)]
            self.probes = list(self.trials)
            self._notice_twins()
        if pairs := compared_pairs(self.arms, self.also_compare):
            self.incomparable = incomparable_pairs(pairs, self.probes, self.metric)
        if self.incomparable:
            self._notice(incomparable_notice(self.incomparable))
        self.settings: Settings = self.probes[0].arm.settings
        pruning = study.search is not None and study.search.pruner == "asha"
        check_metric(study.metric, self.probes, pruning=pruning)
        if study.search and self.metric.startswith("test_"):
            self._notice("The search tunes on the test split, whose scores are then no fair test.")
        if study.most_replicates and study.margin is None:
            self._notice("Without a margin no gap can be `same`, so a tie uses the whole budget.")
        for key in given:
            if any(key in trial.arm.params for trial in self.probes):
                self._notice(f"The study varies {key} itself; its values win over --set {key}.")

    @property
    def catalogs(self) -> dict[str, Catalog]:
        return {trial.basis.data: trial.catalog for trial in self.probes}

    @property
    def looks(self) -> tuple[int, int] | None:
        return (self.fewest, self.most) if self.study.most_replicates else None

    def trial(self, arm: Arm, replicate: int, role: Role = "grid", scope: str = "") -> Trial:
        settings = arm.settings
        with located(arm.overrides):
            name, catalog, subset = self._data(settings, replicate)
            _check_unlabeled(settings, catalog, subset)
            images = self._once(f"images {name} {id(subset)}", Images.of, catalog, subset)
            plugins, traits, notices = load_plugins(
                settings, arm.overrides, catalog.classes, self._pinned
            )
            precision = self._precision(settings)
            settled = {"precision": precision}
            if settings.cache.enabled:
                settled["cache.precision"] = of_encoding(settings, precision)
            read, weights = phase_inputs(settings, settled, traits, plugins, self._pinned)
            basis = Determinants(
                code=self.code.version,
                settings=settings,
                precision=precision,
                replicate=replicate,
                data=name,
                catalog=catalog,
                subset=subset,
                images=images,
                traits=traits,
                read=read,
            )
            adoption = self.site.adoption
            keys = adoption.locate(basis, self.metric) if adoption else basis.keys
        trial = Trial(arm, role, basis, keys, plugins, weights, scope, adoption)
        for notice in (*catalog.notices, *subset.notices, *notices, *advice(trial)):
            self._notice(notice)
        if guess := background_notice(self.metric, trial):
            self._notice(guess)
        return trial

    def record(self) -> PlanRecord:
        return record(
            self.study,
            self.trials,
            self.probes,
            spaces={name: space.specs for name, space in self.spaces.items()},
            looks=self.looks,
            also_compare=self.also_compare,
            notices=self.notices,
            rule_changes=self.rule_changes,
        )

    def confirmation(self, winners: dict[str, Arm]) -> list[Arm]:
        """The arms that end a search: each one's winner, or else the defaults and the winner."""
        if self.study.arms:
            return [
                replace(winners.get(arm.name, arm), name=arm.name, versus=arm.versus)
                for arm in self.arms
            ]
        flat, best = self.arms[0].settings.flat(), winners[""]
        defaults = replace(self.arms[0], params={key: flat.get(key) for key in best.params})
        return [defaults, replace(best, name="best", versus=defaults.name)]

    def _choose_arms(self) -> None:
        study = self.study
        if study.search and not study.arms:
            for node in study.only:
                raise node.error(f"the search '{study.name}' has no arms to choose from.")
            self.arms = [make_arm("defaults", self.base, {})]
            return
        every = (arms_to_tune if study.search else expand)(study, self.base)
        if len(chosen := selected(study, every)) < len(every):
            self._notice(
                f"Only {len(chosen)} of {len(every)} arms run, and are judged as a study of their "
                "own. The same command without --arm adds the rest, and judges all anew."
            )
        self.arms = self._runnable(chosen)
        names = {arm.name for arm in self.arms}
        self.also_compare = [p for p in further_pairs(study, every) if names.issuperset(p)]

    def _add_space(self, arm: Arm) -> None:
        space = Space(self.study, arm.group, self.base, self._notice)
        untuned = [self.trial(arm, r) for r in range(self.first_replicate + self.fewest)]
        corners = [self.trial(corner, 0) for corner in space.corners()]
        self.probes += untuned + corners
        if not space.specs:
            self._notice(f"The arm '{arm.name}' has no space, so it is compared untuned.")
            return
        self.spaces[space.name], self.corners[space.name] = space, [untuned[0], *corners]
        settings = f"the settings of '{space.name}'" if space.name else "these settings"
        for key in space.unread(lambda point: self.trial(point, 0).keys):
            self._notice(f"The search varies {key}, which has no effect with {settings}.")

    def _count_replicates(self) -> None:
        """Check each replicate that may be needed. A folder of subset lists may hold fewer."""
        self.fewest = self.most = self.study.replicates
        if not self.study.most_replicates:
            return
        for count in range(self.study.most_replicates):
            try:
                for arm in self.arms:
                    with located(arm.overrides):
                        self._data(arm.settings, self.first_replicate + count)
            except InputError:
                if count < 2:
                    raise
                self._notice(
                    f"data.labeled_list has subsets for {count} replicates, so no more run."
                )
                break
            self.most = count + 1
        self.fewest = min(self.fewest, self.most)

    def _precision(self, settings: Settings) -> str:
        if settings.precision != "auto":
            return settings.precision
        if wants_cpu(settings):
            return "float32"
        return str(self._once(f"precision {self.study.name}", self.site.auto_precision, settings))

    def _runnable(self, arms: list[Arm]) -> list[Arm]:
        """Leave out oracles that have no masks to read, unless the study depends on them."""
        needed = {arm.versus for arm in arms}
        runnable = []
        for arm in arms:
            if arm.settings.filter == "oracle" and arm.name not in needed:
                with located(arm.overrides):
                    _, catalog, subset = self._data(arm.settings, 0)
                if _lacks_hidden_masks(catalog, subset):
                    self._notice(
                        f"The arm '{arm.name}' is left out: the oracle reads the masks of the "
                        "unlabelled images, and some have none."
                    )
                    continue
            runnable.append(arm)
        return runnable or arms

    def _data(self, settings: Settings, replicate: int) -> tuple[str, Catalog, Subset]:
        data, streams = settings.data, Streams(settings.seed, replicate)
        name = digest(settings.seed, data.model_dump(exclude=_SUBSET_CHOICE | _SCALING))
        catalog = self._once(name, open_data, settings, self._on_scan)
        choice = digest(name, data.model_dump(include=_SUBSET_CHOICE), replicate)
        return name, catalog, self._once(choice, choose_subset, catalog, data, streams)

    def _once(self, name: str, make: Any, *arguments: Any) -> Any:
        return self._pinned.once(name, lambda: make(*arguments))

    def _notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)

    def _notice_twins(self) -> None:
        twins = defaultdict(list)
        for trial in self.trials:
            if trial.replicate == 0:
                twins[trial.keys].append(f"'{trial.arm.name}'")
        for names in [names for names in twins.values() if len(names) > 1][:5]:
            shown = ", ".join(names[:4]) + (", ..." if len(names) > 4 else "")
            self._notice(
                f"The arms {shown} differ only where it has no effect, so they train once."
            )


def _lacks_hidden_masks(catalog: Catalog, subset: Subset) -> bool:
    return any(position >= len(catalog.train) for position in subset.unlabeled)


def _check_unlabeled(settings: Settings, catalog: Catalog, subset: Subset) -> None:
    if settings.supervised:
        return
    if not subset.unlabeled:
        raise InputError(
            "self-training needs unlabelled images, but every image is labelled. "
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
