"""Polygons and run lengths to a mask. pycocotools finds the pixels, for every tool's outlines."""

from __future__ import annotations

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
    mask = np.zeros(height * width, np.uint8)
    covered, disputed = np.zeros((2, height * width), bool)
    for value, box, runs in drawn:
        pixels = _pixels(runs)
        disputed[pixels[covered[pixels] & (mask[pixels] != value)]] = True
        mask[pixels], covered[pixels] = VOID if box else value, not box
    if overlap == "void":
        mask[disputed] = VOID
    array = np.ascontiguousarray(mask.reshape(width, height).T)
    outlines = [(value, runs) for value, box, runs in drawn if not box]
    return Raw(array[None, ..., None], covered=_covered(outlines, mask) if disputed.any() else ())


def _covered(
    outlines: list[tuple[int, _Indices]], mask: NDArray[np.uint8]
) -> tuple[tuple[int, int, int], ...]:
    """For `Raw.covered`. A pixel counts once for a class, however many of its shapes hold it."""
    covered = []
    for value in sorted({value for value, _ in outlines}):
        inside = np.zeros(len(mask), bool)
        for own, runs in outlines:
            if own == value:
                inside[_pixels(runs)] = True
        counts = np.bincount(mask[inside & (mask != value)])
        covered += [(value, int(top), int(counts[top])) for top in np.flatnonzero(counts)]
    return tuple(covered)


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
