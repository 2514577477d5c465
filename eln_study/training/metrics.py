"""Scores of predictions and of filters."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from eln_study.config.settings import VOID


def confusion(predicted: Tensor, truth: Tensor, classes: int) -> Tensor:
    """(C, C) pixel counts, truth by rows. Void pixels are left out."""
    cells = torch.where(truth == VOID, classes**2, truth * classes + predicted).flatten()
    return torch.bincount(cells, minlength=classes**2 + 1)[:-1].view(classes, classes)


def class_iou(matrix: Tensor) -> dict[int, float]:
    """IoU in percent, for the classes that occur in the labels or the predictions."""
    hits = matrix.diag().tolist()
    unions = (matrix.sum(0) + matrix.sum(1) - matrix.diag()).tolist()
    return {number: 100 * hits[number] / union for number, union in enumerate(unions) if union}


def mean_iou(matrix: Tensor) -> float:
    present = class_iou(matrix)
    return math.fsum(present.values()) / len(present) if present else math.nan


def auroc(score: NDArray[np.float32], right: NDArray[np.bool_]) -> float | None:
    """The chance that a right pixel outscores a wrong one, with ties as half."""
    rights, wrongs = np.sort(score[right]), np.sort(score[~right])
    if not len(rights) or not len(wrongs):
        return None
    below = np.searchsorted(rights, wrongs, "left") + np.searchsorted(rights, wrongs, "right")
    return 1 - float(below.sum()) / (2 * len(rights) * len(wrongs))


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
        ratios = {"kept": _ratio(trusted.sum(), len(trusted)), "auroc": auroc(score, right)}
        for prefix, said, true in (("", trusted, right), ("error_", ~trusted, ~right)):
            hits = (said & true).sum()
            ratios[f"{prefix}precision"] = _ratio(hits, said.sum())
            ratios[f"{prefix}recall"] = _ratio(hits, true.sum())
            ratios[f"{prefix}f1"] = _ratio(2 * hits, said.sum() + true.sum())
        for name, value in ratios.items():
            self.values[name].append(value)

    def summary(self, prefix: str) -> dict[str, float]:
        """The means, and for each the number of images skipped, where there were any."""
        scores = {}
        for name, values in self.values.items():
            defined = [value for value in values if value is not None]
            if defined:
                scores[f"{prefix}/{name}"] = math.fsum(defined) / len(defined)
            if len(defined) < len(values):
                scores[f"{prefix}/skipped/{name}"] = len(values) - len(defined)
        return scores


def _ratio(part: float | np.integer, whole: float | np.integer) -> float | None:
    return float(part) / float(whole) if whole else None
