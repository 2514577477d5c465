"""How wide an interval must be, so that all of a study's intervals hold at once, at every look.

A sequential study uses repeated confidence intervals (Jennison and Turnbull) with alpha spending
(Lan and DeMets). The boundaries are worked out for the t statistic itself: at three or four
replicates, those of a normal statistic do not carry over.
"""

import functools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

LEVEL = 0.05
SEQUENTIAL_LEVEL = 0.04
"""Early looks lie far out in t's tails, where skew hurts most. The rest of `LEVEL` is its room."""

_TAILS = np.geomspace(1e-13, 1, 700)
"""Values of |t| are tabulated at these two-sided tail probabilities."""
_ANGLES = (np.arange(600) + 0.5) / 300 - 1


@dataclass(frozen=True)
class Rule:
    comparisons: int
    """The size of the family."""
    margin: float | None = None
    """The smallest gap that matters."""
    looks: tuple[int, int] | None = None
    """The fewest and the most replicates of a sequential study. `None`: their number is fixed."""
    correction: Literal["bonferroni", "fdr"] = "bonferroni"
    """Bonferroni bounds the chance of any wrong verdict, `fdr` the average share of wrong ones."""
    rank: int = 1
    """Each interval gets `rank / comparisons` of the level. Only `judge_family` raises it."""
    minimize: bool = False
    """Whether a lower score is better."""

    def __post_init__(self) -> None:
        if self.comparisons < 0:
            raise ValueError(f"a family cannot have {self.comparisons} comparisons")
        if self.margin is not None and not 0 < self.margin < math.inf:
            raise ValueError(f"the margin must be above 0, not {self.margin}")
        if self.looks and not 2 <= self.looks[0] <= self.looks[1]:
            raise ValueError(f"looks need 2 <= min <= max, not {self.looks}")

    @property
    def sequential(self) -> bool:
        """Whether it looks more than once."""
        return self.looks is not None and self.looks[0] < self.looks[1]

    @property
    def level(self) -> float:
        """The chance that one comparison's interval ever misses the truth."""
        whole = SEQUENTIAL_LEVEL if self.sequential else LEVEL
        return whole * self.rank / max(1, self.comparisons)

    def critical(self, pairs: int) -> float | None:
        """An interval's half-width in standard errors. `None` where the rule takes no look."""
        if self.looks is None or not self.sequential:
            return float(t_beyond(self.level, pairs)) if pairs > 1 else None
        fewest, most = self.looks
        # In rising order, each look finds the one before it in the cache.
        looks = [_look(self.level, fewest, most, n) for n in range(fewest, min(pairs, most) + 1)]
        return looks[-1].critical if fewest <= pairs <= most else None


def t_beyond(tail: float | NDArray[np.float64], pairs: int) -> NDArray[np.float64]:
    """The value that |t| exceeds with probability `tail`."""
    return np.asarray(-scipy.special.stdtrit(pairs - 1, tail / 2))


def spent(pairs: int, most: int) -> float:
    """The share of the level used up to a look. It grows with the degrees of freedom.

    On two or three pairs t has little power, so those looks save two thirds for later ones.
    """
    share = (pairs - 1) / (most - 1)
    return share / 3 if pairs < min(4, most) else share


class _Look(NamedTuple):
    critical: float
    t: NDArray[np.float64]
    still_open: NDArray[np.float64]
    """Given each value of |t|, the chance that no earlier look crossed its boundary."""


@functools.cache
def _look(level: float, fewest: int, most: int, n: int) -> _Look:
    """The boundary that a true difference first falls outside of with this look's share of `level`.

    For normal differences, successive t statistics are a Markov chain: t on n - 1 pairs follows
    from t on n and the angle between the last residual and the others, whose density is
    proportional to cos^(n - 3).
    """
    t, still_open, share = t_beyond(_TAILS, n), np.ones_like(_TAILS), spent(n, most)
    if n > fewest:
        before = _look(level, fewest, most, n - 1)
        angles = _ANGLES * min(math.pi / 2, 7 / math.sqrt(n))  # beyond that there is no weight
        weights = np.cos(angles) ** (n - 3)
        earlier = np.abs(t[:, None] - np.sin(angles)) / np.cos(angles) * math.sqrt((n - 2) / n)
        passed = np.interp(earlier, before.t[::-1], before.still_open[::-1])
        still_open = (passed * (earlier < before.critical)) @ weights / weights.sum()
        share -= spent(n - 1, most)
    strips = (still_open[1:] + still_open[:-1]) / 2 * np.diff(_TAILS)
    tail = float(np.interp(level * share, np.cumsum(strips), _TAILS[1:]))
    return _Look(float(t_beyond(tail, n)), t, still_open)
