"""A network is an encoder and a head."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eln_study.config.settings import Model
from eln_study.models.encoders import Encoder, build_encoder
from eln_study.models.heads import Head, build_head
from eln_study.models.resizing import resize


def enlarge_logits(logits: Tensor, size: Sequence[int]) -> Tensor:
    """A head's logits at the images' size, in float32."""
    # With few classes, resizing and softmax are fastest with each class in its own plane.
    return resize(logits.float().contiguous(), size)


class EncoderDecoder(nn.Module):
    """Images (B, inputs, H, W) to logits (B, outputs, H, W)."""

    def __init__(self, encoder: Encoder, head: Head) -> None:
        super().__init__()
        self.encoder, self.decoder = encoder, head

    def forward(self, images: Tensor) -> Tensor:
        return enlarge_logits(self.coarse_logits(images), images.shape[-2:])

    def coarse_logits(self, images: Tensor) -> Tensor:
        """At the head's own size."""
        maps = self.encoder(images.contiguous(memory_format=torch.channels_last))
        logits: Tensor = self.decoder(maps, images.shape[-2:])[0]
        return logits


class Segmenter(EncoderDecoder):
    """The main network, with the paper's Proj head beside its own."""

    def __init__(self, model: Model, classes: int) -> None:
        encoder = build_encoder(model)
        super().__init__(encoder, build_head(model, encoder.channels, classes))
        width = self.decoder.width
        # A 1x1 convolution is a linear layer on each pixel. In this form the head can run on
        # just the pixels that the contrastive loss samples.
        self.proj = nn.Sequential(
            nn.Linear(width, width), nn.ReLU(inplace=True), nn.Linear(width, model.embedding)
        )

    def embed(self, features: Tensor, pixels: Tensor) -> Tensor:
        """Embeddings (N, D) of `pixels`, which index the features' flattened (B, h, w)."""
        rows = features.permute(0, 2, 3, 1).flatten(0, 2).index_select(0, pixels)
        embeddings: Tensor = self.proj(rows).float()
        return embeddings
