"""A plan as it is stored: what the report reads, and what later runs compare themselves with."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from eln_study.config.seeds import digest
from eln_study.config.study_file import StudyFile
from eln_study.study import legacy
from eln_study.study.checks import truth_of
from eln_study.study.trial import Trial
from eln_study.workspace.records import ArmRecord, DataRecord, PlanRecord, TrialRecord


def in_order(trials: Iterable[Trial]) -> list[Trial]:
    """By arm and replicate, whichever of them was added first."""
    trials = list(trials)
    arms = {name: n for n, name in enumerate(dict.fromkeys(trial.arm.name for trial in trials))}
    return sorted(trials, key=lambda trial: (arms[trial.arm.name], trial.replicate))


def record(
    study: StudyFile,
    trials: Iterable[Trial],
    probes: Sequence[Trial],
    *,
    spaces: dict[str, dict[str, dict[str, Any]]],
    looks: tuple[int, int] | None,
    also_compare: list[tuple[str, str]],
    notices: list[str],
    rule_changes: list[str],
) -> PlanRecord:
    """`probes` are the trials that were known before any result. They name the revision."""
    first, trials, metric = probes[0], in_order(trials), study.metric.label()
    catalog, flat = first.catalog, first.arm.settings.flat()
    catalogs = {trial.basis.data: trial.catalog for trial in trials}
    truths = {name: truth_of(one) for name, one in catalogs.items()}
    by_arm: dict[str, list[Trial]] = defaultdict(list)
    for trial in trials:
        by_arm[trial.arm.name].append(trial)
    data = {name: _data(own) for name, own in by_arm.items()}
    shared = _data(by_arm.get(first.arm.name, [first]))
    search = None
    if study.search:
        search = study.search.model_dump(include=legacy.FIRST_SEARCH_KEYS)
        search |= {"space": {}, "arms": spaces} if study.arms else {"space": spaces[""]}
        search |= study.search.model_dump(exclude_defaults=True, exclude={"time_limit"})
    shape = [(trial.id, trial.arm.versus) for trial in probes]
    rule = legacy.unless_first_choice(
        [metric, study.margin, looks, also_compare], ["miou", None, None, []]
    )
    rule += legacy.unless_first_choice([study.correction], ["bonferroni"])
    return PlanRecord(
        study=study.name,
        revision=digest(shape, search, *rule)[:10],
        description=study.description,
        recipe=study.recipe.name,
        code=first.basis.code,
        data=shared,
        settings=flat,
        search=search,
        metric=metric,
        margin=study.margin,
        looks=looks,
        also_compare=also_compare,
        correction=study.correction,
        replicates=None if looks else study.replicates,
        rule_changes=rule_changes,
        notices=notices,
        arms=[
            ArmRecord(
                name=t.arm.name,
                params=t.arm.params,
                settings={
                    k: v for k, v in t.arm.settings.flat().items() if (k, v) not in flat.items()
                },
                lacks=sorted(flat.keys() - t.arm.settings.flat().keys()),
                group=t.arm.group,
                point=t.arm.point,
                versus=t.arm.versus,
                role=t.role,
                class_names=list(t.catalog.class_names)
                if t.catalog.class_names != catalog.class_names
                else None,
                data=None if data[t.arm.name] == shared else data[t.arm.name],
                truth=truths[t.basis.data],
                intensity=t.catalog.decoding.intensity,
                precision=t.basis.precision,
                files=t.hashes,
                frozen=[str(key) for key in (t.frozen.encoder, *t.frozen.views)]
                if t.frozen
                else [],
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
