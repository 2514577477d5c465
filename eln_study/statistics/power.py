"""How many replicates an open comparison would take."""

import bisect
import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from eln_study.statistics.rule import t_beyond

POWER = 0.8
MOST_REPLICATES = 1000
"""Without a margin, a gap near zero needs any number. Beyond this one, none is given."""
_MOST_WITH_MARGIN = 10**7
_QUANTILES = (np.arange(400) + 0.5) / 400


def replicates_needed(effect: float, level: float, margin: float | None = None) -> int | None:
    """The fewest pairs whose t interval at `level` gives a verdict four times in five.

    The true gap `effect` and the `margin` are in standard deviations of the paired differences.
    """

    def enough(n: int) -> bool:
        # In standard errors. There is no verdict while the mean is near zero and near the margin.
        half = t_beyond(level, n) * _sample_sds(n)
        inner = np.clip((margin or 0) * math.sqrt(n) - half, 0, half)
        gap = effect * math.sqrt(n)
        undecided = sum(special.ndtr(half - g) - special.ndtr(inner - g) for g in (gap, -gap))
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
    return np.asarray(np.sqrt(special.chdtri(n - 1, _QUANTILES) / (n - 1)))
