"""TIFF: stacks, many bands and deep pixels through tifffile, and plain pictures through Pillow."""

import logging
import math
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from eln_study.data.decode import pillow
from eln_study.data.decode.raw import DecodeError, Purpose, Raw, check_numbers, check_size, upright

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)
_GDAL_NODATA = 42113
_READ_AS_SHOWN = (
    "store white as 0. They are read as a viewer shows them, with white as 1. If the object is "
    "black there, set data.values={1: background, 0: object}"
)
_JPEG = (6, 7)
_PILLOW_COMPRESSIONS = (1, 2, 3, 4, 5, *_JPEG, 8, 32773, 32946)
_MOST_BANDS_LAST = 16


def read(source: BinaryIO, purpose: Purpose, pages_are_bands: bool) -> Raw:
    import tifffile

    logging.getLogger("tifffile").disabled = True  # it logs what it then raises
    with tifffile.TiffFile(source, offset=0) as file:
        pages = []
        for number, page in enumerate(file.pages):
            check_size(number + 1, 1, 1)
            if number == 0 or not (page.is_reduced or page.is_mask):
                pages.append(page)
        _check_last(file)
        first = pages[0]
        same = [page for page in pages if (page.shape, page.dtype) == (first.shape, first.dtype)]
        notes = [] if same == pages else ["have further pages of other sizes, which are not read"]
        if (file.imagej_metadata or {}).get("images", 1) > len(pages):
            raise DecodeError("an ImageJ stack without a page for each slice; save it as OME-TIFF")
        lossy = first.compression in _JPEG or pillow.is_lossy_webp(source, first.dataoffsets[0])
        if len(same) == 1 and _is_plain(first, purpose):
            stored = pillow.read(source, purpose)
            if purpose == "ids" and first.photometric == _WHITE_IS_ZERO:
                notes.append(_READ_AS_SHOWN)
            return stored._replace(lossy=lossy, notes=tuple(notes), nodata=_nodata(first))
        array = _planes(same)
        if len(same) > 1 and array.shape[-1] == 1:
            array = _regrouped(array, file.series[0], pages_are_bands)
        if purpose != "ids" and first.photometric == _WHITE_IS_ZERO and array.dtype.kind == "u":
            array = 2**first.bitspersample - 1 - array
        palette = None
        if first.photometric == _PALETTE:
            shift = 8 if first.colormap.max() > 255 else 0
            palette = (first.colormap.T >> shift).astype(np.uint8)
            if purpose != "ids":
                array, palette = palette[array[..., 0]], None
        turn = int(first.tags.valueof(274, 1))
        return Raw(
            upright(array, turn),
            volume=len(array) > 1,
            alpha=array.shape[-1] in (2, 4) and tuple(first.extrasamples) in ((1,), (2,)),
            palette=palette,
            lossy=lossy,
            turn=turn,
            notes=tuple(notes),
            nodata=_nodata(first),
        )


def _nodata(page: Any) -> float | None:
    try:
        return float(str(page.tags.valueof(_GDAL_NODATA)).replace(",", "."))
    except ValueError:
        return None


def _check_last(file: Any) -> None:
    """Refuse a truncated stack, whose first pages tifffile would return without an error."""
    file.filehandle.seek(file.pages.next_page_offset)
    if any(file.filehandle.read(file.tiff.offsetsize)):
        raise DecodeError(f"truncated or damaged after page {len(file.pages)}; replace it")


def _is_plain(page: Any, purpose: Purpose) -> bool:
    """True if Pillow reads it rightly. It drops unnamed bands, and the low byte of deep colour."""
    if page.compression not in _PILLOW_COMPRESSIONS and page.photometric <= _PALETTE:
        return False
    if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB):
        return True
    if purpose == "ids" and page.bitspersample in (2, 4):  # Pillow stretches these to 255
        return False
    if purpose == "ids" and page.photometric == _WHITE_IS_ZERO:
        # Pillow inverts these for display. That is right for the 1-bit files of paint programs,
        # but tifffile and ImageJ store the mask's own values.
        from_array = page.is_shaped or page.software.startswith("tifffile")
        return page.bitspersample == 1 and not from_array
    bands = 3 if page.photometric == _RGB else 1
    whole = page.samplesperpixel == bands or tuple(page.extrasamples) in ((1,), (2,))
    narrow = np.all(np.array(page.bitspersample) <= 8) or purpose == "colors"
    return bool(whole and narrow and page.sampleformat == 1 and page.imagedepth == 1)


def _planes(pages: list[Any]) -> NDArray[Any]:
    """(slices, H, W, bands)."""
    apart, depth, height, width, together = pages[0].shaped
    check_size(len(pages) * depth, height, width, apart * together)
    check_numbers(np.dtype(pages[0].dtype or object))
    if pages[0].is_tiled:
        check_size(1, pages[0].tilelength, pages[0].tilewidth, together * pages[0].tiledepth)
    array = np.empty((len(pages), depth, height, width, apart * together), pages[0].dtype)
    for planes, page in zip(array, pages, strict=True):
        stored = page.asarray(squeeze=False, maxworkers=1)
        planes[:] = np.moveaxis(stored, 0, -2).reshape(planes.shape)
    return array.reshape(-1, *array.shape[2:])


def _regrouped(array: NDArray[Any], series: Any, pages_are_bands: bool) -> NDArray[Any]:
    """Grey pages may be the bands of one picture, not slices."""
    count, height, width, _ = array.shape
    axes, shape = series.axes, series.shape
    if "C" in axes and axes.endswith("YX") and math.prod(shape) == array.size:
        array = np.moveaxis(array.reshape(shape), axes.index("C"), -1)
        return array.reshape(-1, height, width, array.shape[-1])
    # What tifffile makes of an (H, W, bands) array, unless it is told that these are bands.
    if axes == "QYX" and width <= _MOST_BANDS_LAST < min(count, height):
        return array[None, ..., 0]
    return array.swapaxes(0, 3) if pages_are_bands else array
