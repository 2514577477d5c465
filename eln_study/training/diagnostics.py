"""What the hidden masks say of pseudo labels: how many are right, and which ones a filter drops.

Nothing here reaches a method or a filter, so it changes no weight.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from eln_study.config.settings import VOID
from eln_study.scores import CONFIDENT, COVERAGES

_BOUNDARY_SHARE = 0.01
_RANKED_PIXELS = 2**17
_KINDS = ("boundary", "inside", "confident")


class PseudoLabels(NamedTuple):
    """Each is (B, H, W)."""

    predicted: Tensor
    """The teacher's most probable class."""
    confidence: Tensor
    """Its probability."""
    taught: Tensor
    """The labels that the student gets. They differ from `predicted` where a filter relabels."""
    keep: Tensor
    """Where they count: boolean, or weights from 0 to 1."""


class LabelCounts:
    """Sums over all the pixels of the batches added. Void pixels are left out."""

    def __init__(self, classes: int) -> None:
        self._classes = classes
        self._sums: dict[str, Any] = defaultdict(float)

    def add(self, labels: PseudoLabels, hidden: Tensor) -> None:
        truth = hidden.byte().cpu().numpy()
        counted = truth != VOID
        boundary = near_boundary(truth)[counted]
        predicted, confidence, taught, keep = (part.cpu().numpy()[counted] for part in labels)
        truth, sums = truth[counted], self._sums
        passed = keep * (taught == predicted)  # to change a label is to drop it
        for name, classes, weights in (
            ("true", truth, None),
            ("predicted", predicted, None),
            ("passed", predicted, passed),
            ("taught", taught, keep),
            ("taught right", taught, keep * (taught == truth)),
        ):
            sums[name] += np.bincount(classes, weights, self._classes)
        wrong = np.flatnonzero(predicted != truth)
        sums["wrong"] += len(wrong)
        for kind, where in zip(_KINDS, (boundary, ~boundary, confidence > CONFIDENT), strict=True):
            errors = wrong[where[wrong]]
            sums[kind] += np.array([where.sum(), len(errors), passed[errors].sum(dtype=float)])

    def summary(self, prefix: str) -> dict[str, float]:
        """Shares from 0 to 1. Those of no pixel at all are left out."""
        sums = self._sums
        if not sums:
            return {}
        pixels = sums["true"].sum()
        ratios = {
            "accuracy": (pixels - sums["wrong"], pixels),
            "kept_accuracy": (sums["taught right"].sum(), sums["taught"].sum()),
        }
        for c in range(self._classes):
            ratios[f"class_kept/{c}"] = sums["passed"][c], sums["predicted"][c]
            ratios[f"class_precision/{c}"] = sums["taught right"][c], sums["taught"][c]
            ratios[f"class_recall/{c}"] = sums["taught right"][c], sums["true"][c]
        for kind in _KINDS:
            among, errors, passed = sums[kind]
            ratios[f"error_rate/{kind}"] = errors, among
            ratios[f"error_share/{kind}"] = errors, sums["wrong"]
            ratios[f"caught/{kind}"] = errors - passed, errors
        return {f"{prefix}/{name}": float(a / b) for name, (a, b) in ratios.items() if b}


def near_boundary(truth: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """(B, H, W): is another class, or void, close by in the pixel's row or column?"""
    near = np.zeros(truth.shape, bool)
    reach = max(1, round(_BOUNDARY_SHARE * min(truth.shape[1:])))
    for values, found in ((truth, near), (truth.swapaxes(1, 2), near.swapaxes(1, 2))):
        for shift in range(1, reach + 1):
            differs = values[:, shift:] != values[:, :-shift]
            found[:, shift:] |= differs
            found[:, :-shift] |= differs
    return near


class RiskCoverage:
    """The share of errors among the most trusted tenth of all pixels, two tenths, and so on.

    Sorting every pixel would take too long, so each image gives a random sample of its own.
    """

    def __init__(self, images: int) -> None:
        self._each = max(1, _RANKED_PIXELS // max(1, images))
        self._rng = np.random.default_rng(0)
        self._samples: list[NDArray[np.float32]] = []

    def add(self, score: Tensor, labels: PseudoLabels, hidden: Tensor) -> None:
        """`score` is the filter's ranking."""
        count, pixels = self._each * len(hidden), hidden.numel()
        chosen = np.arange(pixels) if pixels <= count else self._rng.integers(pixels, size=count)
        parts = score, labels.confidence, labels.predicted != hidden, hidden != VOID
        rows = torch.stack([part.flatten()[torch.from_numpy(chosen)].float() for part in parts])
        *values, counted = rows.cpu().numpy()
        self._samples.append(np.stack(values)[:, counted > 0])

    def summary(self, prefix: str) -> dict[str, float]:
        if not self._samples:
            return {}
        score, confidence, wrong = np.concatenate(self._samples, axis=1)
        return {
            f"{prefix}/{name}/{coverage}": risk
            for name, ranking in (("risk", score), ("confidence_risk", confidence))
            if len(ranking) and not np.isnan(ranking).any()
            for coverage, risk in zip(COVERAGES, _risks(ranking, wrong), strict=True)
        }


def _risks(ranking: NDArray[np.float32], wrong: NDArray[np.float32]) -> list[float]:
    """Pixels of equal rank share their errors evenly."""
    _, level, sizes = np.unique(-ranking, return_inverse=True, return_counts=True)
    covered, errors = (np.r_[0, part.cumsum()] for part in (sizes, np.bincount(level, wrong)))
    wanted = np.array(COVERAGES) / 100 * len(ranking)
    return list(map(float, np.interp(wanted, covered, errors) / wanted))
