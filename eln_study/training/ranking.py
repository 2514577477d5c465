"""Exact ranks of an image's pixels. They are counted in bins, and only close calls are sorted."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Scores = NDArray[np.float32]
Flags = NDArray[np.bool_]


def surest(confidence: Scores, count: int) -> Flags:
    """The `count` highest of a flat array; among equals, the first."""
    if not count:
        return np.zeros(len(confidence), bool)
    bins = _bins(confidence, 1024)
    from_top = np.bincount(bins)[::-1].cumsum()
    split = len(from_top) - 1 - np.searchsorted(from_top, count)
    chosen: Flags = bins > split
    close = np.flatnonzero(bins == split)
    order = np.argsort(-confidence[close], kind="stable")
    chosen[close[order[: count - np.count_nonzero(chosen)]]] = True
    return chosen


def auroc(score: Scores, right: Flags) -> float | None:
    """The chance that a right pixel outscores a wrong one, with ties as half."""
    wrong = np.flatnonzero(~right)
    pairs = len(wrong) * (len(score) - len(wrong))
    if not pairs:
        return None
    bins = _bins(score, len(score))
    wrongs, theirs = np.sort(score.take(wrong)), np.sort(bins.take(wrong).astype(np.int32))
    # For each bin, the wrong pixels in lower ones; or -1 if it holds one, and so cannot tell.
    widths = np.diff(theirs, prepend=0, append=len(score) + 1)
    table = np.arange(len(wrongs) + 1, dtype=np.int32).repeat(widths)
    table[theirs] = -1
    beaten = table.take(bins)
    close = beaten < 0
    rights = np.sort(score.compress(close & right))
    exact = sum(np.searchsorted(wrongs, rights, side).sum() for side in ("left", "right"))
    return float(beaten.sum() + np.count_nonzero(close) + exact / 2) / pairs


def _bins(score: Scores, highest: int) -> NDArray[np.intp]:
    """From 0 to `highest`, and never lower for a higher score."""
    low = score.min()
    span = float(score.max()) - float(low)
    if not 1e-20 < span < 1e20:
        return np.zeros(len(score), np.intp)
    bins: NDArray[np.intp] = ((score - low) * (0.999 * highest / span)).astype(np.intp)
    return bins
