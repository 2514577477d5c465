"""Image and mask files to arrays. Checks, training and prediction all decode through here.

Each format has a module that returns the file's own values as `Raw`. `images` scales these to
8 bits, and `masks` turns them into whole numbers.
"""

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
from eln_study.data.decode import arrays, pillow, shapes, tiff, volumes
from eln_study.data.decode.images import ImageStack, to_images
from eln_study.data.decode.masks import MaskStack, to_masks
from eln_study.data.decode.raw import DecodeError, Purpose, Raw, as_stored, reading

__all__ = ["CODE", "LIBRARIES", "DecodeError", "open_image", "open_mask", "to_classes"]

CODE = digest([path.read_bytes().hex() for path in sorted(Path(__file__).parent.glob("*.py"))])
"""A hash of this package as it was imported, whatever happens to its files later."""
LIBRARIES = (
    *("pillow", "numpy", "scipy", "tifffile", "imagecodecs", "pycocotools", "nibabel", "h5py"),
)
_AS_USUAL = Decoding()


def open_image(path: str, decoding: Decoding = _AS_USUAL) -> ImageStack:
    """Every slice of an image file."""
    with reading():
        return to_images(_read(path, "image", decoding), decoding)


def open_mask(path: str, coding: Coding, drawing: str = "", size: Sequence[int] = ()) -> MaskStack:
    """Every slice of a mask file. With a `drawing`, that on an image of this `size` instead."""
    with reading():
        if drawing:
            return to_masks(shapes.read(drawing, size), Coding({}))
        return to_masks(_read(path, "colors" if coding.by_color else "ids", coding), coding)


def to_classes(values: NDArray[Any], coding: Coding) -> NDArray[np.uint8]:
    known = np.array(sorted(coding.ids))
    classes = np.array([coding.ids[value] for value in known], np.uint8)
    if values.dtype == np.uint8:
        table, fits = np.full(256, VOID, np.uint8), (known >= 0) & (known < 256)
        table[known[fits]] = classes[fits]
        return np.take(table, values)
    return np.take(classes, np.searchsorted(known, values), mode="clip")


def _read(path: str, purpose: Purpose, options: Decoding | Coding) -> Raw:
    if not stat.S_ISREG(os.stat(path).st_mode):  # reading a pipe would never end
        raise DecodeError("not a regular file; replace or remove it")
    name = path.lower()
    if name.endswith((".nii", ".nii.gz")):
        return volumes.read_nifti(path, options.slice_axis)
    if name.endswith((".h5", ".hdf5")):
        return volumes.cut(volumes.read_hdf5(path, purpose), options.slice_axis)
    if name.endswith(".npy"):
        return arrays.read_npy(path)
    if name.endswith(".mat"):
        return arrays.read_mat(path, options.mask_key if isinstance(options, Coding) else "")
    with open(path, "rb") as file:
        if name.endswith(".json"):
            stored = pillow.read_embedded(path)
        elif file.read(4) in tiff.MARKS:
            pages_are_bands = isinstance(options, Decoding) and bool(options.bands)
            stored = volumes.cut(tiff.read(file, purpose, pages_are_bands), options.slice_axis)
        else:
            stored = pillow.read(file, purpose)
    if options.exif:
        return stored
    return stored._replace(array=as_stored(stored.array, stored.turn), turn=1)
