"""DeepLabv3+: the main network, its auxiliary decoders, and the network of ELN and s-ECN."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from eln_study.config.settings import Model, Network
from eln_study.models.aspp import Aspp
from eln_study.models.encoders import Encoder, Features
from eln_study.models.layers import Conv, Relu, Unit
from eln_study.models.resizing import conv_of_enlarged, resize


class Decoder(nn.Module):
    """ASPP, two convolutions over it and the low-level features, and the Seg head."""

    def __init__(self, encoder: Encoder, network: Network, outputs: int) -> None:
        super().__init__()
        width = network.channels
        self.aspp = Aspp(encoder.high_channels, network)
        self.low = Unit(Conv(encoder.low_channels, network.low_channels, 1))
        self.fuse = nn.Sequential(
            Unit(Conv(width + network.low_channels, width, 3), network.dropout[1]),
            Unit(Conv(width, width, 3), network.dropout[2]),
        )
        self.seg = nn.Sequential(
            Conv(width, width, 1, bias=True), Relu(), Conv(width, outputs, 1, bias=True)
        )

    def trunk(self, features: Features) -> Tensor:
        """What the heads read: (B, channels, h, w), at the size of the low-level features."""
        first, second = cast(Iterable[Unit], self.fuse)
        weight = first.parts()[0].weight
        high, low = self.aspp(features.high), self.low(features.low)
        fused: Tensor = second(first.finish(conv_of_enlarged(high, low, weight)))
        return fused

    def logits(self, trunk: Tensor, size: Sequence[int]) -> Tensor:
        # With few classes, resizing and softmax are fastest with each class in its own plane.
        return resize(self.seg(trunk).float().contiguous(), size)

    def forward(self, features: Features, size: Sequence[int]) -> Tensor:
        return self.logits(self.trunk(features), size)


class DeepLab(nn.Module):
    """Images (B, inputs, H, W) to logits (B, outputs, H, W), or to logits of the given size."""

    def __init__(self, network: Network, inputs: int, outputs: int, *, dilate: bool) -> None:
        super().__init__()
        self.encoder = Encoder(network, inputs, dilate=dilate)
        self.decoder = Decoder(self.encoder, network, outputs)

    def forward(self, images: Tensor, size: Sequence[int] | None = None) -> Tensor:
        images = images.contiguous(memory_format=torch.channels_last)
        logits: Tensor = self.decoder(self.encoder(images), size or images.shape[-2:])
        return logits


class Segmenter(DeepLab):
    """The main network: DeepLabv3+ with a Proj head beside its Seg head."""

    def __init__(self, model: Model, classes: int) -> None:
        super().__init__(model, 3, classes, dilate=True)
        # A 1x1 convolution is a linear layer on each pixel. In this form the head can run on
        # just the pixels that the contrastive loss samples.
        self.proj = nn.Sequential(
            nn.Linear(model.channels, model.channels),
            nn.ReLU(inplace=True),
            nn.Linear(model.channels, model.embedding),
        )

    def embed(self, trunk: Tensor, pixels: Tensor) -> Tensor:
        """Embeddings (N, D) of `pixels`, which index the trunk's flattened (B, h, w)."""
        rows = trunk.permute(0, 2, 3, 1).flatten(0, 2).index_select(0, pixels)
        embeddings: Tensor = self.proj(rows).float()
        return embeddings
