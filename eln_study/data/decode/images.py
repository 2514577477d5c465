"""From a file's values to 8-bit images: which bands are shown, and how they are scaled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eln_study.data.catalog import Decoding
from eln_study.data.decode.raw import DecodeError, Raw

_PERCENTILES = {"percentile": (0.5, 99.5), "minmax": (0, 100)}
_MOST_SORTED = 4_000_000
_GIVE_RANGE = "set data.intensity to [low, high], minmax or percentile"


class ImageStack(NamedTuple):
    slices: NDArray[np.uint8]
    """(slices, H, W, 1 or 3)."""
    source: Raw
    """The bands that are shown, before scaling."""


def rgb(image: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """One of `ImageStack.slices` as (H, W, 3)."""
    return np.ascontiguousarray(image) if image.shape[-1] == 3 else image.repeat(3, -1)


def to_images(stored: Raw, decoding: Decoding) -> ImageStack:
    stored = _chosen_bands(stored, decoding.bands)
    array, notes = stored.array, list(stored.notes)
    if array.dtype == np.uint8 or (array.dtype == np.int8 and array.min() >= 0):
        return ImageStack(array.view(np.uint8), stored)
    if array.dtype == bool:
        return ImageStack(array * np.uint8(255), stored)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        notes.append("hold NaN or infinite values, which are read as black")
    rule = decoding.intensity or _usual_rule(stored, notes)
    nodata = stored.nodata if decoding.nodata else None
    slices = np.empty(array.shape, np.uint8)
    per_band = isinstance(rule, str) and rule.startswith("band_")
    for bands in range(array.shape[-1]) if per_band else [slice(None)]:
        part = array[..., bands]
        low, high = _percentiles(part, rule, nodata) if isinstance(rule, str) else rule
        for target, values in zip(slices[..., bands], part, strict=True):
            target[:] = _scaled(values, low, high)
    if isinstance(rule, str) and nodata is not None and (gaps := array == nodata).any():
        slices[gaps] = 0
        notes.append("hold their no-data value, which is black and not scaled (data.nodata)")
    return ImageStack(slices, stored._replace(notes=tuple(notes), nodata=nodata))


def _chosen_bands(stored: Raw, bands: tuple[int, ...]) -> Raw:
    array, notes = stored.array, stored.notes
    count = array.shape[-1]
    if bands:
        if max(bands) > count:
            raise DecodeError(f"has {count} band(s), so it lacks band {max(bands)} (data.bands)")
        return stored._replace(array=array[..., [band - 1 for band in bands]])
    if count == 4 or (count == 2 and stored.alpha):
        if not stored.alpha or array[..., -1].min() != array[..., -1].max():
            kind = "opacity or near infrared" if stored.alpha else "such as near infrared"
            notes += (f"have {count} bands, and band {count} ({kind}) is dropped; see data.bands",)
        return stored._replace(array=array[..., :-1], notes=notes)
    if count not in (1, 3):
        example = "[3,2,1]" if count > 3 else "[1]"
        raise DecodeError(
            f"has {count} bands, and the networks take 3; choose one or three, as in "
            f"data.bands={example}"
        )
    return stored


def _usual_rule(stored: Raw, notes: list[str]) -> tuple[float, float] | str:
    array = stored.array
    if stored.volume:
        if array.dtype.kind == "f" and array.min() > -1e-3 and array.max() < 1 + 1e-3:
            notes.append("hold values from 0 to 1, which are scaled to 0 to 255 (data.intensity)")
            return 0, 1
        notes.append("are scaled, each from its 0.5th to its 99.5th percentile (data.intensity)")
        return "percentile"
    if array.dtype.kind == "f":
        raise DecodeError(f"floating-point pixels have no fixed range; {_GIVE_RANGE}")
    if array.min() < 0 or array.max() > 0xFFFF:
        raise DecodeError(f"signed or 32-bit pixels have no fixed range; {_GIVE_RANGE}")
    return 0, 0xFFFF


def _percentiles(array: NDArray[Any], rule: str, nodata: float | None) -> tuple[float, float]:
    rule = rule.removeprefix("band_")
    # Every few rows and columns are enough for a percentile, but not for an extreme.
    step = 1 if rule == "minmax" else int((array.size / _MOST_SORTED) ** 0.5) + 1
    values = array[:, ::step, ::step]
    values = values[np.isfinite(values)] if array.dtype.kind == "f" else values
    if nodata is not None:
        values = values[values != nodata]
    if not values.size:
        return 0, 1
    low, high = np.percentile(values, _PERCENTILES[rule], method="nearest")
    if low == high:
        low, high = values.min(), values.max()
    return float(low), float(high) if high > low else float(low) + 1


def _scaled(values: NDArray[Any], low: float, high: float) -> NDArray[Any]:
    whole = values.dtype.kind != "f"
    if (low, high) == (0, 0xFFFF) and values.dtype == np.uint16:
        return np.asarray(values >> 8)
    above = np.nan_to_num(values.astype(np.float64), False, low, low, low).clip(low, high) - low
    # Whole numbers fall into 256 equal bins, so that 12 bits lose exactly their lowest 4.
    scaled: NDArray[Any] = (
        np.floor(above * 256 / (high - low + 1))
        if whole and high - low >= 255
        else np.rint(above * 255 / (high - low))
    )
    return scaled
