"""The plan of a study: every trial with its data and phase keys, all checked before training."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from eln_study.config.arms import Arm, arms_to_tune, expand, further_pairs, selected
from eln_study.config.overrides import Overrides, flatten, layer, located, parse_assignments
from eln_study.config.recipe import find_study
from eln_study.config.seeds import digest
from eln_study.config.settings import Settings
from eln_study.config.study_file import StudyFile, read_study
from eln_study.config.yaml_file import from_python
from eln_study.data.catalog import Catalog
from eln_study.data.ingest.scan import OnScan
from eln_study.data.subsets import unseen_classes
from eln_study.errors import InputError
from eln_study.scores import curve_of, goal_of, has_goal
from eln_study.study import hardware
from eln_study.study.checks import (
    advice,
    background_notice,
    check_metric,
    incomparable_notice,
    incomparable_pairs,
    truth_of,
)
from eln_study.study.keys import unless_default
from eln_study.study.options import RunOptions
from eln_study.study.search.space import Space
from eln_study.study.trial import Trial, TrialBuilder, lacks_hidden_masks
from eln_study.study.tune import cluster
from eln_study.workspace.records import ArmRecord, DataRecord, PlanRecord, Role, compared_pairs


class Plan:
    """Starts with the trials that are sure to run. A search or a sequential study adds more."""

    def __init__(self, study: StudyFile, given: Overrides, builder: TrialBuilder) -> None:
        self.study, self.builder = study, builder
        self.earlier: list[PlanRecord] = []
        """The study's stored revisions, the latest first. A run fills it in."""
        self.base = layer(study.recipe.overrides, study.overrides, given)
        self.metric = study.metric.label()
        self.goal = study.goal or goal_of(self.metric)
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
        self.notices += unseen_classes((t.replicate, t.catalog, t.subset) for t in self.probes)
        self.settings: Settings = self.probes[0].arm.settings
        pruning = study.search is not None and study.search.pruner == "asha"
        check_metric(study.metric, self.probes, pruning=pruning)
        if not study.goal and not has_goal(self.metric):
            raise study.metric.error(f"{self.metric} has no better direction. Give it a 'goal'.")
        if not study.goal and self.metric.startswith("method/") and not curve_of(self.metric):
            self._notice(f"A higher {self.metric} counts as better. If not, add 'goal: minimize'.")
        if study.search and self.metric.startswith("test_"):
            self._notice("The search tunes on the test split, whose scores are then no fair test.")
        if study.most_replicates and study.margin is None:
            self._notice("Without a margin no gap can be `same`, so a tie uses the whole budget.")
        for key in given:
            if any(key in trial.arm.params for trial in self.probes):
                self._notice(f"The study varies {key} itself; its values win over --set {key}.")

    @property
    def catalogs(self) -> dict[str, Catalog]:
        return {trial.data: trial.catalog for trial in self.probes}

    @property
    def looks(self) -> tuple[int, int] | None:
        return (self.fewest, self.most) if self.study.most_replicates else None

    @property
    def size(self) -> str:
        """How many trials it has, as "16" or "16 to 48"."""
        return " to ".join(dict.fromkeys(str(self.count(n)) for n in (self.fewest, self.most)))

    def count(self, replicates: int) -> int:
        """Its trials, if every compared arm gets this many."""
        search = self.study.search
        points = search.trials * search.replicates * len(self.spaces) if search else 0
        arms = 2 if search and not self.study.arms else len(self.arms)
        return points + arms * replicates

    def trial(self, arm: Arm, replicate: int, role: Role = "grid", scope: str = "") -> Trial:
        trial = self.builder.build(arm, replicate, role, scope)
        for notice in (*trial.notices, *advice(trial), background_notice(self.metric, trial)):
            if notice:
                self._notice(notice)
        return trial

    def record(self) -> PlanRecord:
        """Its trials are by arm and replicate. Those known before any result name the revision."""
        study, first, looks = self.study, self.probes[0], self.looks
        by_arm: dict[str, list[Trial]] = defaultdict(list)
        for trial in self.trials:
            by_arm[trial.arm.name].append(trial)
        for own in by_arm.values():
            own.sort(key=lambda trial: trial.replicate)
        flat, shared = first.arm.settings.flat(), _data(by_arm.get(first.arm.name, [first]))
        truths = {name: truth_of(catalog) for name, catalog in self.catalogs.items()}
        search = None
        if study.search:
            spaces = {name: space.specs for name, space in self.spaces.items()}
            search = study.search.model_dump(include={"sampler", "trials", "pruner"})
            search |= {"space": {}, "arms": spaces} if study.arms else {"space": spaces[""]}
            search |= study.search.model_dump(exclude_defaults=True, exclude={"time_limit"})
        shape = [(trial.id, trial.arm.versus) for trial in self.probes]
        rule = [self.metric, study.margin, looks, self.also_compare]
        rule = unless_default(rule, ["miou", None, None, []])
        rule += unless_default([study.correction], ["bonferroni"])
        rule += unless_default([self.goal], ["maximize"])
        return PlanRecord(
            study=study.name,
            revision=digest(shape, search, *rule)[:10],
            description=study.description,
            recipe=study.recipe.name,
            code=first.code,
            data=shared,
            settings=flat,
            search=search,
            metric=self.metric,
            goal=self.goal,
            margin=study.margin,
            looks=looks,
            also_compare=self.also_compare,
            correction=study.correction,
            replicates=None if looks else study.replicates,
            rule_changes=self.rule_changes,
            notices=self.notices,
            arms=[_arm(own, flat, shared, truths[own[0].data]) for own in by_arm.values()],
            trials=[trial.result for own in by_arm.values() for trial in own],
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
            self.arms = arms_to_tune(study, self.base)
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
        untuned = [self.trial(arm, r) for r in range(self.first_replicate + self.fewest)]
        space = Space(self.study, arm.group, self.base, untuned[0].plugins.options, self._notice)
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
                        self.builder.data(arm.settings, self.first_replicate + count)
            except InputError:
                if count < 2:
                    raise
                self._notice(
                    f"data.labeled_list has subsets for {count} replicates, so no more run."
                )
                break
            self.most = count + 1
        self.fewest = min(self.fewest, self.most)

    def _runnable(self, arms: list[Arm]) -> list[Arm]:
        """Leave out oracles that have no masks to read, unless the study depends on them."""
        needed = {arm.versus for arm in arms}
        runnable = []
        for arm in arms:
            if arm.settings.filter == "oracle" and arm.name not in needed:
                with located(arm.overrides):
                    _, catalog, subset = self.builder.data(arm.settings, 0)
                if lacks_hidden_masks(catalog, subset):
                    self._notice(
                        f"The arm '{arm.name}' is left out: the oracle reads the masks of the "
                        "unlabelled images, and some have none."
                    )
                    continue
            runnable.append(arm)
        return runnable or arms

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


def _arm(
    trials: Sequence[Trial], flat: dict[str, Any], shared: DataRecord, truth: dict[str, str]
) -> ArmRecord:
    """With what differs from the study's settings and data. An option may tell 1.0 from 1."""
    trial, data = trials[-1], _data(trials)
    arm, own = trial.arm, trial.arm.settings.flat()
    frozen = [trial.frozen.encoder, *trial.frozen.views] if trial.frozen else []
    return ArmRecord(
        name=arm.name,
        params=arm.params,
        settings={
            key: value for key, value in own.items() if repr(value) != repr(flat.get(key, ...))
        },
        lacks=sorted(flat.keys() - own.keys()),
        group=arm.group,
        point=arm.point,
        versus=arm.versus,
        role=trial.role,
        class_names=None if data.class_names == shared.class_names else data.class_names,
        data=None if data == shared else data,
        truth=truth,
        intensity=trial.catalog.decoding.intensity,
        precision=trial.precision,
        files=trial.hashes,
        frozen=[str(key) for key in frozen],
    )


def _data(trials: Sequence[Trial]) -> DataRecord:
    """Of one arm."""
    catalog = trials[0].catalog
    sizes = [(len(trial.subset.labeled), len(trial.subset.unlabeled)) for trial in trials]
    return DataRecord(
        name=catalog.name,
        fingerprint=catalog.fingerprint,
        generated=bool(catalog.generated),
        class_names=list(catalog.class_names),
        train=len(catalog.train) + len(catalog.extra),
        val=len(catalog.val),
        test=len(catalog.test),
        labeled=sizes[0][0],
        unlabeled=sizes[0][1],
        subsets_vary=len(set(sizes)) > 1,
        drawn=trials[0].subset.drawn,
        training=catalog.training,
    )


def make_plans(
    files: Sequence[str | Path], options: RunOptions, on_scan: OnScan | None = None
) -> list[Plan]:
    """Every file is read before any data is, so that a mistake in the last one shows at once."""
    if not files:
        raise InputError("give at least one study file.")
    recipe = None if options.recipe is None else str(options.recipe)
    rule = options.replicates, options.metric, options.margin
    studies = [
        read_study(
            find_study(path), recipe, *rule, only=options.arms, time_limit=options.time_limit
        )
        for path in files
    ]
    names = [study.name for study in studies]
    for number, name in enumerate(names):
        if names.index(name) != number:
            raise InputError(
                f"{files[names.index(name)]} and {files[number]} are both the study '{name}'. "
                "Leave one out, or give it another `name`."
            )
    node = from_python([options.set] if isinstance(options.set, str) else options.set, "set")
    if isinstance(node.value, list):
        given = parse_assignments(item.label() for item in node.value)
    else:
        given = flatten(node, "set")

    def auto_precision(settings: Settings) -> str:
        if options.address or cluster.is_running():
            return hardware.on_cluster(settings, cluster.cluster_nodes(options.address))
        return hardware.on_this_machine()

    builder = TrialBuilder(on_scan, auto_precision, options.store)
    return [Plan(study, given, builder) for study in studies]
