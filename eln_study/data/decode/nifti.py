"""NIfTI volumes, as slices along the third axis. Rows are y and columns x, as in ITK."""

from __future__ import annotations

import logging
import math

import numpy as np

from eln_study.data.decode.stored import DecodeError, Stored, check_numbers, check_size, optional


def read(path: str) -> Stored:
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
    return Stored(array.reshape(width, height, count, -1).swapaxes(0, 2), volume=True, axes=axes)
