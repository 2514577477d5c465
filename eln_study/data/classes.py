"""Class names and colour tables: those of the public data sets, and users' files."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from eln_study.config.settings import VOID
from eln_study.config.text import read_text
from eln_study.errors import InputError

# fmt: off
VOC = (
    "background", "aeroplane", "bicycle", "bird", "boat", "bottle", "bus", "car", "cat", "chair",
    "cow", "diningtable", "dog", "horse", "motorbike", "person", "pottedplant", "sheep", "sofa",
    "train", "tvmonitor",
)
CAMVID = (
    "sky", "building", "pole", "road", "pavement", "tree", "sign", "fence", "car", "pedestrian",
    "bicyclist",
)
CITYSCAPES = {
    7: "road", 8: "sidewalk", 11: "building", 12: "wall", 13: "fence", 17: "pole",
    19: "traffic light", 20: "traffic sign", 21: "vegetation", 22: "terrain", 23: "sky",
    24: "person", 25: "rider", 26: "car", 27: "truck", 28: "bus", 31: "train", 32: "motorcycle",
    33: "bicycle",
}
"""The 19 scored classes by `labelIds` value. The other values up to 33 are void."""
# fmt: on

_RGB = r"(?P<r>[0-9]{1,3})[,\s]+(?P<g>[0-9]{1,3})[,\s]+(?P<b>[0-9]{1,3})"
_COLOR_LINES = (
    re.compile(rf"(?P<name>[^:]+):\s*{_RGB}\s*(?::.*)?"),
    re.compile(rf"{_RGB}[,\s]+(?P<name>.+)"),
    re.compile(rf"(?P<name>[^,]+),\s*{_RGB}"),
)
_VOID_NAMES = ("void", "ignore", "__ignore__", "ignored")


def _lines(path: Path) -> list[tuple[int, str]]:
    lines = enumerate((line.strip() for line in read_text(path).split("\n")), start=1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def read_class_names(path: Path) -> tuple[str, ...]:
    # labelme's labels.txt opens with __ignore__, which has no id.
    return tuple(line for _, line in _lines(path) if line != "__ignore__")


def read_colors(path: Path) -> tuple[tuple[str, ...], dict[int, int]]:
    """The class names, and the class of each packed colour. A class called `void` is VOID."""
    names: list[str] = []
    ids: dict[int, int] = {}
    for place, (number, line) in enumerate(_lines(path)):
        match = next(filter(None, (form.fullmatch(line) for form in _COLOR_LINES)), None)
        if place == 0 and re.fullmatch(r"name,\s*r,\s*g,\s*b", line, re.IGNORECASE):
            continue
        if not match or max(int(match[channel]) for channel in "rgb") > 255:
            raise InputError(f"{path}:{number}: should be 'name:R,G,B' or 'R G B name'.")
        color = int(match["r"]) << 16 | int(match["g"]) << 8 | int(match["b"])
        name = match["name"].strip()
        if color in ids:
            raise InputError(f"{path}:{number}: '{name}' has the colour of an earlier class.")
        if name.lower() not in _VOID_NAMES and name not in names:
            names.append(name)
        ids[color] = names.index(name) if name in names else VOID
    return tuple(names), ids


def palette() -> NDArray[np.uint8]:
    """VOC's 256 colours: the bits of an id, dealt out to red, green and blue from the top down."""
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
    return np.stack([np.packbits(bits[:, channel::3], axis=1)[:, 0] for channel in range(3)], 1)


def overlay(image: NDArray[np.uint8], mask: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The image, tinted with its mask's colours."""
    return (0.55 * image + 0.45 * palette()[mask]).astype(np.uint8)
