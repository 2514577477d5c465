"""Decodes a sample, and makes sure that it is still what the study was planned with."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eln_study.data.catalog import Catalog, Sample
from eln_study.data.decode import DecodeError, content, open_image, open_mask, to_classes
from eln_study.data.decode.images import rgb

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
    _verify(path, (key, sample.page), sample.content, lambda: content.of_image(image))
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
        classes = [coding.ids.get(value, -1) for value in content.histogram(values)[0].tolist()]
        return content.with_meaning(content.of_values(values), classes)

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
