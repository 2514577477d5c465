"""Two small heads on the deepest maps, for encoders that already know what they see."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eln_study.models.heads.base import Head
from eln_study.models.layers import conv1x1, conv3x3, with_norm_and_relu
from eln_study.models.resizing import resize


class LinearHead(Head):
    """A linear probe. Its features are the encoder's."""

    def __init__(self, channels: Sequence[int], classes: int) -> None:
        super().__init__(channels[-1])
        self.classify = nn.Conv2d(channels[-1], classes, 1)

    def forward(self, maps: list[Tensor], size: Sequence[int]) -> tuple[Tensor, Tensor]:
        return self.classify(maps[-1]), maps[-1]


class LightHead(Head):
    """A 1x1 convolution, a residual 3x3 one, and a 1x1 to the classes."""

    def __init__(
        self, channels: Sequence[int], classes: int, width: int, maps: int = 1, dropout: float = 0
    ) -> None:
        super().__init__(width)
        self.maps, self.dropout = maps, nn.Dropout2d(dropout, inplace=True)
        self.reduce = with_norm_and_relu(conv1x1(sum(channels[-maps:]), width))
        self.mix = with_norm_and_relu(conv3x3(width, width))
        self.classify = nn.Conv2d(width, classes, 1)

    def forward(self, maps: list[Tensor], size: Sequence[int]) -> tuple[Tensor, Tensor]:
        maps = maps[-self.maps :]
        finest = maps[0].shape[-2:]
        maps = [one if one.shape[-2:] == finest else resize(one, finest) for one in maps]
        reduced = self.reduce(self.dropout(torch.cat(maps, dim=1)))
        features = reduced + self.mix(reduced)
        return self.classify(features), features
