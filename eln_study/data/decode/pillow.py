"""PNG, JPEG and the other ordinary pictures, through Pillow."""

import base64
import io
import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from eln_study.config.text import read_text
from eln_study.data.decode.raw import MAX_PIXELS, DecodeError, Purpose, Raw, check_size, upright

# Pillow goes by content, and would hand a PostScript file of any name to an interpreter.
_FORMATS = (
    *("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP"),
    *("JPEG2000", "AVIF", "DIB", "PCX", "QOI", "TGA"),
)
_PNG_TOPS = {"L;2": 3, "L;4": 15}
_OTHER_CONTENT = {
    b"ftyphei": "a HEIC photo; convert it to JPEG",
    b"ftypmif1": "a HEIF photo; convert it to JPEG",
    b"DICM": "a DICOM file; convert its series to NIfTI, as dcm2niix does",
    b"%PDF": "a PDF document; export it as PNG",
    b"%!PS": "a PostScript program; export it as PNG",
    b"version https://git-lfs": "a Git LFS pointer; run git lfs pull",
    b"<html": "a web page; download it again",
    b"<!DOCTYPE": "a web page; download it again",
}


def read(source: BinaryIO, purpose: Purpose) -> Raw:
    with _open(source) as file:
        check_size(1, file.height, file.width)
        packing = str(file.tile[0].args) if file.format == "PNG" else ""
        top = _PNG_TOPS.get(packing)
        if file.format == "PPM" and file.mode != "1" and file.tile[0].codec_name != "raw":
            top = file.tile[0].args[-1]
        notes = []
        if file.format in ("GIF", "PNG", "WEBP", "AVIF") and getattr(file, "is_animated", False):
            notes.append("have several frames, of which only the first is read")
        turn = file.getexif().get(ExifTags.Base.Orientation, 1)
        turn = turn if turn in range(1, 9) else 1
        if packing.endswith(";16B") and len(file.getbands()) > 1 and purpose != "colors":
            array = upright(_deep_png(source)[None], turn)
            stored = Raw(array, alpha=array.shape[-1] in (2, 4))
        else:
            ImageOps.exif_transpose(file, in_place=True)
            stored = _pixels(file, purpose)
            if purpose == "ids" and top:  # Pillow has stretched the values to its own range
                full = 255 if stored.array.itemsize == 1 else 0xFFFF
                stored = stored._replace(array=np.rint(stored.array * (top / full)).astype(int))
        # An AVIF file does not say whether it is lossless.
        lossy = file.format in ("JPEG", "MPO", "AVIF") or is_lossy_webp(source, 0)
        return stored._replace(lossy=lossy, turn=int(turn), notes=tuple(notes))


def is_lossy_webp(source: BinaryIO, start: int) -> bool:
    source.seek(start)
    if source.read(12)[8:] != b"WEBP":
        return False
    while (chunk := source.read(8)) and not chunk.startswith((b"VP8 ", b"VP8L")):
        size = int.from_bytes(chunk[4:], "little")
        source.seek(16 if chunk.startswith(b"ANMF") else size + size % 2, io.SEEK_CUR)
    return chunk.startswith(b"VP8 ")


def _open(source: BinaryIO) -> Any:
    source.seek(0)
    try:
        return Image.open(source, formats=_FORMATS)
    except Image.DecompressionBombError:
        raise DecodeError(f"more than {MAX_PIXELS:,} pixels; cut it into tiles") from None
    except UnidentifiedImageError:
        source.seek(0)
        head = source.read(132)
        cause = next((cause for mark, cause in _OTHER_CONTENT.items() if mark in head), None)
        if cause:
            raise DecodeError(f"despite its name {cause}") from None
        raise DecodeError("empty or damaged: not a picture; replace or remove it") from None


def _pixels(picture: Image.Image, purpose: Purpose) -> Raw:
    mode = picture.mode
    if purpose == "ids" and mode == "P":
        colors = np.array(picture.getpalette() or [], np.uint8).reshape(-1, 3)
        return Raw(np.asarray(picture)[None, ..., None], palette=colors)
    if purpose == "ids" and mode == "1":
        return Raw(np.asarray(picture).view(np.uint8)[None, ..., None] != 0)
    if (purpose == "ids" and mode == "L") or (purpose != "colors" and mode[0] in "IF"):
        return Raw(np.asarray(picture)[None, ..., None])
    alpha = picture.has_transparency_data and (purpose != "image" or mode != "P")
    target = "RGBA" if alpha else "RGB"
    array = np.asarray(picture if mode == target else picture.convert(target))
    return Raw(array[None], alpha=alpha)


def _deep_png(source: BinaryIO) -> NDArray[Any]:
    # Pillow keeps only the high byte of 16-bit colour, which would turn every id into 0.
    import imagecodecs

    source.seek(0)
    return np.asarray(imagecodecs.png_decode(source.read()))


MAX_LABELME_BYTES = 128 * 2**20


def read_embedded(path: str) -> Raw:
    encoded = json.loads(read_text(Path(path), MAX_LABELME_BYTES))["imageData"]
    return read(io.BytesIO(base64.b64decode(encoded)), "image")
