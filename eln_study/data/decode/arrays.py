"""Arrays as NumPy and MATLAB save them. Pickled objects are refused."""

import struct
import zlib
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from eln_study.data.decode.raw import MAX_VALUES, DecodeError, Raw, check_numbers, check_size


def read_npy(path: str) -> Raw:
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
    return Raw((np.moveaxis(array, 0, -1) if bands_first else np.atleast_3d(array))[None])


MAX_MAT_BYTES = 2 * MAX_VALUES
"""Of the variables, unpacked."""
_HEADER = 128
_COMPRESSED = 15


def read_mat(path: str, key: str) -> Raw:
    """Without a `key`: SBD's mask, else the only matrix, else a struct's `Segmentation`."""
    from scipy.io import loadmat

    _check_header(path)
    held = loadmat(path, squeeze_me=True, struct_as_record=False)
    held = {name: value for name, value in held.items() if not name.startswith("__")}
    matrices = _matrices(held)
    names = [key] if key in matrices else [name for name in matrices if name.endswith(f".{key}")]
    if not key:
        names = (
            [name for name in matrices if name == "GTcls.Segmentation"]
            or [name for name in matrices if "." not in name]
            or [name for name in matrices if name.endswith(".Segmentation")]
            or list(matrices)
        )
    if not matrices:
        raise DecodeError(
            f"a .mat without a 2-D matrix (it holds {', '.join(list(held)[:8]) or 'nothing'}); "
            "save the mask as one matrix of class ids, outside any cell array"
        )
    if len(names) != 1:
        raise DecodeError(
            f"a .mat with {len(matrices)} matrices ({', '.join(list(matrices)[:8])}); name the "
            f"mask, as in --set data.mask_key={next(iter(matrices))}"
        )
    array = matrices[names[0]]
    check_size(1, *array.shape)
    check_numbers(array.dtype)
    return Raw(np.ascontiguousarray(array)[None, ..., None])


def _matrices(variables: dict[str, Any]) -> dict[str, NDArray[Any]]:
    """The variables that could be a mask, and such fields of structs as `struct.field`."""
    found = dict(variables)
    for name, value in variables.items():
        for field in getattr(value, "_fieldnames", ()):
            found[f"{name}.{field}"] = getattr(value, field)
    return {
        name: value
        for name, value in found.items()
        if isinstance(value, np.ndarray)
        and value.dtype.kind in "buifc"
        and value.ndim == 2
        and min(value.shape) > 2
    }


def _check_header(path: str) -> None:
    """Add up the variables' sizes. SciPy tells them only for plain matrices."""
    with open(path, "rb") as file:
        head = file.read(_HEADER)
        if head.startswith(b"MATLAB 7.3"):
            raise DecodeError("a MATLAB 7.3 file, which is HDF5; save it with -v7")
        order = {b"IM": "<II", b"MI": ">II"}.get(head[-2:])
        total = 0
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order, tag)
            end = file.tell() + size
            if kind == _COMPRESSED:
                size = struct.unpack(order, zlib.decompressobj().decompress(file.read(1024), 8))[1]
            if (total := total + size) > MAX_MAT_BYTES:
                raise DecodeError(
                    f"unpacks to more than {MAX_MAT_BYTES:,} bytes; save the mask alone"
                )
            file.seek(end)
