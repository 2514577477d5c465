"""Polygons and run lengths to a mask. pycocotools finds the pixels, for every tool's outlines."""

import json
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from eln_study.config.settings import VOID
from eln_study.data.decode.raw import DecodeError, Raw, check_size

MAX_OUTLINE = 2_000_000
"""The length of one polygon's outline, in pixels."""

Kind = Literal["polygons", "runs", "box"]
"""Lists of x, y, x, y...; COCO's counts, as a list or a string; or one polygon that is a box."""
_Indices = NDArray[np.int64]


def encode(
    shapes: Sequence[tuple[int, Kind, Any]],
    size: tuple[int, int] | None,
    relative: bool,
    overlap: str,
) -> str:
    """An image's shapes, each with its value, as `Sample.shapes`.

    Without a `size` they lie on the image's own. `relative` coordinates run from 0 to 1.
    """
    return json.dumps([shapes, size, relative, overlap], separators=(",", ":"))


def read(drawing: str, image_size: Sequence[int]) -> Raw:
    shapes, size, relative, overlap = json.loads(drawing)
    height, width = size or image_size
    check_size(1, height, width)
    scale = (width, height) if relative else (1, 1)
    drawn = [
        (value, kind == "box", _runs(kind, outline, height, width, scale))
        for value, kind, outline in shapes
    ]
    # A box says that an object is there, but not on which pixels. Outlines go over it.
    drawn.sort(key=lambda s: (not s[1], -s[2][1::2].sum() if overlap == "smallest" else 0))
    values = np.array([0, *(VOID if box else value for value, box, _ in drawn)], np.uint8)
    outlined = np.array([False, *(not box for _, box, _ in drawn)])
    on_top = np.zeros(height * width, np.int32)  # each pixel's shape, counted from 1
    disputed = np.zeros(height * width, bool)
    for number, (value, _, runs) in enumerate(drawn, start=1):
        pixels = _pixels(runs)
        below = on_top[pixels]
        clash = outlined[below] & (values[below] != value)
        disputed[pixels[clash]] = True
        if overlap == "inner" and clash.any():
            inner = [n for n in np.unique(below[clash]) if _lies_inside(drawn[n - 1][2], runs)]
            pixels = pixels[~np.isin(below, inner)]
        on_top[pixels] = number
    mask = values[on_top]
    covered = []
    for value in set(values[outlined].tolist()) if overlap == "inner" and disputed.any() else ():
        own = np.concatenate([_pixels(runs) for v, box, runs in drawn if v == value and not box])
        covered.append((value, len(np.unique(own[mask[own] != value]))))
    if overlap == "void":
        mask[disputed] = VOID
    array = np.ascontiguousarray(mask.reshape(width, height).T)
    return Raw(array[None, ..., None], covered=tuple(covered))


def _lies_inside(runs: _Indices, other: _Indices) -> bool:
    """True if it is the smaller shape, and at most a twentieth of it sticks out of the other."""
    if runs[1::2].sum() >= other[1::2].sum():
        return False
    return bool((np.searchsorted(np.cumsum(other), _pixels(runs), "right") % 2).mean() >= 0.95)


def _runs(kind: Kind, outline: Any, height: int, width: int, scale: tuple[int, int]) -> _Indices:
    """The lengths of the runs outside and inside the shape in turn, down each column."""
    if kind != "runs":
        from pycocotools import mask as coco

        polygons = [_checked(np.reshape(p, (-1, 2)) * scale, max(height, width)) for p in outline]
        outline = coco.merge(coco.frPyObjects(polygons, height, width))["counts"].decode()
    runs = _unpacked(outline) if isinstance(outline, str) else outline
    if min(runs, default=0) < 0 or sum(runs) != height * width:
        raise DecodeError(f"has run lengths that do not add up to {width}x{height} pixels")
    return np.array(runs, np.int64)


def _checked(points: NDArray[Any], side: int) -> list[float]:
    # pycocotools walks along every edge, in memory that it does not bound.
    if not (np.abs(points) <= 10 * side).all():
        raise DecodeError("has a polygon that lies far outside its image; correct or remove it")
    if np.abs(points - np.roll(points, 1, 0)).max(1).sum() > MAX_OUTLINE:
        raise DecodeError(f"has a polygon more than {MAX_OUTLINE:,} pixels long; simplify it")
    flat: list[float] = points.astype(float).ravel().tolist()
    return flat


def _unpacked(text: str) -> list[int]:
    """COCO's string of counts. pycocotools gives only whole masks, and trusts the string.

    A count is signed, in groups of five bits, and from the fourth on relative to the last but one.
    """
    runs: list[int] = []
    number = shift = 0
    for code in text.encode():
        bits = code - 48
        if not 0 <= bits < 64 or shift > 35:
            raise DecodeError("has run lengths that are not in COCO's form")
        number, shift = number | (bits & 31) << shift, shift + 5
        if not bits & 32:
            number -= (bits & 16) << (shift - 4)
            runs.append(number + (runs[-2] if len(runs) > 2 else 0))
            number = shift = 0
    return runs


def _pixels(runs: _Indices) -> _Indices:
    lengths = runs[1::2]
    skipped = np.cumsum(runs[::2])[: len(lengths)]
    return np.arange(lengths.sum()) + np.repeat(skipped, lengths)
