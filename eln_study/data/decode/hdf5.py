"""HDF5 files as SSL4MIS writes them: `image` and `label`, each a slice or (slices, H, W)."""

from __future__ import annotations

from typing import Any

from eln_study.data.decode.stored import (
    DecodeError,
    Purpose,
    Stored,
    check_numbers,
    check_size,
    optional,
    reading,
)

_NAMES = {"image": ("image",), "mask": ("label", "mask")}


def has_mask(path: str) -> bool:
    with reading(), optional("h5py", "an HDF5").File(path, "r", locking=False) as file:
        return bool(set(_NAMES["mask"]) & set(file))


def read(path: str, purpose: Purpose) -> Stored:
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


def _array(dataset: Any, name: str) -> Stored:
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
    return Stored(dataset[()].reshape(*shape[:3], -1), volume=True)
