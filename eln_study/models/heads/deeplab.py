"""The decoder of DeepLabv3+, which the paper uses."""

import math
from collections.abc import Iterable, Sequence
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eln_study.config.settings import Network
from eln_study.models.heads.base import Head
from eln_study.models.layers import AtrousConv, conv1x1, conv3x3, with_norm_and_relu
from eln_study.models.resizing import conv_of_enlarged

_LOW_STRIDE = 4


class DeepLabHead(Head):
    """ASPP on the last map, two convolutions over that and the first map, and the Seg head."""

    def __init__(self, channels: Sequence[int], classes: int, network: Network) -> None:
        width = network.channels
        super().__init__(width)
        self.aspp = Aspp(channels[-1], network)
        self.low = with_norm_and_relu(conv1x1(channels[0], network.low_channels))
        self.fuse = nn.Sequential(
            with_norm_and_relu(conv3x3(width + network.low_channels, width), network.dropout[1]),
            with_norm_and_relu(conv3x3(width, width), network.dropout[2]),
        )
        self.seg = nn.Sequential(
            nn.Conv2d(width, width, 1), nn.ReLU(inplace=True), nn.Conv2d(width, classes, 1)
        )

    def forward(self, maps: list[Tensor], size: Sequence[int]) -> tuple[Tensor, Tensor]:
        low, high = maps[0], maps[-1]
        fine = [math.ceil(side / _LOW_STRIDE) for side in size]
        if low.shape[-2:] == high.shape[-2:] and low.shape[-1] < fine[-1]:  # a plain transformer
            low = F.interpolate(low, fine, mode="bilinear")
        (conv, *rest), second = cast(Iterable[nn.Sequential], self.fuse)
        x = conv_of_enlarged(self.aspp(high), self.low(low), cast(Tensor, conv.weight))
        for layer in (*rest, second):
            x = layer(x)
        return self.seg(x), x


class Aspp(nn.Module):
    """Atrous spatial pyramid pooling."""

    def __init__(self, inputs: int, network: Network) -> None:
        super().__init__()
        width = network.channels
        convs = [conv1x1(inputs, width), *(AtrousConv(inputs, width, r) for r in network.rates)]
        self.branches = nn.ModuleList(map(with_norm_and_relu, convs))
        self.pooled = with_norm_and_relu(conv1x1(inputs, width))
        joined = width * (len(convs) + 1)
        self.merge = with_norm_and_relu(conv1x1(joined, width), network.dropout[0])

    def forward(self, x: Tensor) -> Tensor:
        parts = [branch(x) for branch in self.branches]
        # `expand_as` would lose the channels-last layout.
        pooled = torch.empty_like(parts[0]).copy_(self.pooled(x.mean((2, 3), keepdim=True)))
        merged: Tensor = self.merge(torch.cat([*parts, pooled], dim=1))
        return merged
