"""The hashes of decoded pixels. Phase keys are made from them, so their form is fixed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eln_study.config.seeds import digest


def of_image(image: NDArray[Any]) -> str:
    return digest(image.shape, hashlib.sha256(np.ascontiguousarray(image).data).hexdigest())


def of_values(mask: NDArray[Any]) -> str:
    """The same for a mask's values, whatever type of integer its file stores them in."""
    narrow = mask.dtype == np.uint8 or (mask.min() >= 0 and mask.max() < 256)
    return of_image(mask.astype(np.uint8 if narrow else np.int32, copy=False))


def with_meaning(content: str, classes: Iterable[int]) -> str:
    """`classes` holds the class of each value that occurs, in ascending order of the values."""
    return digest(content, list(classes))


def histogram(mask: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The values that occur, ascending, and how often."""
    if mask.dtype != np.uint8:
        return np.unique(mask, return_counts=True)
    counts = np.bincount(mask.ravel())
    return np.flatnonzero(counts), counts[counts > 0]
