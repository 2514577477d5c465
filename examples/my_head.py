from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor, nn

from eln_study import Head


class Pyramid(Head):  # projects every map to one width, and adds them up at the finest size
    def __init__(self, channels: Sequence[int], classes: int, width: int = 32) -> None:
        super().__init__(width)
        self.project = nn.ModuleList(nn.Conv2d(inputs, width, 1) for inputs in channels)
        self.mix = nn.Sequential(
            nn.Conv2d(width, width, 3, padding=1, bias=False), nn.BatchNorm2d(width), nn.ReLU()
        )
        self.classify = nn.Conv2d(width, classes, 1)

    def forward(self, maps: list[Tensor], size: Sequence[int]) -> tuple[Tensor, Tensor]:
        levels = [project(one) for project, one in zip(self.project, maps, strict=True)]
        finest = maps[0].shape[-2:]
        features = self.mix(sum(F.interpolate(one, finest, mode="bilinear") for one in levels))
        return self.classify(features), features
