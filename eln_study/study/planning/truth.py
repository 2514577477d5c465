"""Which arms are scored against the same ground truth."""

from __future__ import annotations

from collections.abc import Iterable

from eln_study.config.seeds import digest
from eln_study.data.catalog import Catalog
from eln_study.study.planning.trial import Trial
from eln_study.workspace.records import split_of

Pair = tuple[str, str]
_SHOWN = 4


def truth_of(catalog: Catalog) -> dict[str, str]:
    """A hash of each split's masks and their meaning. Arms may read the images differently."""
    splits = {"val": catalog.val, "test": catalog.test}
    return {
        split: digest(sorted(sample.mask_content for sample in samples))[:8]
        for split, samples in splits.items()
    }


def incomparable_pairs(pairs: Iterable[Pair], trials: Iterable[Trial], metric: str) -> list[Pair]:
    """The pairs of arms whose `metric` is computed against different masks."""
    trials = list(trials)
    catalogs = {trial.basis.data: trial.catalog for trial in trials}
    hashes = {name: truth_of(catalog)[split_of(metric)] for name, catalog in catalogs.items()}
    truth = {trial.arm.name: hashes[trial.basis.data] for trial in trials}
    return [(arm, baseline) for arm, baseline in pairs if truth[arm] != truth[baseline]]


def incomparable_notice(pairs: list[Pair]) -> str:
    shown = ", ".join(f"'{arm}' against '{baseline}'" for arm, baseline in pairs[:_SHOWN])
    more = f" and {len(pairs) - _SHOWN} more" if len(pairs) > _SHOWN else ""
    return (
        f"There will be no verdict on {shown}{more}: their ground truth differs, so their scores "
        "cannot be compared."
    )
