"""Reads torch's oldest format, a tar of pickles, as in torchvision's `resnet50-19c8e357.pth`.

`torch.load` opens it only by running whatever the pickles name. Here nothing that they name is
imported: a name only tells a storage's type, or marks a parameter.
"""

import pickle
import struct
import tarfile
from collections import OrderedDict
from typing import IO, Any

import torch
from torch import Tensor

_DTYPES = {
    "HalfStorage": torch.float16,
    "FloatStorage": torch.float32,
    "DoubleStorage": torch.float64,
    "LongStorage": torch.int64,
}


class _Parameter:
    """Its tensor is the first argument, or the first part of its state."""

    def __init__(self, data: Tensor | None = None, *_: object) -> None:
        self.data = data

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.data = state[0]


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], tensors: dict[int, Tensor] | None = None) -> None:
        super().__init__(file, encoding="utf-8")
        self._tensors = tensors or {}

    def find_class(self, module: str, name: str) -> Any:
        known = {"OrderedDict": OrderedDict, "Parameter": _Parameter} | _DTYPES
        if name in known or name.endswith("Tensor"):
            return known.get(name)  # a tensor's type follows from its storage
        raise pickle.UnpicklingError(f"{module}.{name} is no part of a state dict")

    def persistent_load(self, key: Any) -> Tensor:
        return self._tensors[int(key)]


def read_tar(path: str) -> dict[str, Any]:
    with tarfile.open(path, "r:") as archive:
        files: Any = {name: archive.extractfile(name) for name in ("storages", "tensors", "pickle")}
        tensors = _read_tensors(files["tensors"], _read_storages(files["storages"]))
        stored = _Unpickler(files["pickle"], tensors).load()
    return {key: one.data if isinstance(one, _Parameter) else one for key, one in stored.items()}


def _read_storages(file: IO[bytes]) -> dict[int, Tensor]:
    """Their count; each one's header, length and values; then those that are parts of others."""
    storages = {}
    for _ in range(_Unpickler(file).load()):
        key, _device, dtype = _Unpickler(file).load()
        (length,) = _integers(file, 1)
        values = bytearray(file.read(length * dtype.itemsize))
        storages[key] = torch.frombuffer(values, dtype=dtype, count=length)
    for key, whole, start, length in _Unpickler(file).load():
        storages[key] = storages[whole].narrow(0, start, length).clone()
    return storages


def _read_tensors(file: IO[bytes], storages: dict[int, Tensor]) -> dict[int, Tensor]:
    """Their count; then each one's header, number of dimensions, sizes, strides and offset."""
    tensors = {}
    for _ in range(_Unpickler(file).load()):
        key, storage, _type = _Unpickler(file).load()
        (dimensions,) = struct.unpack("<i4x", file.read(8))
        sizes, strides = _integers(file, dimensions), _integers(file, dimensions)
        (offset,) = _integers(file, 1)
        tensors[key] = storages[storage].as_strided(sizes, strides, offset)
    return tensors


def _integers(file: IO[bytes], count: int) -> tuple[int, ...]:
    return struct.unpack(f"<{count}q", file.read(8 * count))
