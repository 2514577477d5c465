"""One arm against another, paired by replicate."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from scipy import special

from eln_study.statistics.power import replicates_needed
from eln_study.statistics.rule import Rule

Verdict = Literal["better", "worse", "same", "unresolved"]
Scores = Mapping[int, float]
"""By replicate."""
_LAST_LOOK = 1 / 3
"""About the part of its level at which a sequential study tests in the end."""


class Summary(NamedTuple):
    mean: float | None
    sd: float | None
    n: int


def summarize(scores: Scores) -> Summary:
    values = list(scores.values())
    mean = statistics.fmean(values) if values else None
    return Summary(mean, statistics.stdev(values) if len(values) > 1 else None, len(values))


@dataclass(frozen=True)
class Comparison:
    pairs: int
    difference: float | None = None
    sd: float | None = None
    interval: tuple[float, float] | None = None
    """It holds at 95% together with the rest of its family. `None` before the first look."""
    p: float | None = None
    """Two-sided and adjusted for the family: below 0.05 just when the interval misses zero.
    A sequential rule gives none."""
    needed: int | None = None
    """If unresolved, about how many replicates in all would give a verdict. `None`: unknown, or
    above 1,000 for want of a margin."""
    margin: float | None = None
    replicates: tuple[int, ...] = ()
    """Those that it rests on."""
    why_not: str = ""
    """Why the two arms cannot be compared at all. It then has no pairs."""

    @property
    def identical(self) -> bool:
        """Whether both arms have exactly the same score on every replicate."""
        return self.interval == (0, 0)

    @property
    def verdict(self) -> Verdict:
        if self.interval is None:
            return "unresolved"
        low, high = self.interval
        if self.identical or max(-low, high) < (self.margin or 0):
            return "same"
        return "better" if low > 0 else "worse" if high < 0 else "unresolved"


def judge(arm: Scores, baseline: Scores, rule: Rule, ended: int | None = None) -> Comparison:
    """`arm` minus `baseline`. Under a fixed rule, on all the replicates that both have.

    A rule with looks takes the replicates in order and stays at the first look with a verdict,
    whatever has been trained since. It sees the first `ended`: those that have ended in both arms,
    with a score or without. By default, it sees up to the first that lacks one.
    """
    gaps = {r: arm[r] - baseline[r] for r in sorted(arm) if r in baseline}
    if ended is None:
        ended = next(r for r in itertools.count() if r not in gaps)
    gaps = {r: gap for r, gap in gaps.items() if math.isfinite(gap)}
    if rule.looks is None:
        return _with_needed(_look(gaps, rule), rule)
    fewest, most = rule.looks
    if ended < fewest:
        return replace(_look(_leading(gaps, ended), rule), interval=None, p=None)
    for n in range(fewest, min(ended, most) + 1):
        found = _look(_leading(gaps, n), rule)
        if found.verdict != "unresolved":
            break
    return _with_needed(found, rule)


def _leading(gaps: Scores, n: int) -> Scores:
    return {r: gap for r, gap in gaps.items() if r < n}


def _look(gaps: Scores, rule: Rule) -> Comparison:
    # The boundary goes by pairs, not by replicates: a lost pair puts every later look off by one.
    mean, sd, n = summarize(gaps)
    found = Comparison(n, mean, sd, margin=rule.margin, replicates=tuple(gaps))
    if mean is None or sd is None or (critical := rule.critical(n)) is None:
        return found
    error = sd / math.sqrt(n)
    found = replace(found, interval=(mean - critical * error, mean + critical * error))
    if rule.sequential:
        return found
    p = 2 * float(special.stdtr(n - 1, -abs(mean) / error)) if error else float(mean == 0)
    return replace(found, p=min(1.0, p * max(1, rule.comparisons)))


def _with_needed(found: Comparison, rule: Rule) -> Comparison:
    if found.verdict != "unresolved" or found.difference is None or not found.sd:
        return found
    level = rule.level * (_LAST_LOOK if rule.sequential else 1)
    margin = rule.margin and rule.margin / found.sd
    needed = replicates_needed(abs(found.difference) / found.sd, level, margin)
    return replace(found, needed=needed and max(needed, found.pairs + 1))
