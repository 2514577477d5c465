"""Along which axis a volume is cut into slices. Axes count from 1, in the file's own order."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from eln_study.data.decode.stored import Stored, check_size


def cut(stack: Stored, axis: int | None) -> Stored:
    """Cut an HDF5 or TIFF stack along `axis`, or else along its first."""
    if len(stack.array) == 1:
        return stack
    if axis is None:
        suggested = suggested_axis(stack.array.shape[:3])
        return stack._replace(better_axis=0 if suggested == 1 else suggested)
    array = np.moveaxis(stack.array, axis - 1, 0)
    check_size(*array.shape)
    return stack._replace(array=array)


def suggested_axis(shape: Sequence[int], spacing: Sequence[float] = (1, 1, 1)) -> int:
    """The axis that differs from the other two, in voxel spacing or else in length; or 0."""
    return _odd_one(spacing) or _odd_one([1 / length for length in shape])


def _odd_one(sizes: Sequence[float]) -> int:
    """The one beside two equal sizes, or else one that is at least three times the others."""
    low, middle, high = sorted(sizes)
    if math.isclose(low, high, rel_tol=1e-3) or not low > 0:
        return 0
    if math.isclose(middle, high, rel_tol=1e-3):
        return sizes.index(low) + 1
    if math.isclose(low, middle, rel_tol=1e-3) or high >= 3 * middle:
        return sizes.index(high) + 1
    return 0
