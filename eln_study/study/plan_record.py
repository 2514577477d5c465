"""A plan as it is stored: what the report reads, and what later runs compare themselves with."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from eln_study.config.seeds import digest
from eln_study.study.checks import truth_of
from eln_study.study.keys import unless_default
from eln_study.study.trial import Trial
from eln_study.workspace.records import ArmRecord, DataRecord, PlanRecord

if TYPE_CHECKING:
    from eln_study.study.plan import Plan


def plan_record(plan: Plan) -> PlanRecord:
    """Its trials are by arm and replicate. Those known before any result name the revision."""
    study, first, looks = plan.study, plan.probes[0], plan.looks
    by_arm: dict[str, list[Trial]] = defaultdict(list)
    for trial in plan.trials:
        by_arm[trial.arm.name].append(trial)
    for own in by_arm.values():
        own.sort(key=lambda trial: trial.replicate)
    flat, shared = first.arm.settings.flat(), _data(by_arm.get(first.arm.name, [first]))
    truths = {name: truth_of(catalog) for name, catalog in plan.catalogs.items()}
    search = None
    if study.search:
        spaces = {name: space.specs for name, space in plan.spaces.items()}
        search = study.search.model_dump(include={"sampler", "trials", "pruner"})
        search |= {"space": {}, "arms": spaces} if study.arms else {"space": spaces[""]}
        search |= study.search.model_dump(exclude_defaults=True, exclude={"time_limit"})
    shape = [(trial.id, trial.arm.versus) for trial in plan.probes]
    rule = [plan.metric, study.margin, looks, plan.also_compare]
    rule = unless_default(rule, ["miou", None, None, []])
    rule += unless_default([study.correction], ["bonferroni"])
    rule += unless_default([plan.goal], ["maximize"])
    return PlanRecord(
        study=study.name,
        revision=digest(shape, search, *rule)[:10],
        description=study.description,
        recipe=study.recipe.name,
        code=first.code,
        data=shared,
        settings=flat,
        search=search,
        metric=plan.metric,
        goal=plan.goal,
        margin=study.margin,
        looks=looks,
        also_compare=plan.also_compare,
        correction=study.correction,
        replicates=None if looks else study.replicates,
        rule_changes=plan.rule_changes,
        notices=plan.notices,
        arms=[_arm(own, flat, shared, truths[own[0].data]) for own in by_arm.values()],
        trials=[trial.result for own in by_arm.values() for trial in own],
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
    )
