"""Scores of predictions and of filters."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from eln_study.data.catalog import Sample


def confusion(predicted: Tensor, truth: Tensor, classes: int) -> Tensor:
    """(C, C) pixel counts, truth by rows. Void pixels are left out."""
    cells = predicted.long().add(truth, alpha=classes).flatten()  # void lies beyond the last row
    return torch.bincount(cells, minlength=classes**2)[: classes**2].view(classes, classes)


def mean_iou(matrix: Tensor) -> float:
    """In percent, over the classes that the masks hold."""
    hits, true = matrix.diag().double(), matrix.sum(1)
    return _mean((100 * hits / (true + matrix.sum(0) - hits))[true > 0].tolist())


class ImageCounts:
    """The pixel counts behind IoU and Dice, for each volume or, without volumes, each image.

    Volumes are numbered in the order of their masks' hashes, so all arms with the same ground
    truth number them alike.
    """

    def __init__(self, samples: Sequence[Sample], classes: int) -> None:
        volumes: dict[str | Sample, int] = {}
        groups: dict[str | int, int] = {}
        self._volume_of: dict[Sample, int] = {}
        self._group_of: dict[int, int] = {}
        for sample in sorted(samples, key=lambda sample: sample.mask_content):
            volume = volumes.setdefault(sample.volume or sample, len(volumes))
            self._volume_of[sample] = volume
            self._group_of[volume] = groups.setdefault(sample.group or volume, len(groups))
        self._counts = np.zeros((len(volumes), classes, 3), np.int64)

    def add(self, matrix: Tensor, sample: Sample) -> None:
        """Add one image's confusion matrix."""
        cells = matrix.numpy()
        own = cells.diagonal(), cells.sum(0) + cells.sum(1), cells.sum(1)
        self._counts[self._volume_of[sample]] += np.stack(own, axis=1)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """As `eln_study.counts` describes them."""
        present = self._counts[..., 1] > 0
        rows = np.column_stack([np.argwhere(present), self._counts[present][:, :2]])
        return {
            "counts": rows.astype(np.min_scalar_type(rows.max(initial=0))),
            "held": self._counts[present][:, 2] > 0,
            "groups": np.array(list(self._group_of.values()), np.int32),
        }


class FilterScores:
    """Table 4: ratios per image, averaged over the images where each is defined.

    `precision`, `recall` and `f1` take "the pixel is right" as positive, and the `error_` ones
    "the pixel is wrong".
    """

    def __init__(self) -> None:
        self.values: dict[str, list[float | None]] = defaultdict(list)

    def add(
        self, trusted: NDArray[np.bool_], score: NDArray[np.float32], right: NDArray[np.bool_]
    ) -> None:
        """Score one image. The arrays are flat, without void pixels."""
        ratios = {"kept": _ratio(np.count_nonzero(trusted), len(trusted))}
        ratios["auroc"] = auroc(score, right)
        for prefix, masks in (("", (trusted, right)), ("error_", (~trusted, ~right))):
            said, true, hits = map(np.count_nonzero, (*masks, masks[0] & masks[1]))
            ratios[f"{prefix}precision"] = _ratio(hits, said)
            ratios[f"{prefix}recall"] = _ratio(hits, true)
            ratios[f"{prefix}f1"] = _ratio(2 * hits, said + true)
        for name, value in ratios.items():
            self.values[name].append(value)

    def summary(self, prefix: str) -> dict[str, float]:
        """The means, and for each the number of images skipped, where there were any."""
        scores = {}
        for name, values in self.values.items():
            defined = [value for value in values if value is not None]
            if defined:
                scores[f"{prefix}/{name}"] = _mean(defined)
            if len(defined) < len(values):
                scores[f"{prefix}/skipped/{name}"] = len(values) - len(defined)
        return scores


def _mean(values: list[float]) -> float:
    return math.fsum(values) / len(values) if values else math.nan


def _ratio(part: float | np.integer, whole: float | np.integer) -> float | None:
    return float(part) / float(whole) if whole else None


def surest(confidence: NDArray[np.float32], count: int) -> NDArray[np.bool_]:
    """The `count` highest of a flat array; among equals, the first."""
    if not count:
        return np.zeros(len(confidence), bool)
    lowest = np.partition(confidence, -count)[-count]
    chosen: NDArray[np.bool_] = confidence > lowest
    chosen[np.flatnonzero(confidence == lowest)[: count - np.count_nonzero(chosen)]] = True
    return chosen


def auroc(score: NDArray[np.float32], right: NDArray[np.bool_]) -> float | None:
    """The chance that a right pixel outscores a wrong one, with ties as half.

    `None` if the pixels are all right or all wrong, or if a score is NaN and so has no rank.
    """
    rights, wrongs = np.sort(score[right]), np.sort(score[~right])
    pairs = len(rights) * len(wrongs)
    if not pairs or np.isnan(score).any():
        return None
    below = np.searchsorted(rights, wrongs, "left").sum()
    not_above = np.searchsorted(rights, wrongs, "right").sum()
    return float(pairs - (below + not_above) / 2) / pairs
