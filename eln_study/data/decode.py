"""Image and mask files to arrays. Checks, training and prediction all decode through here."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from eln_study.config.settings import VOID
from eln_study.data.catalog import Coding

MAX_PIXELS = 64_000_000
_LOW_DEPTH_SCALE = {"L;2": 85, "L;4": 17}  # Pillow stretches these to 0..255
_DARK = 64


class DecodeError(Exception):
    """A file cannot be read as what it should be. The message gives the cause, not the file."""


class RawMask(NamedTuple):
    values: NDArray[Any]
    """(H, W) ids, or packed colours."""
    bilevel: bool = False
    """Can the file hold only 0 and 1?"""
    palette: tuple[int, ...] = ()
    """The packed colour of each id, where the file has a palette for display."""


@contextmanager
def _opened(path: str) -> Iterator[Image.Image]:
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as picture:
            if picture.width * picture.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield picture
    except Image.DecompressionBombError:
        raise DecodeError(f"more than {MAX_PIXELS:,} pixels; cut it into tiles") from None
    except (OSError, SyntaxError, ValueError, EOFError, RuntimeError) as error:
        raise DecodeError(f"truncated or damaged ({error}); replace or remove it") from None


def read_image(path: str) -> NDArray[np.uint8]:
    """(H, W, 3), upright."""
    with _opened(path) as stored:
        picture = ImageOps.exif_transpose(stored)
        if picture.mode == "F":
            raise DecodeError("floating-point pixels have no fixed range; save it in 8 or 16 bits")
        if picture.mode.startswith("I"):
            deep = np.asarray(picture)
            if deep.min() < 0 or deep.max() > 0xFFFF:
                raise DecodeError("signed or 32-bit pixels; save it in 8 or 16 bits")
            picture = Image.fromarray((deep >> 8).astype(np.uint8))
        return np.asarray(picture.convert("RGB"))


def read_mask(path: str, coding: Coding) -> NDArray[np.uint8]:
    """(H, W) class ids, with VOID for what is not scored."""
    values = read_raw_mask(path, coding.by_color).values
    known = np.array(sorted(coding.ids))
    classes = np.array([coding.ids[value] for value in known], np.uint8)
    if values.dtype == np.uint8:
        table = np.full(256, VOID, np.uint8)
        table[known[known < 256]] = classes[known < 256]
        return np.take(table, values)
    return np.take(classes, np.searchsorted(known, values), mode="clip")


def read_raw_mask(path: str, by_color: bool) -> RawMask:
    if path.lower().endswith(".mat"):
        return RawMask(_read_sbd(path))
    with _opened(path) as stored:
        if stored.format in ("JPEG", "MPO"):
            raise DecodeError("a JPEG, whose noise changes labels; export the masks again as PNG")
        packing = str(stored.tile[0].args) if stored.format == "PNG" else ""  # type: ignore[attr-defined]
        picture = ImageOps.exif_transpose(stored)
        if picture.mode == "P" and not by_color:
            return _palette_ids(picture)
        if picture.mode == "1" and not by_color:
            return RawMask((np.asarray(picture) != 0).astype(np.uint8), bilevel=True)
        if packing.endswith(";16B") and len(picture.getbands()) > 1 and not by_color:
            return RawMask(_grey(_opaque(_read_deep_png(path))))
        if by_color or len(picture.getbands()) > 1:
            rgb = _opaque(np.asarray(picture.convert("RGBA")))
            return RawMask(pack(rgb) if by_color else _grey(rgb))
        values = np.asarray(picture)
        if values.dtype.kind == "f":
            if not np.array_equal(values, np.rint(values)):
                raise DecodeError("holds fractions, not class ids")
            values = values.astype(np.int32)
        return RawMask(values // _LOW_DEPTH_SCALE.get(packing, 1))


def pack(rgb: NDArray[Any]) -> NDArray[np.int32]:
    wide = rgb.astype(np.int32)
    packed: NDArray[np.int32] = wide[..., 0] << 16 | wide[..., 1] << 8 | wide[..., 2]
    return packed


def _palette_ids(picture: Image.Image) -> RawMask:
    ids = np.asarray(picture)
    colors = np.array(picture.getpalette() or [], np.uint8).reshape(-1, 3)
    used = np.flatnonzero(np.bincount(ids.ravel()))
    if used[-1] >= len(colors) or len(np.unique(pack(colors[used]))) < len(used):
        return RawMask(ids)
    if (colors == colors[:, :1]).all():
        # PNG optimisers turn a grey mask into a palette of its greys, in any order. Greys that
        # were chosen for display are bright, while class ids are dark.
        greys = colors[:, 0]
        if ((greys < _DARK) | (greys == VOID)).all():
            return RawMask(greys[ids])
        if (greys[used] == used).all():
            return RawMask(ids)
    return RawMask(ids, palette=tuple(pack(colors).tolist()))


def _opaque(channels: NDArray[Any]) -> NDArray[Any]:
    if channels.shape[-1] in (1, 3):
        return channels
    if (channels[..., -1] != np.iinfo(channels.dtype).max).any():
        raise DecodeError("has transparent pixels, whose class is unclear; flatten it")
    return channels[..., :-1]


def _grey(channels: NDArray[Any]) -> NDArray[Any]:
    if (channels != channels[..., :1]).any():
        raise DecodeError("a colour mask; give its colour table with data.colors")
    return channels[..., 0]


def _read_deep_png(path: str) -> NDArray[np.uint16]:
    # Pillow keeps only the high byte of 16-bit colour, which would turn every id into 0.
    from torchvision.io import decode_image

    channels: NDArray[np.uint16] = decode_image(path, apply_exif_orientation=True).numpy()
    return channels.transpose(1, 2, 0)


def _read_sbd(path: str) -> NDArray[np.uint8]:
    from scipy.io import loadmat

    try:
        stored = loadmat(path, squeeze_me=True, struct_as_record=False)
        return np.ascontiguousarray(stored["GTcls"].Segmentation)
    except Exception as error:  # a damaged file can raise nearly anything
        raise DecodeError(f"not an SBD file with GTcls.Segmentation ({error!r})") from None
