"""The checksum that a stored file carries inside itself, so that it is verified as it is read.

It is one field of JSON: the first of a JSON file, or one in a safetensors file's metadata. It holds
the CRC-32 of the rest of the file. Both stay files that any reader of their format can open.
"""

import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import safetensors.numpy
from numpy.typing import NDArray
from safetensors import SafetensorError

from eln_study.errors import InputError

_NAME, _BLANK = "eln_crc32", " " * 10
_FIELD = re.compile(rf'"{_NAME}":"([ \d]{{{len(_BLANK)}}})"'.encode())
_RUN_AGAIN = "Run the study again."


class DamagedError(InputError):
    def __init__(self, path: object, fix: str = _RUN_AGAIN) -> None:
        self.problem = f"{path} is damaged or missing."
        super().__init__(f"{self.problem} {fix}")


@contextmanager
def reading(path: object, fix: str = _RUN_AGAIN) -> Iterator[None]:
    """Names the file if it cannot be unpacked or parsed."""
    try:
        yield
    except ValueError:
        raise DamagedError(path, fix) from None


def pack_json(content: bytes) -> bytes:
    """`content` is a JSON object that is not empty."""
    return _filled(f'{{"{_NAME}":"{_BLANK}",'.encode() + content[1:])


def unpack_json(content: bytes, *, optional: bool = False) -> bytes:
    """What `pack_json` was given. Raises `ValueError` like `verify`."""
    field = verify(content, optional=optional)
    return b"{" + content[field.end() + 1 :] if field else content


def pack_arrays(arrays: dict[str, NDArray[Any]], metadata: Mapping[str, str] = {}) -> bytes:
    return _filled(safetensors.numpy.save(arrays, {**metadata, _NAME: _BLANK}))


def unpack_arrays(content: bytes, *, optional: bool = False) -> dict[str, NDArray[Any]]:
    """Raises `ValueError` like `verify`."""
    verify(content, optional=optional)
    try:
        return safetensors.numpy.load(content)
    except SafetensorError as error:
        raise ValueError(error) from None


def verify(content: bytes, *, optional: bool = False) -> re.Match[bytes] | None:
    """Raises `ValueError` if it is damaged.

    `optional` is for the kinds of file that 0.2.0 wrote without the field. Their readers refuse a
    new file that has lost it, by what else only a new one holds.
    """
    field = _FIELD.search(content)
    intact = field[1] == _checksum(content, field) if field else optional
    if not intact:
        raise ValueError("it does not match its checksum")
    return field


def has_checksum(content: bytes) -> bool:
    return bool(_FIELD.search(content))


def _filled(content: bytes) -> bytes:
    field, view = _FIELD.search(content), memoryview(content)
    assert field is not None
    return b"".join([view[: field.start(1)], _checksum(content, field), view[field.end(1) :]])


def _checksum(content: bytes, field: re.Match[bytes]) -> bytes:
    view = memoryview(content)
    value = zlib.crc32(view[field.end(1) :], zlib.crc32(view[: field.start(1)]))
    return str(value).rjust(len(_BLANK)).encode()
