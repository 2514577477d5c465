"""DeepLabv3+: the main network, its auxiliary decoders, and the network of ELN and s-ECN."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eln_study.config.settings import Model, Network
from eln_study.models.encoders import Encoder, Features
from eln_study.models.layers import AtrousConv, Norm
from eln_study.models.resizing import conv_of_enlarged, resize


def _unit(conv: nn.Conv2d, dropout: float = 0.0) -> nn.Sequential:
    layers = [conv, Norm(conv.out_channels), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers, *([nn.Dropout(dropout)] if dropout else []))


def _conv(inputs: int, outputs: int, kernel: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, bias=False)


class Aspp(nn.Module):
    def __init__(self, inputs: int, network: Network) -> None:
        super().__init__()
        width = network.channels
        convs = [_conv(inputs, width, 1), *(AtrousConv(inputs, width, r) for r in network.rates)]
        self.branches = nn.ModuleList(_unit(conv) for conv in convs)
        self.pooled = _unit(_conv(inputs, width, 1))
        self.merge = _unit(_conv(width * (len(convs) + 1), width, 1), network.dropout[0])

    def forward(self, x: Tensor) -> Tensor:
        parts = [branch(x) for branch in self.branches]
        pooled = torch.empty_like(parts[0]).copy_(self.pooled(x.mean((2, 3), keepdim=True)))
        merged: Tensor = self.merge(torch.cat([*parts, pooled], dim=1))
        return merged


class Decoder(nn.Module):
    """ASPP, two convolutions over it and the low-level features, and the Seg head."""

    def __init__(self, encoder: Encoder, network: Network, outputs: int) -> None:
        super().__init__()
        width = network.channels
        self.aspp = Aspp(encoder.high_channels, network)
        self.low = _unit(_conv(encoder.low_channels, network.low_channels, 1))
        self.fuse = nn.Sequential(
            _unit(_conv(width + network.low_channels, width, 3), network.dropout[1]),
            _unit(_conv(width, width, 3), network.dropout[2]),
        )
        self.seg = nn.Sequential(
            nn.Conv2d(width, width, 1), nn.ReLU(inplace=True), nn.Conv2d(width, outputs, 1)
        )

    def trunk(self, features: Features) -> Tensor:
        """What the heads read: (B, channels, h, w), at the size of the low-level features."""
        first, second = self.fuse.children()
        conv, *rest = first.children()
        high, low = self.aspp(features.high), self.low(features.low)
        fused = conv_of_enlarged(high, low, conv.get_parameter("weight"))
        for layer in (*rest, second):
            fused = layer(fused)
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
