"""Candidates for a better filter. The studies beside this file try them."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eln_study import Filter, Method, Networks, Prediction, Selection

VOID = 255


class Errors(Filter):
    """ELN's inputs and loss on a small network, with either of two changes.

    `per_class`: Eq. 5 balances right and wrong pixels within each predicted class, not each image.
    `features`: the channels of the encoder's last map, if the network should read that too.
    """

    def __init__(
        self, classes: int, per_class: bool = False, features: int = 0, cutoff: float = 0.5
    ) -> None:
        super().__init__(classes)
        self.per_class, self.cutoff, width = per_class, cutoff, 16
        self.first = nn.Conv2d(3 + classes + 1, width, 3, stride=2, padding=1)
        self.from_features = nn.Conv2d(features, width, 1) if features else None
        layers: list[nn.Module] = []
        for rate in (1, 2, 4):
            layers += [nn.BatchNorm2d(width), nn.ReLU(), nn.Conv2d(width, width, 3, 1, rate, rate)]
        self.rest = nn.Sequential(*layers, nn.BatchNorm2d(width), nn.ReLU(), nn.Conv2d(width, 1, 1))

    def forward(self, prediction: Prediction) -> Tensor:
        inputs = [prediction.images, prediction.probabilities, prediction.entropy[:, None]]
        hidden = self.first(torch.cat(inputs, dim=1))
        if self.from_features:
            hidden = hidden + _resized(self.from_features(prediction.maps[-1]), hidden)
        return _resized(self.rest(hidden), prediction.images)[:, 0]

    def select(self, prediction: Prediction) -> Selection:
        logit = self(prediction)
        return Selection(logit.sigmoid() > self.cutoff, logit)

    def loss(self, prediction: Prediction, truth: Tensor) -> Tensor:
        right = (prediction.labels == truth).float()
        wrong = (truth != VOID) * (1 - right)
        images = torch.arange(len(truth), device=truth.device)[:, None, None].expand_as(truth)
        group = prediction.labels if self.per_class else images
        rights, wrongs = (group.flatten().bincount(part.flatten()) for part in (right, wrong))
        wrong = wrong * (rights.clamp(min=1) / wrongs.clamp(min=1))[group]
        return F.binary_cross_entropy_with_logits(self(prediction), right, right + wrong)


class Regions(Filter):
    """Patches of an image that look alike to the encoder vote on each other's label."""

    def __init__(self, classes: int, threshold: float = 0.7) -> None:
        super().__init__(classes)
        self.threshold = threshold

    def select(self, prediction: Prediction) -> Selection:
        features = prediction.maps[-1]
        patches = F.normalize(features.flatten(2), dim=1)  # (B, channels, N)
        likeness = (patches.transpose(1, 2) @ patches / 0.05).softmax(dim=1)  # (B, voters, N)
        own = F.interpolate(prediction.probabilities, features.shape[-2:], mode="area")
        votes = _resized(own.flatten(2).bmm(likeness).view_as(own), prediction.images)
        support = votes.gather(1, prediction.labels[:, None])[:, 0]
        return Selection(support > self.threshold, support)


class Rebalance(Filter):
    """Keeps every pixel, and labels it by p / (running mean of p) ^ `power`."""

    shares: Tensor

    def __init__(self, classes: int, power: float = 0.3) -> None:
        super().__init__(classes)
        self.power = power
        self.register_buffer("shares", torch.full((classes,), 1 / classes))

    def shift(self, probabilities: Tensor) -> Tensor:
        """(C,) to add to the logits, which favours the rare classes."""
        self.shares.lerp_(probabilities.mean((0, 2, 3)), 0.05)
        return -self.power * self.shares.clamp(min=1e-4).log()

    def select(self, prediction: Prediction) -> Selection:
        shifted = prediction.logits + self.shift(prediction.probabilities)[:, None, None]
        return Selection(prediction.inside, prediction.confidence, shifted.max(dim=1).indices)


class RebalancedControl(Method):
    """Supervised training, with the same shift added to the `light` head's bias at the end."""

    def __init__(self, networks: Networks, power: float = 0.3) -> None:
        super().__init__(networks)
        self.rule = networks.add("rule", lambda: Rebalance(networks.classes, power), scored=False)

    def semi(self, batch: dict[str, Tensor]) -> None:
        shift = self.rule.shift(self.supervise(batch)[0].logits.softmax(dim=1))
        if self.step == self.settings.steps.semi - 1:
            self.student.get_parameter("decoder.classify.bias").data += shift


def _resized(maps: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(maps, like.shape[-2:], mode="bilinear")
