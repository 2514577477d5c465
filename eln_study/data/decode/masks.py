"""From a file's values to mask values: one whole number for each pixel."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eln_study.config.settings import VOID
from eln_study.data.catalog import Coding
from eln_study.data.decode.raw import DecodeError, Raw

TRANSPARENT = 1 << 24
"""Stands among packed colours for a pixel that was not painted."""
NO_DATA = -(2**31)
"""Stands for NaN, and for the extreme floats with which rasters mark a gap."""
COLOR_MASK = "a colour mask"
_DARK = 64
_OR_BINARY = "or set data.binary=true if it shows one kind of object"


class MaskStack(NamedTuple):
    slices: NDArray[Any]
    """(slices, H, W) ids, or packed colours."""
    source: Raw
    palette: tuple[int, ...] = ()
    """The packed colour of each id, where the file has a palette for display."""


def to_masks(stored: Raw, coding: Coding) -> MaskStack:
    if stored.lossy and not coding.by_brightness:
        raise DecodeError(
            f"a JPEG, AVIF or lossy WebP, whose noise changes labels; export the masks again as "
            f"PNG, {_OR_BINARY}"
        )
    if stored.palette is not None:
        return _from_palette(stored, stored.palette, coding.by_brightness)
    array = stored.array
    bands, clear = array[..., : -1 if stored.alpha else None], None
    if stored.alpha and array[..., -1].min() < (255 if array.itemsize == 1 else 0xFFFF):
        clear = array[..., -1] == 0
    if bands.shape[-1] not in (1, 3) or (bands.shape[-1] == 3 and _is_one_hot(bands)):
        raise DecodeError(
            f"has {bands.shape[-1]} bands, as a mask with one band for each class does; save one "
            "band of class ids, such as its argmax"
        )
    if coding.by_color:
        colors = pack(np.broadcast_to(bands, (*bands.shape[:-1], 3)))
        return MaskStack(colors if clear is None else np.where(clear, TRANSPARENT, colors), stored)
    if clear is not None and coding.by_brightness:
        if clear.any():
            _check_unpainted_background(bands[~clear], clear.size)
            return MaskStack(array[..., -1], stored)
        clear = None  # translucent all over, so opacity does not mark the object
    if bands.shape[-1] == 3 and (bands != bands[..., :1]).any():
        if coding.by_brightness:
            return MaskStack(_whole(bands.max(-1), True), stored)
        raise DecodeError(
            f"{COLOR_MASK}; give data.colors a file of name:R,G,B lines, {_OR_BINARY}"
        )
    if clear is not None:
        raise DecodeError(
            "has transparent pixels, whose class is unclear; give a colour table with "
            f"data.colors, {_OR_BINARY}"
        )
    return MaskStack(_whole(bands[..., 0], coding.by_brightness), stored)


def _check_unpainted_background(painted: NDArray[Any], pixels: int) -> None:
    """Opacity does not mark the object if that is drawn on opaque black or white."""
    plain = max((painted == level).all(-1).sum() for level in (0, 255))
    if plain > pixels / 2 and int(painted.max()) - int(painted.min()) >= _DARK:
        raise DecodeError(
            "has both transparent pixels and a black or white background, so data.binary cannot "
            "tell the object; give a colour table with data.colors"
        )


def pack(rgb: NDArray[Any]) -> NDArray[np.int32]:
    wide = rgb.astype(np.int32)
    packed: NDArray[np.int32] = wide[..., 0] << 16 | wide[..., 1] << 8 | wide[..., 2]
    return packed


def _is_one_hot(bands: NDArray[Any]) -> bool:
    return bool(bands.max() == 1 and (bands.sum(-1) == 1).all())


def _whole(values: NDArray[Any], soft: bool) -> NDArray[Any]:
    """As uint8 where they fit, else as int32."""
    if values.dtype in (np.uint8, bool):
        return values.astype(np.uint8, copy=False)
    gaps = None
    if values.dtype.kind == "f":
        gaps = ~(np.abs(values) < np.float32(1e38))
        values = np.where(gaps, 0, values)
        # NIfTI may store ids with a slope, which leaves them a little off.
        if np.abs(values - np.rint(values)).max() > 1e-3:
            if not soft:
                raise DecodeError(f"holds fractions, not class ids; save ids, {_OR_BINARY}")
            values = values * (255 if values.max() <= 1 else 1)
        values = np.rint(values)
    low, high = int(values.min()), int(values.max())
    if low < NO_DATA or high > 2**31 - 1:
        if values.dtype != np.uint32:
            raise DecodeError("holds values beyond 32 bits, not class ids")
        return values.astype(np.int32)  # 4294967295, the usual no-data, becomes -1
    if gaps is not None and gaps.any():
        return np.where(gaps, np.int32(NO_DATA), values.astype(np.int32))
    return values.astype(np.uint8 if low >= 0 and high < 256 else np.int32)


def _from_palette(stored: Raw, colors: NDArray[np.uint8], by_brightness: bool) -> MaskStack:
    ids = stored.array[..., 0]
    ids = ids.astype(np.uint8) if ids.dtype == bool else ids
    used = np.flatnonzero(np.bincount(ids.ravel()))
    if used[-1] >= len(colors) or len(np.unique(pack(colors[used]))) < len(used):
        return MaskStack(ids, stored)
    if (colors == colors[:, :1]).all():
        # PNG optimisers turn a grey mask into a palette of its greys, in any order. Greys that
        # were chosen for display are bright, while class ids are dark.
        greys = colors[:, 0]
        if by_brightness or ((greys < _DARK) | (greys == VOID)).all():
            return MaskStack(greys[ids], stored)
        if (greys[used] == used).all():
            return MaskStack(ids, stored)
    return MaskStack(ids, stored, tuple(pack(colors).tolist()))
