"""Images and masks at the size that the networks see."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Catalog, Sample
from eln_study.data.generated import draw
from eln_study.data.loading.verified import load_image, load_mask

Bytes = NDArray[np.uint8]

KEEP_BYTES = 256 * 2**20
"""A data set stays decoded in memory if it is no larger than this. A larger one is streamed."""
_ALIGN = 8


class Item(NamedTuple):
    image: Bytes
    """(h, w, 3), scaled."""
    mask: Bytes | None
    """(H, W), at the file's own size, which is where predictions are scored."""
    maps: Sequence[Any] = ()
    """From the feature cache: the encoder's maps of the image."""

    def scaled_mask(self) -> Bytes:
        assert self.mask is not None
        return scale_mask(self.mask, self.image.shape[:2])


def scale_image(image: Bytes, size: int | None, resize: tuple[int, int] | None) -> Bytes:
    """Apply `data.resize` or `data.size`. The longer side is rounded to a multiple of 8."""
    height, width = image.shape[:2]
    if resize:
        height, width = resize
    elif size:
        longer = max(height, width) * size / min(height, width)
        longer = size if height == width else max(size, round(longer / _ALIGN) * _ALIGN)
        height, width = (size, longer) if height < width else (longer, size)
    if (height, width) == image.shape[:2]:
        return image
    return np.asarray(Image.fromarray(image).resize((width, height), Image.Resampling.BILINEAR))


def scale_mask(mask: Bytes, shape: tuple[int, ...]) -> Bytes:
    if mask.shape == shape:
        return mask
    return np.asarray(Image.fromarray(mask).resize((shape[1], shape[0]), Image.Resampling.NEAREST))


class Source:
    """Loads the samples of one catalog."""

    _latest: tuple[Any, dict[Sample, Item]] = (None, {})
    _lock = threading.Lock()

    def __init__(self, catalog: Catalog, data: Data) -> None:
        self.catalog, self.size, self.resize = catalog, data.size, data.resize
        self._count = sum(map(len, (catalog.train, catalog.extra, catalog.val, catalog.test)))

    def load(self, sample: Sample) -> Item:
        """Raises `DecodeError` if the files no longer give the pixels that were planned with."""
        kept = self._kept()
        if sample in kept:
            return kept[sample]
        image, mask, _ = item = self.decode(sample)
        if (image.nbytes + (0 if mask is None else mask.nbytes)) * self._count <= KEEP_BYTES:
            kept[sample] = item
        return item

    def decode(self, sample: Sample) -> Item:
        """`load`, without keeping anything."""
        if self.catalog.generated:
            image, mask = draw(self.catalog.generated, sample.id)
            return Item(scale_image(image, self.size, self.resize), mask)
        image = load_image(sample, self.catalog)
        labels = load_mask(sample, self.catalog, image.shape[:2]) if sample.mask else None
        return Item(scale_image(image, self.size, self.resize), labels)

    def to_show(self, sample: Sample) -> Item:
        """The image and its mask for a figure."""
        return self.load(sample)

    def in_memory(self) -> bool:
        """True if images stay in memory once they are decoded, judged by the first."""
        self.load(first := self.catalog.train[0])
        return first in self._kept()

    def _kept(self) -> dict[Sample, Item]:
        # Held by the process, so that the next trial of a reused worker finds the images decoded.
        key = (self.catalog.fingerprint, self.size, self.resize)
        with Source._lock:
            if Source._latest[0] != key:
                Source._latest = (key, {})
            return Source._latest[1]
