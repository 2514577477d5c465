"""Comparisons of scores that belong to no study."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

from eln_study.statistics import Comparison, Rule, Scores, judge, summarize
from eln_study.statistics.power import replicates_needed

__all__ = ["Comparison", "compare", "holm", "paired", "replicates_needed", "summarize"]

Name = TypeVar("Name", bound=Hashable)


def paired(arm: Scores, baseline: Scores) -> Comparison:
    """A paired t test of `arm` minus `baseline`, on the replicates that both have."""
    return judge(arm, baseline, Rule(1))


def compare(
    pairs: Mapping[Name, tuple[Scores, Scores]], margin: float | None = None
) -> dict[Name, Comparison]:
    """Judge a family of comparisons, whose number of replicates was fixed beforehand."""
    testable = sum(len(arm.keys() & baseline.keys()) > 1 for arm, baseline in pairs.values())
    return {name: judge(*pair, Rule(testable, margin)) for name, pair in pairs.items()}


def holm(p_values: Sequence[float]) -> list[float]:
    adjusted, floor = [0.0] * len(p_values), 0.0
    for rank, position in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        floor = adjusted[position] = min(
            1.0, max(floor, (len(p_values) - rank) * p_values[position])
        )
    return adjusted
