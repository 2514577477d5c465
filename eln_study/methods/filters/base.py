"""What a filter is given, what it answers, and the class that every filter extends."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from eln_study.config.settings import VOID
from eln_study.methods.curves import LoggingModule
from eln_study.training.prediction import argmax


class _Once:
    """`functools.cached_property` without the lock of Python 3.11, which cannot be compiled."""

    def __init__(self, compute: Callable[[Prediction], Tensor]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, prediction: Prediction | None, owner: type | None = None) -> Tensor:
        if prediction is None:
            return self  # type: ignore[return-value]
        value = self.compute(prediction)
        setattr(prediction, self.name, value)
        return value


@dataclass
class Prediction:
    """A segmentation network's output for a batch. Nothing in it carries a gradient."""

    images: Tensor
    """(B, 3, H, W), normalised."""
    logits: Tensor
    """(B, C, H, W)."""
    hidden: Tensor | None = None
    """(B, H, W) true labels of unlabelled images. Only the oracle is given them."""
    padding: Tensor | None = None
    """(B, H, W), true where a crop reaches beyond its image. Read `inside`."""
    _progress: float | None = None
    _maps: Callable[[], list[Tensor]] | None = None

    @functools.cached_property
    def maps(self) -> list[Tensor]:
        """The encoder's feature maps that the logits were made from, each (B, channels, h, w)."""
        if self._maps is None:
            raise TypeError("this prediction was made without the encoder's maps")
        return self._maps()

    @property
    def progress(self) -> float:
        """The share of stage 2 that is done: 0 at its first step, and 1 in the final scoring."""
        if self._progress is None:
            raise TypeError(
                "progress is known in `select` alone, to a filter with `scheduled = True`"
            )
        return self._progress

    @_Once
    def inside(self) -> Tensor:
        """(B, H, W), false on padding, which statistics of the batch should leave out."""
        if self.padding is None:
            return torch.ones_like(self.logits[:, 0], dtype=torch.bool)
        return ~self.padding

    @_Once
    def probabilities(self) -> Tensor:
        """(B, C, H, W)."""
        return self.logits.softmax(dim=1)

    @_Once
    def labels(self) -> Tensor:
        """(B, H, W), the most probable class."""
        return argmax(self.logits)

    @_Once
    def confidence(self) -> Tensor:
        """(B, H, W), its probability."""
        return self.probabilities.amax(dim=1)

    @_Once
    def entropy(self) -> Tensor:
        """(B, H, W), in nats."""
        return -(self.probabilities * self.logits.log_softmax(dim=1)).sum(dim=1)


@dataclass
class Selection:
    """A filter's answer. Each field is (B, H, W)."""

    keep: Tensor
    """True where the pseudo label counts."""
    score: Tensor | None = None
    """Higher where the prediction is more likely right; for AUROC. Default: `weight`, or `keep`."""
    labels: Tensor | None = None
    """Pseudo labels that replace the teacher's. 255 drops a pixel."""
    weight: Tensor | None = None
    """From 0 to 1: how much a kept pixel counts. Default: 1."""


class Filter(LoggingModule):
    """Subclass this and write `select`. A filter that learns also writes `loss`.

    It is built as `MyFilter(classes, **filter_options)`. `select` may keep running state in
    buffers: they are saved with the trial, and scoring leaves them as they were.
    """

    scheduled: ClassVar[bool] = False
    """Set this to read `prediction.progress`, which ties each step to the length of stage 2."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.classes = classes

    def select(self, prediction: Prediction) -> Selection:
        """Judge the teacher's prediction on unlabelled images; in eval mode, without gradient."""
        raise NotImplementedError(f"{type(self).__name__} has no select method")

    def loss(self, prediction: Prediction, truth: Tensor) -> Tensor:
        """A scalar to minimise on labelled images.

        The predictions of the main and the auxiliary decoders are stacked along the batch, and
        `truth` (B, H, W) is 255 on void pixels.
        """
        raise NotImplementedError

    @classmethod
    def learns(cls) -> bool:
        return cls.loss is not Filter.loss


def select(filter: Filter, prediction: Prediction, progress: float = 1.0) -> Selection:
    """Call a filter as training and scoring do, and hold it to its contract."""
    prediction._progress = progress if filter.scheduled else None
    with torch.no_grad():
        selection = filter.eval().select(prediction)
    name, shape = type(filter).__name__, prediction.labels.shape
    if not isinstance(selection, Selection) or selection.keep.dtype != torch.bool:
        raise TypeError(f"{name}.select should return a Selection whose keep is boolean")
    for field, value in vars(selection).items():
        if value is not None and value.shape != shape:
            raise ValueError(f"{name}.select gave {field} {list(value.shape)}, not {list(shape)}")
    if selection.keep.is_meta:  # it has no values to check
        return selection
    weight = selection.weight
    if weight is not None and not ((weight >= 0) & (weight <= 1)).all():
        raise ValueError(f"{name}.select gave a weight that is not between 0 and 1")
    if selection.labels is None:
        return selection
    keep = selection.keep & (selection.labels != VOID)
    labels = torch.where(keep, selection.labels, prediction.labels)
    if labels.is_floating_point() or ((labels < 0) | (labels >= filter.classes)).any():
        last = filter.classes - 1
        raise ValueError(f"{name}.select gave labels that are not integers from 0 to {last}")
    return replace(selection, keep=keep, labels=labels)
