"""Filters decide which of the teacher's pseudo labels count."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from eln_study.config.settings import Settings
from eln_study.models.deeplab import DeepLab
from eln_study.training import losses


@dataclass
class Prediction:
    """A segmentation network's output for a batch. Nothing in it carries a gradient."""

    images: Tensor
    """(B, 3, H, W), normalised."""
    logits: Tensor
    """(B, C, H, W)."""
    hidden: Tensor | None = None
    """(B, H, W) true labels of unlabelled images. Only the oracle is given them."""

    @cached_property
    def probabilities(self) -> Tensor:
        """(B, C, H, W)."""
        return self.logits.softmax(dim=1)

    @cached_property
    def labels(self) -> Tensor:
        """(B, H, W), the most probable class."""
        return losses.argmax(self.logits)

    @cached_property
    def confidence(self) -> Tensor:
        """(B, H, W), its probability."""
        return self.probabilities.amax(dim=1)

    @cached_property
    def entropy(self) -> Tensor:
        """(B, H, W), in nats."""
        return -(self.probabilities * self.logits.log_softmax(dim=1)).sum(dim=1)


@dataclass
class Selection:
    """A filter's answer. Each field is (B, H, W)."""

    keep: Tensor
    """True where the pseudo label counts."""
    score: Tensor | None = None
    """Higher where the prediction is more likely right; for AUROC. Default: `keep`."""
    labels: Tensor | None = None
    """Pseudo labels that replace the teacher's."""


class Filter(nn.Module):
    """Subclass this and write `select`. A filter that learns also writes `loss`.

    It is built as `MyFilter(classes, **filter_options)`.
    """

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


class KeepAll(Filter):
    def select(self, prediction: Prediction) -> Selection:
        return Selection(torch.ones_like(prediction.labels, dtype=torch.bool))


class Threshold(Filter):
    def __init__(self, classes: int, threshold: float) -> None:
        super().__init__(classes)
        self.threshold = threshold

    def select(self, prediction: Prediction) -> Selection:
        return Selection(prediction.confidence > self.threshold, prediction.confidence)


class Oracle(Filter):
    """Keeps what really is right: a ceiling for the others, not a method."""

    def select(self, prediction: Prediction) -> Selection:
        assert prediction.hidden is not None
        return Selection(prediction.labels == prediction.hidden)


class NetworkFilter(Filter):
    """What ELN and s-ECN share: DeepLabv3+ on the image, the prediction and its entropy."""

    def __init__(self, classes: int, settings: Settings, outputs: int) -> None:
        super().__init__(classes)
        self.network = DeepLab(settings.eln, 3 + classes + 1, outputs, dilate=False)
        self.reads_logits = settings.released.eln_logits

    def forward(self, prediction: Prediction) -> Tensor:
        scores = prediction.logits if self.reads_logits else prediction.probabilities
        inputs = torch.cat([prediction.images, scores, prediction.entropy[:, None]], dim=1)
        outputs: Tensor = self.network(inputs)
        return outputs


class Eln(NetworkFilter):
    def __init__(self, classes: int, settings: Settings) -> None:
        super().__init__(classes, settings, outputs=1)

    def select(self, prediction: Prediction) -> Selection:
        logit = self(prediction)[:, 0]
        return Selection(logit > 0, logit)

    def loss(self, prediction: Prediction, truth: Tensor) -> Tensor:
        return losses.eln_loss(self(prediction)[:, 0], prediction.labels, truth)


class Secn(NetworkFilter):
    """Corrects the prediction instead of masking it."""

    def __init__(self, classes: int, settings: Settings) -> None:
        super().__init__(classes, settings, outputs=classes)

    def select(self, prediction: Prediction) -> Selection:
        corrected = self(prediction)
        agreement = corrected.log_softmax(dim=1).gather(1, prediction.labels[:, None])[:, 0]
        keep = torch.ones_like(agreement, dtype=torch.bool)
        return Selection(keep, agreement, labels=losses.argmax(corrected))

    def loss(self, prediction: Prediction, truth: Tensor) -> Tensor:
        return losses.sup_loss(self(prediction), truth)


def build_filter(settings: Settings, classes: int) -> Filter:
    match settings.filter:
        case "eln":
            return Eln(classes, settings)
        case "secn":
            return Secn(classes, settings)
        case "threshold":
            return Threshold(classes, settings.threshold)
        case "none":
            return KeepAll(classes)
        case "oracle":
            return Oracle(classes)
    module, _, name = settings.filter.partition(":")
    own = getattr(importlib.import_module(module), name)
    if not (isinstance(own, type) and issubclass(own, Filter)):
        raise TypeError(f"{name} is not a subclass of eln_study.Filter")
    return own(classes, **settings.filter_options)


def select(chooser: Filter, prediction: Prediction) -> Selection:
    """Call a filter as training and scoring do, and hold it to its contract."""
    with torch.no_grad():
        selection = chooser.eval().select(prediction)
    name, shape = type(chooser).__name__, prediction.labels.shape
    if not isinstance(selection, Selection) or selection.keep.dtype != torch.bool:
        raise TypeError(f"{name}.select should return a Selection whose keep is boolean")
    for field, value in vars(selection).items():
        if value is not None and value.shape != shape:
            raise ValueError(f"{name}.select gave {field} {list(value.shape)}, not {list(shape)}")
    return selection
