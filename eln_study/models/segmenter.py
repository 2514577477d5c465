"""A network is an encoder and a head."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from eln_study.config.settings import Model
from eln_study.config.value_types import import_class, is_reference
from eln_study.models.encoders import Encoder, build_encoder
from eln_study.models.encoders.frozen import Frozen
from eln_study.models.heads import Head, build_head
from eln_study.models.pretrained import load_pretrained
from eln_study.models.resizing import resize
from eln_study.models.side_effects import seeded

_OF_THE_ENCODER = {"backbone", "backbone_options", "weights", "weights_prefix", "width", "unet"}


def enlarge_logits(logits: Tensor, size: Sequence[int]) -> Tensor:
    """A head's logits at the images' size, in float32."""
    # With few classes, resizing and softmax are fastest with each class in its own plane.
    return resize(logits.float().contiguous(), size)


def frozen_encoder(model: Model) -> Frozen:
    """Its weights are loaded once a process, and depend on no replicate."""
    path = Path(model.weights or "")
    own: Any = import_class(model.backbone, Encoder) if is_reference(model.backbone) else None
    described = model.model_dump_json(include=_OF_THE_ENCODER)
    encoder = _loaded(described, own, path.is_file() and path.stat().st_ctime_ns)
    count = len(encoder.channels)
    return Frozen(encoder, [level for level in model.maps_read or range(count) if level >= -count])


@functools.lru_cache(maxsize=1)
def _loaded(described: str, *_versions: Any) -> Encoder:
    model = Model.model_validate_json(described)
    with seeded(0):
        encoder = build_encoder(model)
        load_pretrained(encoder, model, "model.weights")
    return encoder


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
        logits: Tensor = self.decoder(maps, self.encoder.image_size(images))[0]
        return logits


class Segmenter(EncoderDecoder):
    """The main network, with the paper's Proj head beside its own."""

    def __init__(self, model: Model, classes: int) -> None:
        encoder = frozen_encoder(model) if model.frozen else build_encoder(model)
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
