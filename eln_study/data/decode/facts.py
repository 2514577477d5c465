"""What the checks need to know of a decoded image or mask. The scan caches it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eln_study.data.decode import content
from eln_study.data.decode.images import Images, rgb
from eln_study.data.decode.masks import Masks
from eln_study.data.decode.stored import DecodeError, Stored

MAX_MASK_VALUES = 65_536
_STRAY_VALUES = 8
_HOT_SHARE = 1e-4


@dataclass
class Facts:
    error: str = ""
    content: str = ""
    shape: list[int] = field(default_factory=list)
    volume: bool = False
    turn: int = 1
    axes: str = ""
    notes: list[str] = field(default_factory=list)

    brightest: int = 0
    """Of the decoded image."""
    flat: bool = False
    """Has it one value only, as an empty slice has?"""
    deep: list[int] = field(default_factory=list)
    """The range of a 16-bit picture's own values, without its hot pixels."""

    values: list[int] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    inner: list[int] = field(default_factory=list)
    """For each of `values`, its pixels whose four neighbours have it too."""
    colors: list[int] = field(default_factory=list)
    """The palette's colour for each of `values`."""
    bilevel: bool = False
    """Can the file hold only 0 and 1?"""
    lossy: bool = False
    noisy: bool = False


def of_images(images: Images) -> list[Facts]:
    source = images.source
    deep = not source.volume and source.array.dtype.kind in "iu" and source.array.itemsize > 1
    return [
        Facts(
            **_common(source, image),
            content=content.of_image(rgb(image)),
            brightest=int(image.max()),
            flat=bool(source.volume and image.min() == image.max()),
            deep=_usual_range(source.array) if deep else [],
        )
        for image in images.slices
    ]


def of_masks(masks: Masks) -> list[Facts]:
    return [_of_mask(mask, masks) for mask in masks.slices]


def _common(source: Stored, pixels: NDArray[Any]) -> dict[str, Any]:
    kept = {"volume": source.volume, "turn": source.turn, "axes": source.axes}
    return kept | {"shape": list(pixels.shape[:2]), "notes": list(source.notes)}


def _usual_range(array: NDArray[Any]) -> list[int]:
    values = array[array != 0xFFFF]  # saturated, or no data
    if values.size < array.size / 10:
        return [0, 0xFFFF]
    hot = min(max(3, int(values.size * _HOT_SHARE)), (values.size - 1) // 2)
    values.partition((hot, -1 - hot))
    return [int(values[hot]), int(values[-1 - hot])]


def _of_mask(mask: NDArray[Any], masks: Masks) -> Facts:
    values, counts = content.histogram(mask)
    if len(values) > MAX_MASK_VALUES:
        raise DecodeError(f"holds more than {MAX_MASK_VALUES:,} values, as a photograph does")
    edge = np.zeros(mask.shape, bool)
    across, down = mask[:, 1:] != mask[:, :-1], mask[1:] != mask[:-1]
    edge[:, 1:] |= across
    edge[:, :-1] |= across
    edge[1:] |= down
    edge[:-1] |= down
    inner = counts - np.bincount(np.searchsorted(values, mask[edge]), minlength=len(values))
    return Facts(
        **_common(masks.source, mask),
        content=content.of_values(mask),
        values=values.tolist(),
        counts=counts.tolist(),
        inner=inner.tolist(),
        colors=[masks.palette[value] for value in values] if masks.palette else [],
        bilevel=bool(masks.source.array.dtype == bool),
        lossy=bool(masks.source.lossy),
        noisy=len(values) > _STRAY_VALUES and _noisy(mask, len(values)),
    )


def _noisy(mask: NDArray[Any], distinct: int) -> bool:
    """Do most values fill no 2x2 block anywhere? Real classes do; JPEG noise and blur do not."""
    corner = mask[:-1, :-1]
    solid = (corner == mask[1:, :-1]) & (corner == mask[:-1, 1:]) & (corner == mask[1:, 1:])
    stray = distinct - len(np.unique(corner[solid]))
    return stray >= _STRAY_VALUES and stray > distinct / 2
