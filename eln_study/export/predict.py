"""Writes a palette mask and an overlay for each image, at the image's own size."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from eln_study.data.catalog import Decoding
from eln_study.data.classes import overlay, palette
from eln_study.data.decode import DecodeError, open_image
from eln_study.data.decode.images import rgb
from eln_study.data.ingest import files, unused_files
from eln_study.data.ingest.checks import slice_name
from eln_study.data.ingest.notices import DARK
from eln_study.errors import InputError, listed
from eln_study.export.model import Predictor

_TYPES = (*files.IMAGE_TYPES, *files.HDF5_TYPES)
_TOO_DARK = "are nearly black when scaled as the training images were; save them in 8 bits"


class Gathered(NamedTuple):
    images: dict[str, str]
    """From the name of each output to its file."""
    faults: list[str]
    """Images of types that are not read, and folders that cannot be."""
    others: list[str]
    """Files that are no images."""


class Outcome(NamedTuple):
    masks: int
    fault: str = ""
    notes: tuple[str, ...] = ()


def gather(sources: Sequence[str], out: Path, *, force: bool) -> Gathered:
    """The images in files, folders and globs, checked not to overwrite anything."""
    gathered = Gathered({}, [], [])
    for source in sources:
        found = _images_in(source, gathered)
        images = gathered.images
        if clashes := [f"{images[name]} and {found[name]}" for name in found if name in images]:
            raise InputError(f"images of the same name would share one mask.{listed(clashes)}")
        images |= found
    if not gathered.images:
        raise InputError(f"no image can be read.{listed(gathered.faults)}")
    names = [own for name in gathered.images for own in (name, slice_name(name, 0))]
    there = [path for name in names for path in _outputs(out, name) if path.exists()]
    if there and not force:
        raise InputError(f"these exist. Choose another --out, or add --force.{listed(there)}")
    return gathered


def _images_in(source: str, gathered: Gathered) -> dict[str, str]:
    if os.path.isfile(source):
        stem, kind = files.stem_and_type(Path(source).name)
        if kind not in unused_files.UNREAD_IMAGE_TYPES:
            return {stem: source}
        gathered.faults.append(f"{source}: {unused_files.UNREAD_IMAGE_TYPES[kind]}")
        return {}
    found = files.gather(source, "IMAGES")
    unread = found.of_type(unused_files.UNREAD_IMAGE_TYPES)
    gathered.faults.extend(
        f"{file.path}: {unused_files.UNREAD_IMAGE_TYPES[file.type]}" for file in unread
    )
    gathered.faults.extend(f"{path}: {why}" for path, why in found.unreadable.items())
    gathered.others.extend(
        file.path
        for file in found.files
        if file.type not in (*_TYPES, *unused_files.UNREAD_IMAGE_TYPES)
    )
    images: dict[str, str] = {}
    for file in found.of_type(_TYPES):
        if images.setdefault(file.name, file.path) != file.path:
            both = listed([images[file.name], file.path])
            raise InputError(f"images of the same name would share one mask.{both}")
    if not images and not unread:
        raise InputError(f"{source} holds no images.")
    return images


def predict_files(predictor: Predictor, images: dict[str, str], out: Path) -> Iterator[Outcome]:
    """Yields once a file. Files are decoded as the model's training images were."""
    decoding = Decoding.of(predictor.settings)
    for name, path in images.items():
        try:
            slices, source = open_image(path, decoding)
        except DecodeError as error:
            yield Outcome(0, f"{path}: {error}")
            continue
        names = [slice_name(name, page) for page in range(len(slices))]
        if len(slices) > 1 and (taken := images.keys() & names):
            yield Outcome(0, f"{path}: a slice would share its mask with {images[min(taken)]}")
            continue
        for own, image in zip(names if len(slices) > 1 else [name], map(rgb, slices), strict=True):
            labels = predictor(image)
            mask = Image.fromarray(labels)
            mask.putpalette(palette().tobytes())
            pictures = mask, Image.fromarray(overlay(image, labels))
            for picture, file in zip(pictures, _outputs(out, own), strict=True):
                file.parent.mkdir(parents=True, exist_ok=True)
                picture.save(file)
        notes = source.notes
        if source.array.itemsize > 1 and slices.max() < DARK:
            notes += (_TOO_DARK,)
        yield Outcome(len(slices), notes=notes)


def _outputs(out: Path, name: str) -> tuple[Path, Path]:
    return out / "masks" / f"{name}.png", out / "overlays" / f"{name}.jpg"
