"""NumPy's `.npy`. Arrays of objects, which would be unpickled, are refused."""

from __future__ import annotations

import numpy as np
from numpy.lib import format as npy

from eln_study.data.decode.stored import DecodeError, Stored, check_numbers, check_size


def read(path: str) -> Stored:
    with open(path, "rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise DecodeError("a .npy of pickled objects, which are never loaded; save a plain array")
    check_numbers(dtype)
    if len(shape) not in (2, 3):
        raise DecodeError(f"a .npy of shape {shape}; save it as (H, W) or (H, W, bands)")
    bands_first = len(shape) == 3 and shape[0] < min(shape[1:])
    check_size(1, *((*shape[1:], shape[0]) if bands_first else shape))
    array = np.load(path, allow_pickle=False)
    return Stored((np.moveaxis(array, 0, -1) if bands_first else np.atleast_3d(array))[None])
