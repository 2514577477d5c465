"""Intervals that allow for the choice of the scored images as well as for the replicates.

The images are resampled by the jackknife: each group (a patient, a video, or else one image) is
left out in turn, from all replicates of both arms at once.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eln_study.counts import COUNTED, Counts, held_rows
from eln_study.statistics.comparison import Comparison
from eln_study.statistics.rule import t_beyond

Values = NDArray[np.float64]


def leave_one_out(counts: Counts, metric: str) -> Values:
    """The trial's score without each group in turn. NaN where that leaves nothing to score."""
    match = COUNTED.fullmatch(metric)
    assert match is not None
    prefix, kind, only = match.groups()
    groups = counts[f"{prefix}groups"]
    volumes, classes, overlaps, sizes = counts[f"{prefix}counts"].astype(np.int64).T
    held = held_rows(counts, prefix)
    if only:
        held = held & (classes == int(only))
    elif kind == "dice":
        held = held & (classes != counts["background"][0])

    def without_each_group(values: NDArray[Any]) -> Values:
        """Sums, as (groups, classes)."""
        sums = np.zeros((groups.max() + 1, classes.max(initial=0) + 1))
        np.add.at(sums, (groups[volumes], classes), values)
        return np.asarray(sums.sum(0) - sums)

    scored: Values = np.sign(without_each_group(held))
    if kind == "dice":
        scores = without_each_group(200 * overlaps / sizes)
        terms = scored * without_each_group(np.ones_like(sizes))
    else:
        scores = 100 * without_each_group(overlaps) / without_each_group(sizes - overlaps).clip(1)
        terms = scored
    return np.asarray((scored * scores).sum(1) / np.where(terms.any(1), terms.sum(1), np.nan))


def interval_with_images(comparison: Comparison, gaps: Values) -> tuple[float, float] | None:
    """`gaps` is (pairs, groups): each pair's difference without each group.

    The half-widths for replicates and for images are added in squares, at the comparison's own
    level. `None` if the score rests on a single group.
    """
    pairs, groups = gaps.shape
    if comparison.interval is None or groups < 2 or not np.isfinite(gaps).all():
        return None
    centred = gaps - gaps.mean(1, keepdims=True)
    # The part of an image's effect that varies by replicate is in the plain interval already.
    variance = (groups - 1) * np.mean(centred.mean(0) ** 2 - centred.var(0, ddof=1) / pairs)
    low, high = comparison.interval
    of_images = float(t_beyond(comparison.level, groups)) * math.sqrt(max(0.0, variance))
    extra = math.hypot((high - low) / 2, of_images) - (high - low) / 2
    return low - extra, high + extra
