"""One arm against another, paired by replicate."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from eln_study.statistics.rule import LEVEL, Rule, t_beyond

Verdict = Literal["better", "worse", "same", "unresolved"]
Scores = Mapping[int, float]
"""By replicate."""
_LAST_LOOK = 1 / 3
"""About the part of its level at which a sequential study tests in the end."""
POWER = 0.8
MOST_REPLICATES = 1000
"""Without a margin, a gap near zero needs any number. Beyond this one, none is given."""
_MOST_WITH_MARGIN = 10**7
_QUANTILES = (np.arange(400) + 0.5) / 400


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
    """Corrected for the size of its family. `None` before the first look."""
    p: float | None = None
    """Two-sided and adjusted for the family: below 0.05 just when the interval misses zero.
    A sequential rule gives none, and nor does `fdr`."""
    needed: int | None = None
    """If unresolved, about how many replicates in all would give a verdict. `None`: unknown, or
    above 1,000 for want of a margin."""
    margin: float | None = None
    replicates: tuple[int, ...] = ()
    """Those that it rests on."""
    why_not: str = ""
    """Why the two arms cannot be compared at all. It then has no pairs."""
    means: tuple[float, float] | None = None
    """The arm's and the baseline's, over `replicates`. `difference` is the one minus the other."""
    level: float = LEVEL
    """The chance that `interval` misses the truth."""
    interval_with_images: tuple[float, float] | None = None
    """It also allows for the choice of the scored images. No verdict rests on it."""
    why_no_images: str = ""
    """Why that is missing, for a score that could have it."""
    diverged: tuple[int, int] = (0, 0)
    """On how many replicates only the arm diverged, and on how many only the baseline."""
    minimize: bool = False
    """Whether a lower score is better. It changes the verdict, and no number's sign."""

    @property
    def identical(self) -> bool:
        """Whether both arms have exactly the same score on every replicate."""
        return self.interval == (0, 0) and not any(self.diverged)

    @property
    def withheld(self) -> bool:
        """Whether it gets no verdict because a side diverged, and is not the loser anyway.

        A run that diverges has no score, so the pairs show only that side's good runs.
        """
        arm, baseline = self.diverged
        verdict = replace(self, diverged=(0, 0)).verdict if arm or baseline else ""
        return bool((arm and verdict != "worse") or (baseline and verdict != "better"))

    @property
    def verdict(self) -> Verdict:
        if self.interval is None or self.withheld:
            return "unresolved"
        low, high = self._gain
        if self.identical or max(-low, high) < (self.margin or 0):
            return "same"
        return "better" if low > 0 else "worse" if high < 0 else "unresolved"

    @property
    def verdict_with_images(self) -> Verdict | None:
        if self.interval_with_images is None:
            return None
        return replace(self, interval=self.interval_with_images).verdict

    @property
    def depends_on_images(self) -> bool:
        """Whether it has a verdict that the interval with images does not give."""
        return self.verdict != "unresolved" and self.verdict_with_images not in (None, self.verdict)

    @property
    def gains_at_most(self) -> float | None:
        """Of an unresolved comparison whose interval rules out a gain that matters."""
        if self.withheld:
            return None
        if self.verdict == "unresolved" and self.interval and self._gain[1] < (self.margin or 0):
            return abs(self._gain[1])
        return None

    @property
    def loses_at_most(self) -> float | None:
        return self.reversed().gains_at_most

    @property
    def _gain(self) -> tuple[float, float]:
        """The interval of how much better the arm is."""
        assert self.interval is not None
        low, high = self.interval
        return (-high, -low) if self.minimize else (low, high)

    def reversed(self) -> Comparison:
        """The baseline minus the arm."""
        interval, with_images = self.interval, self.interval_with_images
        return replace(
            self,
            difference=self.difference and -self.difference,
            diverged=(self.diverged[1], self.diverged[0]),
            means=self.means and (self.means[1], self.means[0]),
            interval=interval and (0 - interval[1], 0 - interval[0]),
            interval_with_images=with_images and (0 - with_images[1], 0 - with_images[0]),
        )


def judge(arm: Scores, baseline: Scores, rule: Rule, ended: int | None = None) -> Comparison:
    """`arm` minus `baseline`. Under a fixed rule, on all the replicates that both have.

    A rule with looks takes the replicates in order and stays at the first look with a verdict,
    whatever has been trained since. It sees the first `ended`: those that have ended in both arms,
    with a score or without. By default, it sees up to the first that lacks one.
    """
    if ended is None:
        ended = next(r for r in itertools.count() if r not in arm or r not in baseline)
    if rule.looks is None:
        return with_needed(look(arm, baseline, rule), rule)
    fewest, most = rule.looks
    if ended < fewest:
        return replace(look(arm, baseline, rule, ended), interval=None, p=None)
    for n in range(fewest, min(ended, most) + 1):
        found = look(arm, baseline, rule, n)
        if found.verdict != "unresolved":
            break
    return with_needed(found, rule)


def look(arm: Scores, baseline: Scores, rule: Rule, first: int | None = None) -> Comparison:
    """One look: at the `first` so many replicates, or at all."""
    paired = (r for r in sorted(arm) if r in baseline and (first is None or r < first))
    gaps = {r: gap for r in paired if math.isfinite(gap := arm[r] - baseline[r])}
    # The boundary goes by pairs, not by replicates: a lost pair puts every later look off by one.
    mean, sd, n = summarize(gaps)
    found = Comparison(
        n,
        mean,
        sd,
        margin=rule.margin,
        replicates=tuple(gaps),
        level=rule.level,
        minimize=rule.minimize,
    )
    if gaps:
        own, other = (statistics.fmean(scores[r] for r in gaps) for scores in (arm, baseline))
        found = replace(found, means=(own, other))
    if mean is None or sd is None or (critical := rule.critical(n)) is None:
        return found
    error = sd / math.sqrt(n)
    found = replace(found, interval=(mean - critical * error, mean + critical * error))
    if rule.sequential:
        return found
    p = 2 * float(scipy.special.stdtr(n - 1, -abs(mean) / error)) if error else float(mean == 0)
    return replace(found, p=min(1.0, p * max(1, rule.comparisons)))


def with_needed(found: Comparison, rule: Rule) -> Comparison:
    if found.verdict != "unresolved" or found.difference is None or not found.sd:
        return found
    level = found.level * (_LAST_LOOK if rule.sequential else 1)
    margin = rule.margin and rule.margin / found.sd
    needed = replicates_needed(abs(found.difference) / found.sd, level, margin)
    return replace(found, needed=needed and max(needed, found.pairs + 1))


def replicates_needed(effect: float, level: float, margin: float | None = None) -> int | None:
    """The fewest pairs whose t interval at `level` gives a verdict four times in five.

    The true gap `effect` and the `margin` are in standard deviations of the paired differences.
    """

    def enough(n: int) -> bool:
        # In standard errors. There is no verdict while the mean is near zero and near the margin.
        half = t_beyond(level, n) * _sample_sds(n)
        inner = np.clip((margin or 0) * math.sqrt(n) - half, 0, half)
        gaps = np.array([[effect], [-effect]]) * math.sqrt(n)
        undecided = (scipy.special.ndtr(half - gaps) - scipy.special.ndtr(inner - gaps)).sum(0)
        return bool(np.mean(undecided) <= 1 - POWER)

    most, upper = _MOST_WITH_MARGIN if margin else MOST_REPLICATES, 2
    while not enough(upper):
        if upper == most:
            return None
        upper = min(2 * upper, most)
    return bisect.bisect_left(range(upper), True, lo=upper // 2 + 1, key=enough)


@functools.lru_cache(maxsize=2048)
def _sample_sds(n: int) -> NDArray[np.float64]:
    """Equally likely values of the SD of n pairs, whose true SD is 1."""
    return np.asarray(np.sqrt(scipy.special.chdtri(n - 1, _QUANTILES) / (n - 1)))
