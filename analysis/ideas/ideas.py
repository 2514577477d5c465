"""Two ideas for a filter that ranks errors better than ELN does. `ideas.yaml` tries them."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eln_study import Filter, Prediction, Selection

VOID = 255


def small_network(inputs: int, outputs: int, width: int = 16) -> nn.Sequential:
    """Dilated convolutions at stride 2 that see 31 pixels across."""
    layers: list[nn.Module] = []
    for stride, rate in ((2, 1), (1, 1), (1, 2), (1, 4)):
        conv = nn.Conv2d(width if layers else inputs, width, 3, stride, rate, rate, bias=False)
        layers += [conv, nn.BatchNorm2d(width), nn.ReLU()]
    enlarge = nn.Upsample(scale_factor=2, mode="bilinear")
    return nn.Sequential(*layers, nn.Conv2d(width, outputs, 1), enlarge)


class Errors(Filter):
    """ELN's inputs and loss on a small network, with either idea or both.

    `on_confidence`: the network only corrects the log-odds of the confidence.
    `held_out`: it learns from the errors of two small segmenters, each on the labelled images that
    the other one trains on. Masks tell the halves apart, so crops must be whole images.
    """

    def __init__(self, classes: int, on_confidence: bool = False, held_out: bool = False) -> None:
        super().__init__(classes)
        self.on_confidence = on_confidence
        self.network = small_network(3 + classes + 1, 1)
        self.segmenters = nn.ModuleList(small_network(3, classes) for _ in range(2 * held_out))

    def forward(self, prediction: Prediction) -> Tensor:
        inputs = [prediction.images, prediction.probabilities, prediction.entropy[:, None]]
        logit: Tensor = self.network(torch.cat(inputs, dim=1))[:, 0]
        return logit + prediction.confidence.logit(1e-6) if self.on_confidence else logit

    def select(self, prediction: Prediction) -> Selection:
        logit = self(prediction)
        return Selection(logit > 0, logit)

    def loss(self, prediction: Prediction, truth: Tensor) -> Tensor:
        total = torch.zeros((), device=truth.device)
        if self.segmenters:
            odd = ((truth > 0).sum((1, 2)) % 2 == 1)[:, None, None, None]  # the same when flipped
            first, second = (segmenter(prediction.images) for segmenter in self.segmenters)
            total = F.cross_entropy(torch.where(odd, first, second), truth, ignore_index=VOID)
            prediction = Prediction(prediction.images, torch.where(odd, second, first).detach())
        right = prediction.labels == truth
        wrong = ~right & (truth != VOID)
        rights, wrongs = (part.sum((1, 2), keepdim=True).clamp(min=1) for part in (right, wrong))
        weight = right + wrong * rights / wrongs
        return total + F.binary_cross_entropy_with_logits(self(prediction), right.float(), weight)
