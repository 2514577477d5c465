"""What the checks need to know of a decoded image or mask, and the hashes of its pixels.

The scan caches the summaries. Phase keys are made from the hashes, so their form is fixed.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from eln_study.config.seeds import digest
from eln_study.data.decode.images import ImageStack, rgb
from eln_study.data.decode.masks import MaskStack
from eln_study.data.decode.raw import DecodeError, Raw

MAX_MASK_VALUES = 65_536
_STRAY_VALUES = 8
_HOT_SHARE = 1e-4
_SAMPLED_PIXELS = 20_000
_THUMBNAIL = (16, 16)
_SAMPLED_SIDE = 160
_MOST_MASK_COLORS = 32


@dataclass
class Summary:
    error: str = ""
    content: str = ""
    shape: list[int] = field(default_factory=list)
    volume: bool = False
    turn: int = 1
    axes: str = ""
    better_axis: int = 0
    axis_in_header: bool = False
    notes: list[str] = field(default_factory=list)

    thumbnail: str = ""
    """Its grey values at 16x16, in hex."""
    few_colors: bool = False
    flat: bool = False
    """True for a slice of one value, such as an empty one."""
    peak: int | None = None
    """The highest of a 16-bit picture's own values, without its hot pixels."""
    span: list[float] = field(default_factory=list)
    """The 0.5th and the 99.5th percentile of a deep file's own values."""
    levels: list[int] = field(default_factory=list)
    """The grey levels that scaling left of each band of a deep file; 256 if it lost few."""

    values: list[int] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    inner: list[int] = field(default_factory=list)
    """For each of `values`, its pixels whose four neighbours have it too."""
    colors: list[int] = field(default_factory=list)
    """The palette's colour for each of `values`."""
    bilevel: bool = False
    """True if the file has one bit a pixel."""
    lossy: bool = False
    noisy: bool = False
    nodata: int | None = None
    """The one of `values` that the file's tag marks as no data."""
    covered: list[tuple[int, int]] = field(default_factory=list)
    """As in `Raw`."""


def of_images(images: ImageStack) -> list[Summary]:
    scaling = of_scaling(images) if images.source.array.itemsize > 1 else {}
    return [_of_image(image, images.source, scaling) for image in images.slices]


def of_masks(masks: MaskStack) -> list[Summary]:
    return [_of_mask(mask, masks) for mask in masks.slices]


def _common(source: Raw, pixels: NDArray[Any]) -> dict[str, Any]:
    kept: dict[str, Any] = {"volume": source.volume, "turn": source.turn, "axes": source.axes}
    kept |= {"better_axis": source.better_axis, "axis_in_header": source.axis_in_header}
    return kept | {"notes": list(source.notes), "shape": list(pixels.shape[:2])}


def _of_image(image: NDArray[np.uint8], source: Raw, scaling: dict[str, Any]) -> Summary:
    step = max(1, min(image.shape[:2]) // _SAMPLED_SIDE)
    picture = Image.fromarray(rgb(image[step // 2 :: step, step // 2 :: step])).convert("L")
    return Summary(
        **_common(source, image),
        content=image_hash(rgb(image)),
        thumbnail=picture.resize(_THUMBNAIL, Image.Resampling.BILINEAR).tobytes().hex(),
        few_colors=len(picture.getcolors(_MOST_MASK_COLORS) or []) > 1,
        flat=bool(source.volume and image.min() == image.max()),
        **scaling,
    )


def of_scaling(images: ImageStack) -> dict[str, Any]:
    """What scaling a deep file to 8 bits has left of it, judged by a sample of its pixels."""
    source = images.source
    grid = source.array.shape[:3]
    count = math.prod(grid)
    positions = np.random.default_rng(0).integers(count, size=min(4 * count, _SAMPLED_PIXELS))
    sampled = np.unravel_index(positions, grid)
    before, after = source.array[sampled], images.slices[sampled]
    levels = []
    for band in range(before.shape[-1]):
        had, kept = len(np.unique(before[:, band])), len(np.unique(after[:, band]))
        levels.append(kept if had > 2 * kept else 256)
    measured = before[np.isfinite(before) & (before != source.nodata)]
    is_picture = not source.volume and source.array.dtype.kind in "iu"
    return {
        "levels": levels,
        "span": np.percentile(measured, (0.5, 99.5)).tolist() if measured.size else [0, 0],
        "peak": _peak(source.array, source.nodata) if is_picture else None,
    }


def _peak(array: NDArray[Any], nodata: float | None) -> int:
    values = array[array != 0xFFFF]  # saturated, or no data
    if nodata != 0xFFFF and values.size < array.size / 10:
        return 0xFFFF
    if nodata is not None:
        values = values[values != nodata]
    if not values.size:
        return 0
    hot = min(max(3, int(values.size * _HOT_SHARE)), (values.size - 1) // 2)
    values.partition(-1 - hot)
    return int(values[-1 - hot])


def _of_mask(mask: NDArray[Any], masks: MaskStack) -> Summary:
    values, counts = histogram(mask)
    if len(values) > MAX_MASK_VALUES:
        raise DecodeError(f"holds more than {MAX_MASK_VALUES:,} values, as a photograph does")
    edge = np.zeros(mask.shape, bool)
    across, down = mask[:, 1:] != mask[:, :-1], mask[1:] != mask[:-1]
    edge[:, 1:] |= across
    edge[:, :-1] |= across
    edge[1:] |= down
    edge[:-1] |= down
    inner = counts - np.bincount(np.searchsorted(values, mask[edge]), minlength=len(values))
    return Summary(
        **_common(masks.source, mask),
        content=values_hash(mask),
        values=values.tolist(),
        counts=counts.tolist(),
        inner=inner.tolist(),
        colors=[masks.palette[value] for value in values] if masks.palette else [],
        bilevel=bool(masks.source.array.dtype == bool),
        lossy=bool(masks.source.lossy),
        noisy=len(values) > _STRAY_VALUES and _noisy(mask, len(values)),
        nodata=next((value for value in values.tolist() if value == masks.source.nodata), None),
        covered=list(masks.source.covered),
    )


def _noisy(mask: NDArray[Any], distinct: int) -> bool:
    """True if most values fill no 2x2 block anywhere, as with JPEG noise and blur."""
    corner = mask[:-1, :-1]
    solid = (corner == mask[1:, :-1]) & (corner == mask[:-1, 1:]) & (corner == mask[1:, 1:])
    stray = distinct - len(np.unique(corner[solid]))
    return stray >= _STRAY_VALUES and stray > distinct / 2


def image_hash(image: NDArray[Any]) -> str:
    return digest(image.shape, hashlib.sha256(np.ascontiguousarray(image).data).hexdigest())


def values_hash(mask: NDArray[Any]) -> str:
    """The same for a mask's values, whatever type of integer its file stores them in."""
    narrow = mask.dtype == np.uint8 or (mask.min() >= 0 and mask.max() < 256)
    return image_hash(mask.astype(np.uint8 if narrow else np.int32, copy=False))


def mask_hash(content: str, classes: Iterable[int]) -> str:
    """`classes` holds the class of each value that occurs, in ascending order of the values."""
    return digest(content, list(classes))


def histogram(mask: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The values that occur, ascending, and how often."""
    if mask.dtype != np.uint8:
        return np.unique(mask, return_counts=True)
    counts = np.bincount(mask.ravel())
    return np.flatnonzero(counts), counts[counts > 0]
