"""Images and masks at the size that the networks see, checked to be those that were planned."""

import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Catalog, Sample
from eln_study.data.decode import DecodeError, open_image, open_mask, to_classes
from eln_study.data.decode.images import rgb
from eln_study.data.decode.summary import histogram, image_hash, mask_hash, values_hash
from eln_study.data.generated import draw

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


def scaled_size(
    shape: Sequence[int], size: int | None, resize: Sequence[int] | None
) -> tuple[int, int]:
    """After `data.resize` or `data.size`. The longer side is rounded to a multiple of 8."""
    height, width = resize or shape
    if resize or not size:
        return height, width
    longer = max(height, width) * size / min(height, width)
    longer = size if height == width else max(size, round(longer / _ALIGN) * _ALIGN)
    return (size, longer) if height < width else (longer, size)


def scale_image(image: Bytes, size: int | None, resize: tuple[int, int] | None) -> Bytes:
    height, width = scaled_size(image.shape[:2], size, resize)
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


VOLUME_BYTES = 512 * 2**20
"""Decoded volumes stay in memory up to this size, since each of their slices is asked for."""
_CHANGED = (
    "is not what it was when the study was planned: the file has changed, or this machine decodes "
    "it differently. Run the study again, with the same libraries on every machine"
)

_verified: set[Hashable] = set()
_volumes: dict[Hashable, NDArray[Any]] = {}
_lock = threading.Lock()


def load_image(sample: Sample, catalog: Catalog) -> NDArray[np.uint8]:
    path, decoding = sample.image, catalog.decoding
    key = (_stamp(path), decoding)
    image = rgb(_slice(path, sample.page, key, lambda: open_image(path, decoding).slices))
    _verify(path, (key, sample.page), sample.content, lambda: image_hash(image))
    return image


def load_mask(sample: Sample, catalog: Catalog, size: tuple[int, ...]) -> NDArray[np.uint8]:
    path, coding = sample.mask, catalog.coding
    assert path is not None
    # Shapes travel with their sample, so their file is not read again.
    options = (coding.by_color, coding.by_brightness, coding.exif, coding.slice_axis)
    key = (sample.shapes or _stamp(path), *options, coding.mask_key)
    values = _slice(
        path, sample.page, key, lambda: open_mask(path, coding, sample.shapes, size).slices
    )

    def hashed() -> str:
        classes = [coding.ids.get(value, -1) for value in histogram(values)[0].tolist()]
        return mask_hash(values_hash(values), classes)

    _verify(path, (key, sample.page), sample.mask_content, hashed)
    return to_classes(values, coding)


def _stamp(path: str) -> Hashable:
    try:
        status = os.stat(path)
    except OSError as error:
        raise DecodeError(f"{path}: cannot be opened ({error.strerror})") from None
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _slice(path: str, page: int, key: Hashable, decode: Callable[[], NDArray[Any]]) -> NDArray[Any]:
    with _lock:
        slices = _volumes.get(key)
    if slices is None:
        try:
            slices = decode()
        except DecodeError as error:
            raise DecodeError(f"{path}: {error}") from None
        if len(slices) > 1:
            _keep(key, slices)
    if page >= len(slices):
        raise DecodeError(f"{path} {_CHANGED}")
    found: NDArray[Any] = slices[page]
    return found.copy() if len(slices) > 1 else found


def _keep(key: Hashable, slices: NDArray[Any]) -> None:
    with _lock:
        _volumes[key] = slices
        while len(_volumes) > 2 and sum(v.nbytes for v in _volumes.values()) > VOLUME_BYTES:
            del _volumes[next(iter(_volumes))]


def _verify(path: str, key: Hashable, expected: str, hashed: Callable[[], str]) -> None:
    """Hashes once a process, until the file changes."""
    if (key, expected) not in _verified:
        if hashed() != expected:
            raise DecodeError(f"{path} {_CHANGED}")
        _verified.add((key, expected))
