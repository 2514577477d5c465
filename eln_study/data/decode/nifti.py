"""NIfTI volumes. Cut along the third axis, rows are y and columns x, as in ITK."""

from __future__ import annotations

import logging
import math

import numpy as np

from eln_study.data.decode.stored import DecodeError, Stored, check_numbers, check_size, optional
from eln_study.data.decode.volumes import suggested_axis

_ORDERS = {1: (0, 1, 2), 2: (1, 2, 0), 3: (2, 1, 0)}
"""For each slice axis, the file's axes that become slices, rows and columns."""


def read(path: str, slice_axis: int | None) -> Stored:
    nibabel = optional("nibabel", "a NIfTI")
    logging.getLogger("nibabel.global").disabled = True  # it logs what it then raises
    file = nibabel.load(path, mmap=False)
    width, height, count, *rest = (*map(int, file.shape), 1, 1)
    check_size(count, height, width, math.prod(rest))
    if sum(side > 1 for side in rest) > 1:
        raise DecodeError(f"a NIfTI file of shape {file.shape}; keep at most four axes")
    array = np.asarray(file.dataobj)
    if array.dtype.names == ("R", "G", "B"):
        array = np.stack([array[band] for band in "RGB"], -1)
    check_numbers(array.dtype)
    # Scripts that know no orientation write the identity, or no form at all.
    stated = file.header["sform_code"] or file.header["qform_code"]
    stated = stated and not np.array_equal(file.affine, np.eye(4))
    axes = "".join(map(str, nibabel.aff2axcodes(file.affine))) if stated else ""
    array = array.reshape(width, height, count, -1)
    spacing = [*map(float, file.header.get_zooms()), 1, 1][:3]
    suggested = suggested_axis(array.shape[:3], spacing) if count > 1 else 3
    array = array.transpose(*_ORDERS[slice_axis or 3], 3)
    check_size(*array.shape)
    better_axis = 0 if slice_axis or suggested == 3 else suggested
    return Stored(array, volume=True, axes=axes, better_axis=better_axis)
