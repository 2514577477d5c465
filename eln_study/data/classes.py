"""The classes of the public data sets, those that a flip exchanges, and the colours of any."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from eln_study.config.settings import Augment
from eln_study.errors import InputError, suggest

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
_OTHER_SIDE = {"left": "right", "l": "r"}
_HEART = re.compile("ventric|atri|coronary")
"""The heart's left and right parts are no mirror images of each other."""


def flip_pairs(augment: Augment, names: Sequence[str]) -> list[tuple[int, int]]:
    """The ids of the classes that a mirror image exchanges. Empty where nothing is flipped."""
    if augment.flip_pairs is not None:
        stated = [name for pair in augment.flip_pairs for name in pair]
        for name in stated:
            if name not in names or stated.count(name) > 1:
                cause = "twice." if name in names else f"but no class does.{suggest(name, names)}"
                raise InputError(f"augment.flip_pairs has '{name}' {cause}", "augment.flip_pairs")
        pairs = [(names.index(one), names.index(other)) for one, other in augment.flip_pairs]
    else:
        spaced = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in names]
        words = [re.findall(r"[^\W_]+", name) for name in spaced]
        mirrored = [[_OTHER_SIDE.get(word, word) for word in own] for own in words]
        pairs = [
            (number, words.index(other))
            for number, other in enumerate(mirrored)
            if other != words[number] and other in words and not _HEART.search(spaced[number])
        ]
    return sorted((min(pair), max(pair)) for pair in pairs) if augment.flip else []


def flip_notice(augment: Augment, names: Sequence[str]) -> list[str]:
    pairs = ", ".join(
        f"{names[one]} with {names[other]}" for one, other in flip_pairs(augment, names)
    )
    return [f"A flip exchanges {pairs} (augment.flip_pairs)."] if pairs else []


def without_mirror(augment: Augment, names: Sequence[str]) -> Augment:
    """For views whose targets cannot be exchanged: the student's, and the feature cache's."""
    return augment.model_copy(update={"flip": 0.0}) if flip_pairs(augment, names) else augment


def palette() -> NDArray[np.uint8]:
    """VOC's 256 colours: the bits of an id, dealt out to red, green and blue from the top down."""
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
    return np.stack([np.packbits(bits[:, channel::3], axis=1)[:, 0] for channel in range(3)], 1)


def overlay(image: NDArray[np.uint8], mask: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The image, tinted with its mask's colours. Row by row, which keeps the floats few."""
    tinted, colors = np.empty((*mask.shape, 3), np.uint8), 0.45 * palette()
    for row, pixels, ids in zip(tinted, image, mask, strict=True):
        row[:] = 0.55 * pixels + colors[ids]
    return tinted
