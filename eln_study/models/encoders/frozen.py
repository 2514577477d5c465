"""`model.frozen`: an encoder that is no part of the network's weights."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from eln_study.models.encoders.base import Encoder


class Frozen(Encoder):
    """Runs an encoder in eval mode and without gradient, or looks its maps up.

    The encoder is not registered as a submodule. So no optimiser, checkpoint or `train()` reaches
    it, and a copy of the network, such as the teacher, shares it.
    """

    def __init__(self, encoder: Encoder, levels: Sequence[int]) -> None:
        """`levels` are the maps that the head reads."""
        super().__init__([encoder.channels[level] for level in levels])
        self._hidden, self._levels = (encoder.requires_grad_(False).eval(),), levels
        self.cached_size: Sequence[int] | None = None
        """With the feature cache: the size at which the encoder saw the images."""
        self._provided: list[tuple[Tensor, Tensor, list[Tensor]]] = []

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def encoder(self) -> Encoder:
        return self._hidden[0]

    def provide(self, batches: Iterable[tuple[Tensor, list[Tensor]]]) -> None:
        """Until the next call, `forward` answers these images with these maps."""
        self._provided = [(images, images.clone(), maps) for images, maps in batches]

    def forward(self, images: Tensor) -> list[Tensor]:
        if self.cached_size is None:
            return self.encode(images)
        for known, as_provided, maps in self._provided:
            if known.data_ptr() == images.data_ptr() and images.equal(as_provided):
                return list(maps)
        raise ValueError(
            "the feature cache has only the batch's own images and views, and not changed "
            "ones. Set cache.enabled to false"
        )

    @torch.no_grad()
    def encode(self, images: Tensor) -> list[Tensor]:
        maps = self.encoder(images)
        return [maps[level] for level in self._levels]

    def image_size(self, images: Tensor) -> Sequence[int]:
        return self.cached_size or images.shape[-2:]
