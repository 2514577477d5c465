"""Filters whose cut-off moves with training. Their statistics leave out padding."""

import torch
from torch import Tensor

from eln_study.methods.filters.base import Filter, Prediction, Selection


class FreeMatch(Filter):
    """Keeps confidence >= t * p_k / max p, for the predicted class k.

    t is the running mean of the confidence, and p that of the probabilities.
    """

    level: Tensor
    shares: Tensor

    def __init__(self, classes: int, momentum: float) -> None:
        super().__init__(classes)
        self.momentum = momentum
        self.register_buffer("level", torch.tensor(1 / classes))
        self.register_buffer("shares", torch.full((classes,), 1 / classes))

    def select(self, prediction: Prediction) -> Selection:
        inside, confidence = prediction.inside, prediction.confidence
        self.level.lerp_(_mean(confidence, inside), 1 - self.momentum)
        self.shares.lerp_(_mean(prediction.probabilities.movedim(1, 0), inside), 1 - self.momentum)
        cut_off = (self.level * self.shares / self.shares.max())[prediction.labels]
        return Selection(confidence >= cut_off, confidence - cut_off)


class SoftMatch(Filter):
    """Weighs by exp(-min(confidence - m, 0)^2 / (2 v / 4)), without distribution alignment.

    m and v are the running mean and variance of the confidence.
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, classes: int, momentum: float) -> None:
        super().__init__(classes)
        self.momentum = momentum
        self.register_buffer("mean", torch.tensor(1 / classes))
        self.register_buffer("variance", torch.tensor(1.0))

    def select(self, prediction: Prediction) -> Selection:
        inside, confidence = prediction.inside, prediction.confidence
        mean = _mean(confidence, inside)
        self.mean.lerp_(mean, 1 - self.momentum)
        self.variance.lerp_(_mean((confidence - mean).square(), inside), 1 - self.momentum)
        spread = (2 * self.variance / 4).clamp(min=torch.finfo().tiny)
        weight = torch.exp(-(confidence - self.mean).clamp(max=0).square() / spread)
        return Selection(torch.ones_like(inside), confidence, weight=weight)


class Entropy(Filter):
    """U2PL's rule: drops the batch's pixels of highest entropy, a share that falls to 0."""

    scheduled = True

    def __init__(self, classes: int, share: float) -> None:
        super().__init__(classes)
        self.share = share

    def select(self, prediction: Prediction) -> Selection:
        inside, entropy = prediction.inside, prediction.entropy
        dropped = (inside.sum().double() * (self.share * (1 - prediction.progress))).long()
        ranked = entropy.masked_fill(~inside, -torch.inf).flatten().sort(descending=True).values
        return Selection(entropy <= ranked.gather(0, dropped[None]), -entropy)


def _mean(values: Tensor, inside: Tensor) -> Tensor:
    """Over the last three axes, (B, H, W)."""
    return (values * inside).sum((-3, -2, -1)) / inside.sum()
