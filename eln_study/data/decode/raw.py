"""What the reader of any format returns, and the limits that all of them keep."""

import importlib
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_PIXELS = 64_000_000
"""Of one image or slice."""
MAX_VALUES = 2**28
"""Of one file, over all its slices and bands."""
MAX_SLICES = 10_000

Purpose = Literal["image", "ids", "colors"]


class DecodeError(Exception):
    """A file cannot be read as what it should be. The message gives the cause, not the file."""


class Raw(NamedTuple):
    array: NDArray[Any]
    """(slices, H, W, bands), upright, with the values that the file holds."""
    volume: bool = False
    """True for a scan or a stack, whose values have no fixed range."""
    alpha: bool = False
    """True if the last band is opacity."""
    palette: NDArray[np.uint8] | None = None
    """(n, 3), if the values are positions in it."""
    lossy: bool = False
    turn: int = 1
    """The EXIF orientation that was applied."""
    axes: str = ""
    """The anatomical direction of each axis, where the file states one."""
    notes: tuple[str, ...] = ()
    """What the file holds beyond `array`. Each completes "3 image(s) ..."."""
    nodata: float | None = None
    """The value that the file's own tag marks as no data."""
    better_axis: int = 0
    """The slice axis that a volume's header or shape suggests, if it was cut along another."""
    axis_in_header: bool = False
    """True if the voxel spacing gives `better_axis`, and not only the shape."""
    covered: tuple[tuple[int, int], ...] = ()
    """For polygons: a class, and how many of its pixels another was drawn over."""


def check_size(slices: int, height: int, width: int, bands: int = 1) -> None:
    """Called with a header's numbers, before any pixel is read."""
    if height * width > MAX_PIXELS:
        raise DecodeError(f"more than {MAX_PIXELS:,} pixels; cut it into tiles")
    if slices > MAX_SLICES or math.prod((slices, height, width, bands)) > MAX_VALUES:
        raise DecodeError(
            f"more than {MAX_VALUES:,} values or {MAX_SLICES:,} slices; crop it, or cut it in parts"
        )
    if min(slices, height, width, bands) < 1:
        raise DecodeError("holds no pixels; replace or remove it")


def check_numbers(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "buif":
        raise DecodeError(f"holds values of type {dtype}, not plain numbers; save it as integers")


@contextmanager
def reading() -> Iterator[None]:
    """Turns whatever a library raises on a damaged file into a `DecodeError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except DecodeError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise DecodeError(f"cannot be opened ({error.strerror or 'no such file'})") from None
    except Exception as error:
        if isinstance(error, MemoryError) or "out of memory" in str(error):
            raise DecodeError("there is not enough memory to decode it") from None
        raise DecodeError(f"truncated or damaged ({error}); replace or remove it") from None


def optional(library: str, form: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError:
        message = f"{form} file, which needs {library}; run pip install 'eln-study[volumes]'"
        raise DecodeError(message) from None


def upright(array: NDArray[Any], turn: int) -> NDArray[Any]:
    """Apply an EXIF orientation to (slices, H, W, bands)."""
    if turn in (5, 6, 7, 8):
        array = array.swapaxes(1, 2)
    return array[:, :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]


def as_stored(array: NDArray[Any], turn: int) -> NDArray[Any]:
    """Undo `upright`."""
    return upright(array, {6: 8, 8: 6}.get(turn, turn))
