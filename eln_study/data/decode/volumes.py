"""NIfTI and HDF5 volumes, and the axis along which any volume is cut into slices.

Axes count from 1, in the file's own order. Cut along its third, a NIfTI file's rows are y and its
columns x, as in ITK. HDF5 is read as SSL4MIS writes it: `image` and `label`, slices first.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from eln_study.data.decode.raw import (
    DecodeError,
    Purpose,
    Raw,
    check_numbers,
    check_size,
    optional,
    reading,
)

_ORDERS = {1: (0, 1, 2), 2: (1, 2, 0), 3: (2, 1, 0)}
"""For each slice axis, the file's axes that become slices, rows and columns."""


def read_nifti(path: str, slice_axis: int | None) -> Raw:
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
    return Raw(
        array,
        volume=True,
        axes=axes,
        better_axis=better_axis,
        axis_in_header=bool(_odd_one(spacing)),
    )


_NAMES = {"image": ("image",), "mask": ("label", "mask")}


def has_mask(path: str) -> bool:
    try:
        with reading(), optional("h5py", "an HDF5").File(path, "r", locking=False) as file:
            return bool(set(_NAMES["mask"]) & set(file))
    except DecodeError:
        return True  # decoding it names the cause


def read_hdf5(path: str, purpose: Purpose) -> Raw:
    h5py = optional("h5py", "an HDF5")
    with h5py.File(path, "r", locking=False) as file:
        held = list(file)
        wanted = _NAMES["image" if purpose == "image" else "mask"]
        name = next((name for name in wanted if name in held), None)
        if name is None:
            raise DecodeError(
                f"an HDF5 file without '{wanted[0]}' (it holds {', '.join(held[:8]) or 'nothing'})"
                "; save each volume as 'image' and 'label'"
            )
        inside = isinstance(file.get(name, getlink=True), h5py.HardLink)
        if not inside or not isinstance(file[name], h5py.Dataset):
            raise DecodeError(f"its '{name}' is a link or a group; store the array in the file")
        others = sorted(set(held) - {*_NAMES["image"], *_NAMES["mask"]})[:8]
        stored = _array(file[name], name)
        if others and purpose == "image":
            return stored._replace(notes=(f"also hold {', '.join(others)}, which is not read",))
        return stored


def _array(dataset: Any, name: str) -> Raw:
    if dataset.is_virtual or dataset.external:
        raise DecodeError(f"its '{name}' lies in other files; store the array in the file")
    check_numbers(dataset.dtype)
    shape: list[int] = list(dataset.shape or ())
    if len(shape) not in (2, 3, 4):
        raise DecodeError(f"its '{name}' has the shape {shape}, not (H, W) or (slices, H, W)")
    if len(shape) == 2 or (len(shape) == 3 and shape[2] == 3):
        shape = [1, *shape]
    check_size(*shape)
    check_size(*(*(dataset.chunks or ()), 1, 1, 1)[:4])
    return Raw(dataset[()].reshape(*shape[:3], -1), volume=True)


def cut(stack: Raw, axis: int | None) -> Raw:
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
