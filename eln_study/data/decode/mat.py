"""MATLAB's `.mat` masks: SBD's `GTcls.Segmentation`, or a file's only matrix."""

from __future__ import annotations

import struct
import zlib

import numpy as np

from eln_study.data.decode.stored import (
    MAX_VALUES,
    DecodeError,
    Stored,
    check_numbers,
    check_size,
)

MAX_BYTES = 2 * MAX_VALUES
"""Of the variables, unpacked."""
_HEADER = 128
_COMPRESSED = 15
_NOT_NUMBERS = ("struct", "cell", "char", "object", "sparse", "function", "opaque")


def read(path: str) -> Stored:
    from scipy.io import loadmat, whosmat

    _check_header(path)
    held = whosmat(path)
    names = [name for name, _, _ in held]
    options = {"squeeze_me": True, "struct_as_record": False}
    if "GTcls" in names:
        array = loadmat(path, variable_names=["GTcls"], **options)["GTcls"].Segmentation
    else:
        fit = [
            (name, shape)
            for name, shape, kind in held
            if kind not in _NOT_NUMBERS and len(shape) == 2 and min(shape) > 2
        ]
        if len(fit) != 1:
            raise DecodeError(
                f"a .mat with {len(fit)} matrices (it holds {', '.join(names[:8]) or 'nothing'}); "
                "save the mask alone, or as SBD's GTcls.Segmentation"
            )
        check_size(1, *fit[0][1])
        array = loadmat(path, variable_names=[fit[0][0]])[fit[0][0]]
    height, width = array.shape
    check_size(1, height, width)
    check_numbers(array.dtype)
    return Stored(np.ascontiguousarray(array)[None, ..., None])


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
            if (total := total + size) > MAX_BYTES:
                raise DecodeError(f"unpacks to more than {MAX_BYTES:,} bytes; save the mask alone")
            file.seek(end)
