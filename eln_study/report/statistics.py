"""Paired comparisons: what the replicates prove, and what they leave open."""

from __future__ import annotations

import bisect
import math
import statistics
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeVar

from scipy import stats

LEVEL = 0.05
POWER = 0.8
MOST_REPLICATES = 1000
Verdict = Literal["better", "worse", "unresolved"]
Scores = Mapping[int, float]
"""By replicate."""
Name = TypeVar("Name", bound=Hashable)


class Summary(NamedTuple):
    mean: float | None
    sd: float | None
    n: int


@dataclass(frozen=True)
class Comparison:
    pairs: int
    difference: float | None = None
    sd: float | None = None
    interval: tuple[float, float] | None = None
    """The 95% t interval, not adjusted. One pair gives none."""
    p: float | None = None
    """Two-sided, and after `compare` adjusted by Holm's method."""
    needed: int | None = None
    """About how many replicates in all would resolve it. `None`: unknown, or above 1,000."""

    @property
    def verdict(self) -> Verdict:
        if self.p is None or self.p >= LEVEL or not self.difference:
            return "unresolved"
        return "better" if self.difference > 0 else "worse"


def summarize(scores: Scores) -> Summary:
    values = list(scores.values())
    mean = statistics.fmean(values) if values else None
    return Summary(mean, statistics.stdev(values) if len(values) > 1 else None, len(values))


def paired(arm: Scores, baseline: Scores) -> Comparison:
    """A paired t test of `arm` minus `baseline`, on the replicates that both have."""
    mean, sd, n = summarize({r: arm[r] - baseline[r] for r in arm if r in baseline})
    if mean is None or sd is None:
        return Comparison(n, mean)
    error = sd / math.sqrt(n)
    half = float(stats.t.ppf(1 - LEVEL / 2, n - 1)) * error
    p = 2 * float(stats.t.sf(abs(mean) / error, n - 1)) if error else float(mean == 0)
    return Comparison(n, mean, sd, (mean - half, mean + half), p)


def holm(p_values: Sequence[float]) -> list[float]:
    adjusted, floor = [0.0] * len(p_values), 0.0
    for rank, position in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        floor = adjusted[position] = min(
            1.0, max(floor, (len(p_values) - rank) * p_values[position])
        )
    return adjusted


def compare(pairs: Mapping[Name, tuple[Scores, Scores]]) -> dict[Name, Comparison]:
    """Test a family of comparisons. With no true effect, at most 5% of families give a verdict."""
    found = {name: paired(*pair) for name, pair in pairs.items()}
    tested = {name: one.p for name, one in found.items() if one.p is not None}
    for name, p in zip(tested, holm(list(tested.values())), strict=True):
        one = found[name] = replace(found[name], p=p)
        if one.verdict == "unresolved" and one.difference and one.sd:
            needed = replicates_needed(abs(one.difference) / one.sd, LEVEL / len(tested))
            found[name] = replace(one, needed=needed and max(needed, one.pairs + 1))
    return found


def replicates_needed(effect: float, level: float) -> int | None:
    """The fewest pairs that give 80% power, if the true mean is `effect` standard deviations."""

    def enough(n: int) -> bool:
        critical = stats.t.ppf(1 - level / 2, n - 1)
        return not stats.nct.sf(critical, n - 1, effect * math.sqrt(n)) < POWER

    candidates = range(2, MOST_REPLICATES + 1)
    position = bisect.bisect_left(candidates, True, key=enough)
    return candidates[position] if position < len(candidates) else None
