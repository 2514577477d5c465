"""A plan as it is stored: what the report reads, and what later runs compare themselves with."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING

from eln_study.config.seeds import digest
from eln_study.study.planning.trial import Trial
from eln_study.workspace.records import ArmRecord, DataRecord, PlanRecord, TrialRecord

if TYPE_CHECKING:
    from eln_study.study.planning.plan import Plan

_FIRST_SEARCH_KEYS = {"sampler", "trials", "pruner"}


def in_order(trials: Iterable[Trial]) -> list[Trial]:
    """By arm and replicate, whichever of them was added first."""
    trials = list(trials)
    arms = {name: n for n, name in enumerate(dict.fromkeys(trial.arm.name for trial in trials))}
    return sorted(trials, key=lambda trial: (arms[trial.arm.name], trial.replicate))


def record(plan: Plan) -> PlanRecord:
    study, catalog, flat = plan.study, plan.probes[0].catalog, plan.settings.flat()
    trials = in_order(plan.trials)
    search = None
    if study.search:
        search = study.search.model_dump(include=_FIRST_SEARCH_KEYS) | {"space": plan.space.specs}
        search |= study.search.model_dump(exclude_defaults=True, exclude={"time_limit"})
    shape = [(trial.id, trial.arm.versus) for trial in plan.probes]
    rule = [plan.metric, study.margin, plan.looks, plan.also_compare]
    return PlanRecord(
        study=study.name,
        revision=digest(shape, search, *rule * (rule != ["miou", None, None, []]))[:10],
        description=study.description,
        recipe=study.recipe.name,
        code=plan.code.version,
        data=DataRecord(
            name=catalog.name,
            fingerprint=catalog.fingerprint,
            generated=any(c.generated for c in plan.catalogs.values()),
            class_names=list(catalog.class_names),
        ),
        settings=flat,
        search=search,
        metric=plan.metric,
        margin=study.margin,
        looks=plan.looks,
        also_compare=plan.also_compare,
        notices=plan.notices,
        arms=[
            ArmRecord(
                name=t.arm.name,
                params=t.arm.params,
                settings={k: v for k, v in t.arm.settings.flat().items() if flat.get(k) != v},
                group=t.arm.group,
                point=t.arm.point,
                versus=t.arm.versus,
                role=t.role,
                class_names=list(t.catalog.class_names)
                if t.catalog.class_names != catalog.class_names
                else None,
                intensity=t.catalog.decoding.intensity,
                precision=t.basis.precision,
                files=t.hashes,
            )
            for t in {trial.arm.name: trial for trial in trials}.values()
        ],
        trials=[
            TrialRecord(
                id=t.id,
                arm=t.arm.name,
                replicate=t.replicate,
                keys=list(map(str, t.keys)),
                images={part: name[:8] for part, name in asdict(t.basis.images).items()},
            )
            for t in trials
        ],
    )
