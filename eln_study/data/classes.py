"""The classes of the public data sets, and the colours in which any classes are shown."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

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


def palette() -> NDArray[np.uint8]:
    """VOC's 256 colours: the bits of an id, dealt out to red, green and blue from the top down."""
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
    return np.stack([np.packbits(bits[:, channel::3], axis=1)[:, 0] for channel in range(3)], 1)


def overlay(image: NDArray[np.uint8], mask: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The image, tinted with its mask's colours."""
    return (0.55 * image + 0.45 * palette()[mask]).astype(np.uint8)
