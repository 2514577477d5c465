"""Image and mask files to arrays. Checks, training and prediction all decode through here.

Each format has a module that returns the file's own values as `Stored`. `images` scales these to
8 bits, and `masks` turns them into whole numbers.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eln_study.config.seeds import digest
from eln_study.config.settings import VOID
from eln_study.data.catalog import Coding, Decoding
from eln_study.data.decode import (
    facts,
    hdf5,
    labelme,
    mat,
    nifti,
    npy,
    pictures,
    shapes,
    tiff,
    volumes,
)
from eln_study.data.decode.images import Images, rgb, to_images
from eln_study.data.decode.masks import Masks, to_masks
from eln_study.data.decode.stored import (
    MAX_PIXELS,
    DecodeError,
    Purpose,
    Stored,
    as_stored,
    reading,
)

__all__ = [
    "CODE",
    "LIBRARIES",
    "MAX_PIXELS",
    "DecodeError",
    "facts",
    "open_image",
    "open_mask",
    "read_image",
    "read_mask",
    "to_classes",
]

CODE = digest([path.read_bytes().hex() for path in sorted(Path(__file__).parent.glob("*.py"))])
"""A hash of this package as it was imported, whatever happens to its files later."""
LIBRARIES = (
    *("pillow", "numpy", "scipy", "tifffile", "imagecodecs", "pycocotools", "nibabel", "h5py"),
)
_AS_USUAL = Decoding()


def open_image(path: str, decoding: Decoding = _AS_USUAL) -> Images:
    """Every slice of an image file."""
    with reading():
        return to_images(_read(path, "image", decoding), decoding)


def open_mask(path: str, coding: Coding, drawing: str = "", size: Sequence[int] = ()) -> Masks:
    """Every slice of a mask file. With a `drawing`, that on an image of this `size` instead."""
    with reading():
        if drawing:
            return to_masks(shapes.read(drawing, size), Coding({}))
        return to_masks(_read(path, "colors" if coding.by_color else "ids", coding), coding)


def read_image(path: str, decoding: Decoding = _AS_USUAL) -> NDArray[np.uint8]:
    """(H, W, 3), upright, from a file of one image."""
    images = open_image(path, decoding)
    _check_single(images.slices)
    return rgb(images.slices[0])


def read_mask(path: str, coding: Coding) -> NDArray[np.uint8]:
    """(H, W) class ids, with VOID for what is not scored, from a file of one mask."""
    masks = open_mask(path, coding)
    _check_single(masks.slices)
    return to_classes(masks.slices[0], coding)


def to_classes(values: NDArray[Any], coding: Coding) -> NDArray[np.uint8]:
    known = np.array(sorted(coding.ids))
    classes = np.array([coding.ids[value] for value in known], np.uint8)
    if values.dtype == np.uint8:
        table, fits = np.full(256, VOID, np.uint8), (known >= 0) & (known < 256)
        table[known[fits]] = classes[fits]
        return np.take(table, values)
    return np.take(classes, np.searchsorted(known, values), mode="clip")


def _check_single(slices: NDArray[Any]) -> None:
    if len(slices) > 1:
        raise DecodeError(f"a volume of {len(slices)} slices, not one picture")


def _read(path: str, purpose: Purpose, options: Decoding | Coding) -> Stored:
    if not stat.S_ISREG(os.stat(path).st_mode):  # reading a pipe would never end
        raise DecodeError("not a regular file; replace or remove it")
    name = path.lower()
    if name.endswith((".nii", ".nii.gz")):
        return nifti.read(path, options.slice_axis)
    if name.endswith((".h5", ".hdf5")):
        return volumes.cut(hdf5.read(path, purpose), options.slice_axis)
    if name.endswith(".npy"):
        return npy.read(path)
    if name.endswith(".mat"):
        return mat.read(path, options.mask_key if isinstance(options, Coding) else "")
    with open(path, "rb") as file:
        if name.endswith(".json"):
            stored = labelme.read(path)
        elif file.read(4) in tiff.MARKS:
            pages_are_bands = isinstance(options, Decoding) and bool(options.bands)
            stored = volumes.cut(tiff.read(file, purpose, pages_are_bands), options.slice_axis)
        else:
            stored = pictures.read(file, purpose)
    if options.exif:
        return stored
    return stored._replace(array=as_stored(stored.array, stored.turn), turn=1)
