"""Writes a palette mask and an overlay for each image, at the image's own size."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from PIL import Image

from eln_study.data.classes import overlay, palette
from eln_study.data.decode import DecodeError, read_image
from eln_study.data.files import Files, find
from eln_study.errors import InputError, listed
from eln_study.export.model import Predictor


def gather(sources: Sequence[str], out: Path, *, force: bool) -> Files:
    """The images in files, folders and globs, checked not to overwrite anything."""
    images: Files = {}
    for source in sources:
        found = {Path(source).stem: source} if os.path.isfile(source) else find(source, "IMAGES")
        if not found:
            raise InputError(f"{source} holds no images.")
        if clashes := [f"{images[name]} and {found[name]}" for name in found if name in images]:
            raise InputError(f"images of the same name would share one mask.{listed(clashes)}")
        images |= found
    there = [path for name in images for path in _outputs(out, name) if path.exists()]
    if there and not force:
        raise InputError(f"these exist. Choose another --out, or add --force.{listed(there)}")
    return images


def predict_files(predictor: Predictor, images: Files, out: Path) -> Iterator[str | None]:
    """Yields once an image: `None`, or why it could not be read."""
    for name, path in images.items():
        try:
            image = read_image(path)
        except DecodeError as error:
            yield f"{path}: {error}"
            continue
        labels = predictor(image)
        mask = Image.fromarray(labels)
        mask.putpalette(palette().tobytes())
        for picture, file in zip(
            (mask, Image.fromarray(overlay(image, labels))), _outputs(out, name), strict=True
        ):
            file.parent.mkdir(parents=True, exist_ok=True)
            picture.save(file)
        yield None


def _outputs(out: Path, name: str) -> tuple[Path, Path]:
    return out / "masks" / f"{name}.png", out / "overlays" / f"{name}.jpg"
