"""Exact ranks of an image's pixels. They are counted in bins, and only close calls are sorted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Scores = NDArray[np.float32]
Flags = NDArray[np.bool_]


def surest(confidence: Scores, count: int) -> Flags:
    """The `count` highest of a flat array; among equals, the first."""
    if not count:
        return np.zeros(len(confidence), bool)
    bins = _binning(confidence, 1024)(confidence)
    from_top = np.bincount(bins)[::-1].cumsum()
    split = len(from_top) - 1 - np.searchsorted(from_top, count)
    chosen: Flags = bins > split
    close = np.flatnonzero(bins == split)
    order = np.argsort(-confidence[close], kind="stable")
    chosen[close[order[: count - np.count_nonzero(chosen)]]] = True
    return chosen


def auroc(score: Scores, right: Flags) -> float | None:
    """The chance that a right pixel outscores a wrong one, with ties as half.

    `None` if the pixels are all right or all wrong, or if a score is NaN and so has no rank.
    """
    wrong = np.flatnonzero(~right)
    pairs = len(wrong) * (len(score) - len(wrong))
    if not pairs or np.isnan(score).any():
        return None
    bins_of, wrongs = _binning(score, len(score)), np.sort(score.take(wrong))
    theirs = bins_of(wrongs)
    # For each bin, the wrong pixels in lower ones; or -1 if it holds one, and so cannot tell.
    widths = np.diff(theirs, prepend=0, append=len(score) + 1)
    table = np.arange(len(wrongs) + 1, dtype=np.int32).repeat(widths)
    table[theirs] = -1
    beaten = table.take(bins_of(score))
    close = beaten < 0
    rights = np.sort(score.compress(close & right))
    below = np.searchsorted(wrongs, rights)
    tied = wrongs.take(below, mode="clip") == rights
    ties = np.searchsorted(wrongs, rights[tied], "right") - below[tied]
    return float(beaten.sum() + np.count_nonzero(close) + below.sum() + ties.sum() / 2) / pairs


def _binning(score: Scores, highest: int) -> Callable[[Scores], NDArray[np.intp]]:
    """Bins for any of these scores: from 0 to `highest`, and never lower for a higher score."""
    low = score.min()
    span = float(score.max()) - float(low)
    if not 1e-20 < span < 1e20:
        return lambda some: np.zeros(len(some), np.intp)
    return lambda some: ((some - low) * (0.999 * highest / span)).astype(np.intp)
