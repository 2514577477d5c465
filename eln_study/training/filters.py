"""The paper's filters, which decide which of the teacher's pseudo labels count."""

from __future__ import annotations

import importlib
from typing import Self

import torch
from torch import Tensor

from eln_study.config.settings import Settings
from eln_study.models.deeplab import DeepLab
from eln_study.training import losses
from eln_study.training.adaptive_filters import Entropy, FreeMatch, SoftMatch
from eln_study.training.selection import Filter, Prediction, Selection, select

__all__ = [
    "Eln",
    "Filter",
    "KeepAll",
    "NetworkFilter",
    "Oracle",
    "Prediction",
    "Secn",
    "Selection",
    "Threshold",
    "build_filter",
    "select",
]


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
        # A user's subclass may add layers, and other encoders may do more when they switch.
        known = type(self) in (Eln, Secn) and settings.eln.backbone == "narrow"
        self._layers = list(self.network.modules()) if known else []

    def train(self, mode: bool = True) -> Self:
        """Each step of stage 2 switches twice, and torch's way takes a millisecond over that."""
        if not self._layers:
            return super().train(mode)
        for layer in (self, *self._layers):
            vars(layer)["training"] = mode
        return self

    def forward(self, prediction: Prediction) -> Tensor:
        scores = prediction.logits if self.reads_logits else prediction.probabilities
        parts = prediction.images, scores, prediction.entropy[:, None]
        inputs = torch.cat([part.permute(0, 2, 3, 1) for part in parts], dim=3)  # channels last
        outputs: Tensor = self.network(inputs.permute(0, 3, 1, 2))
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
    momentum = settings.beta if settings.momentum is None else settings.momentum
    match settings.filter:
        case "eln":
            return Eln(classes, settings)
        case "secn":
            return Secn(classes, settings)
        case "threshold":
            return Threshold(classes, settings.threshold)
        case "freematch":
            return FreeMatch(classes, momentum)
        case "softmatch":
            return SoftMatch(classes, momentum)
        case "entropy":
            return Entropy(classes, settings.entropy_share)
        case "none":
            return KeepAll(classes)
        case "oracle":
            return Oracle(classes)
    module, _, name = settings.filter.partition(":")
    own = getattr(importlib.import_module(module), name)
    if not (isinstance(own, type) and issubclass(own, Filter)):
        raise TypeError(f"{name} is not a subclass of eln_study.Filter")
    return own(classes, **settings.filter_options)
