"""Batches from the feature cache: a frozen encoder's maps of a few fixed views of each image.

View 0 is the clean image, and the others are perturbed. Losses and filters work on copies of the
images and masks that are smaller by `cache.stride`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from eln_study.config.seeds import Streams
from eln_study.config.settings import VOID, Augment, Settings
from eln_study.data.catalog import Catalog, Sample
from eln_study.data.loading.augment import follow, rearrange
from eln_study.data.loading.batches import Batches, Tensors, normalize, perturb_colors, to_unit
from eln_study.data.loading.source import Bytes, Item, Source, scale_mask

_KEPT_BYTES = 16 * 2**20
_small_masks: dict[object, Bytes] = {}  # held by the process, for its later trials too


class Encoded(NamedTuple):
    image: Bytes
    """(h, w, 3), the small copy of the view."""
    maps: list[Tensor]
    """Each (rows, columns, channels), in bfloat16."""


class Features(Protocol):
    def get(self, sample: Sample, view: int) -> Encoded: ...


def draw_view(image: Bytes, sample: Sample, view: int, augment: Augment) -> tuple[Tensor, bool]:
    """(1, 3, H, W) from 0 to 1, and whether to encode it mirrored. No replicate plays a part."""
    if view == 0:
        return to_unit(image[None]), False

    def rng_of(name: str) -> np.random.Generator:
        return np.random.default_rng(Streams(0, 0)("cached view", sample.content, view, name))

    mirrored = bool(rng_of("flip").uniform() < augment.flip)
    return perturb_colors(to_unit(image[None]), augment, rng_of), mirrored


class CachedSource(Source):
    """Its items come with their maps. Only validation and test masks keep their own size."""

    def __init__(self, catalog: Catalog, settings: Settings, features: Features) -> None:
        super().__init__(catalog, settings.data.model_copy(update={"resize": settings.small_size}))
        self.features, self._scored = features, {*catalog.val, *catalog.test}
        self._count = len(self._scored)
        self._full_size = Source(catalog, settings.data)

    def load(self, sample: Sample) -> Item:
        mask = super().load(sample).mask if sample in self._scored else self.small_mask(sample)
        image, maps = self.features.get(sample, 0)
        return Item(image, mask, maps)

    def to_show(self, sample: Sample) -> Item:
        return self._full_size.decode(sample)

    def in_memory(self) -> bool:
        return True

    def small_mask(self, sample: Sample) -> Bytes | None:
        if (name := (sample.mask_content, self.resize)) in _small_masks:
            return _small_masks[name]
        image, mask, _ = self.decode(sample)
        small = None if mask is None else scale_mask(mask, image.shape[:2])
        if small is not None and small.nbytes * len(_small_masks) < _KEPT_BYTES:
            _small_masks[name] = small
        return small


class CachedBatches(Batches):
    """Each batch of images comes with its maps, as `NAME/map0` and so on."""

    source: CachedSource

    def hidden_masks(self, step: int) -> Tensor:
        count = self.settings.batch.unlabeled
        return self._masks(*self._draw("unlabeled", self.unlabeled, count, step))

    def _labeled_batch(self, step: int) -> Tensors:
        samples, mirrored = self._draw("labeled", self.labeled, self.settings.batch.labeled, step)
        truth = self._masks(samples, mirrored)
        if not (self.phase == "semi" and self.settings.augment.perturb_labeled):
            return self._stacked("images", samples, mirrored) | {"truth": truth}
        batch = self._perturbed("images", samples, mirrored, 0, step, "labeled")
        origin = batch.pop("images/origin", None)
        return batch | {"truth": truth if origin is None else follow(truth, origin, 0)}

    def _unlabeled_batch(self, step: int) -> Tensors:
        count = self.settings.batch.unlabeled
        samples, mirrored = self._draw("unlabeled", self.unlabeled, count, step)
        batch = self._stacked("clean", samples, mirrored)
        batch["inside"] = torch.ones_like(batch["clean"][:, 0], dtype=torch.bool)
        for number, name in enumerate(self.views):
            batch |= self._perturbed(name, samples, mirrored, number, step, "unlabeled")
        if self.settings.filter == "oracle":
            batch["hidden"] = self._masks(samples, mirrored)
        return batch

    def _draw(
        self, stream: str, pool: Sequence[Sample], count: int, step: int
    ) -> tuple[list[Sample], list[bool]]:
        """A step's samples, and which of them are mirrored: image, maps and mask alike."""
        draws = self._rng(stream, self.phase, "flip", step).uniform(size=count)
        return self._samples(stream, pool, count, step), list(draws < self.view_augment.flip)

    def _masks(self, samples: list[Sample], mirrored: list[bool]) -> Tensor:
        void = np.full(self.settings.small_size, VOID, np.uint8)
        masks = map(self.source.small_mask, samples)
        return _stack([torch.tensor(void if mask is None else mask) for mask in masks], mirrored)

    def _stacked(
        self, name: str, samples: list[Sample], mirrored: list[bool], views: Sequence[int] = ()
    ) -> Tensors:
        encoded = list(map(self.source.features.get, samples, views or [0] * len(samples)))
        images = _stack([torch.tensor(one.image) for one in encoded], mirrored)
        batch = {name: normalize(to_unit(images.numpy()))}
        for level, maps in enumerate(zip(*(one.maps for one in encoded), strict=True)):
            batch[f"{name}/map{level}"] = _stack(maps, mirrored)
        return batch

    def _perturbed(
        self,
        name: str,
        samples: list[Sample],
        mirrored: list[bool],
        number: int,
        step: int,
        stream: str,
    ) -> Tensors:
        """The method's view `number`. Its views of one image never take the same stored one."""
        stored = self.settings.cached_views(len(self.views))
        first = self._rng(stream, "stored view", step).integers(stored, size=len(samples))
        batch = self._stacked(name, samples, mirrored, ((first + number) % stored + 1).tolist())
        images, origin = rearrange(
            batch.pop(name), self.settings.augment, lambda use: self._rng(stream, use, number, step)
        )
        if origin is None:
            return batch | {name: images}
        mixed = {key: _mixed(maps, origin) for key, maps in batch.items()}
        return mixed | {name: images, f"{name}/origin": origin}


def _stack(parts: Sequence[Tensor], mirrored: list[bool]) -> Tensor:
    return torch.stack([p.flip(1) if flip else p for p, flip in zip(parts, mirrored, strict=True)])


def _mixed(maps: Tensor, origin: Tensor) -> Tensor:
    """CutMix on (B, rows, columns, channels): a cell comes from the image at its centre."""
    (height, width), (_, rows, columns, _) = origin.shape[1:], maps.shape
    row, column = torch.arange(rows)[:, None], torch.arange(columns)
    centres = origin[
        :, (2 * row + 1) * height // (2 * rows), (2 * column + 1) * width // (2 * columns)
    ]
    cells = (centres.long() // (height * width) * rows + row) * columns + column
    return maps.flatten(0, 2).index_select(0, cells.flatten()).view_as(maps)
