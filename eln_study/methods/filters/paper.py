"""The paper's filters, which decide which of the teacher's pseudo labels count."""

import math

import torch
from torch import Tensor

from eln_study.config.settings import Settings
from eln_study.methods import losses
from eln_study.methods.filters.base import Filter, Prediction, Selection
from eln_study.models.encoders import build_encoder
from eln_study.models.heads import DeepLabHead
from eln_study.models.segmenter import EncoderDecoder
from eln_study.training.prediction import argmax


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


def input_channels(classes: int) -> int:
    """Of ELN and s-ECN: the image, the probabilities and their entropy."""
    return 3 + classes + 1


class NetworkFilter(Filter):
    """What ELN and s-ECN share: DeepLabv3+ on the image, the prediction and its entropy."""

    def __init__(self, classes: int, settings: Settings, outputs: int) -> None:
        super().__init__(classes)
        encoder = build_encoder(settings.eln, input_channels(classes), dilate=False)
        self.network = EncoderDecoder(encoder, DeepLabHead(encoder.channels, outputs, settings.eln))
        self.reads_logits = settings.released.eln_logits

    def forward(self, prediction: Prediction) -> Tensor:
        scores = prediction.logits if self.reads_logits else prediction.probabilities
        parts = prediction.images, scores, prediction.entropy[:, None]
        inputs = torch.cat([part.permute(0, 2, 3, 1) for part in parts], dim=3)  # channels last
        outputs: Tensor = self.network(inputs.permute(0, 3, 1, 2))
        return outputs


class Eln(NetworkFilter):
    def __init__(self, classes: int, settings: Settings) -> None:
        super().__init__(classes, settings, outputs=1)
        self.lowest_logit = math.log(settings.eln.cutoff / (1 - settings.eln.cutoff))

    def select(self, prediction: Prediction) -> Selection:
        logit = self(prediction)[:, 0]
        return Selection(logit > self.lowest_logit, logit)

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
        return Selection(keep, agreement, labels=argmax(corrected))

    def loss(self, prediction: Prediction, truth: Tensor) -> Tensor:
        return losses.sup_loss(self(prediction), truth)
