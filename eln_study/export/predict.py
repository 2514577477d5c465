"""Writes a mask and an overlay for each image, at the image's own size, and a key to the masks."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from eln_study.config.settings import VOID
from eln_study.data.classes import overlay, palette
from eln_study.data.decode import DecodeError
from eln_study.data.decode.images import rgb
from eln_study.data.decode.masks import TRANSPARENT
from eln_study.data.ingest import files
from eln_study.data.ingest.checks import slice_name
from eln_study.data.ingest.unused_files import UNREAD_IMAGE_TYPES
from eln_study.errors import InputError, first_line, listed
from eln_study.export.model import NOT_RECORDED, Predictor
from eln_study.workspace.own_files import OwnFiles

_TYPES = (*files.IMAGE_TYPES, *files.HDF5_TYPES)
_OUTPUTS = {"masks": ".png", "overlays": ".jpg"}
_MANY_TIMES = 8
"""An image with this many times the pixels of any in training may be a mosaic."""
_NEEDS_CHOICE = (
    "If it shows a larger area, add --tile. If it shows a like scene in finer pixels, --no-tile"
)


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
    undecided: bool = False
    """True if the fault is that neither --tile nor --no-tile is given."""


def gather(sources: Sequence[str], out: Path, *, force: bool) -> Gathered:
    """The images in files, folders and globs, checked not to overwrite anything."""
    gathered, clashes = Gathered({}, [], []), []
    for source in sources:
        for name, file in _images_in(source, gathered):
            if name in gathered.images:
                clashes.append(f"{gathered.images[name]} and {file}")
            gathered.images[name] = file
    if clashes:
        raise InputError(f"images of the same name would share one mask.{listed(clashes)}")
    if not gathered.images:
        raise InputError(f"no image can be read.{listed(gathered.faults)}")
    there = [
        path.relative_to(out).as_posix()
        for folder, suffix in _OUTPUTS.items()
        for path in sorted(out.glob(f"{folder}/**/*{suffix}"))
        if _is_output(path.relative_to(out / folder).as_posix().removesuffix(suffix), gathered)
    ]
    own, inputs = _own_files(out), set(map(os.path.realpath, gathered.images.values()))
    ours = own.names() if there else set()
    own.refuse([n for n in there if n not in ours or os.path.realpath(out / n) in inputs])
    if there and not force:
        paths = listed([out / name for name in there])
        raise InputError(f"these exist. Choose another --out, or add --force.{paths}")
    return gathered


def _is_output(name: str, gathered: Gathered) -> bool:
    """How many slices a file has is known only once it is read."""
    return name in gathered.images or re.sub(r"_slice_\d+$", "", name) in gathered.images


def _images_in(source: str, gathered: Gathered) -> list[tuple[str, str]]:
    """Each image's name and file. The rest goes into `gathered`."""
    if os.path.isfile(source):
        stem, kind = files.stem_and_type(Path(source).name)
        if kind not in UNREAD_IMAGE_TYPES:
            return [(stem, source)]
        gathered.faults.append(f"{source}: {UNREAD_IMAGE_TYPES[kind]}")
        return []
    found = files.gather(source, "IMAGES")
    images, unread = found.of_type(_TYPES), found.of_type(UNREAD_IMAGE_TYPES)
    if not images and not unread:
        raise InputError(f"{source} holds no images.")
    gathered.faults.extend(f"{file.path}: {UNREAD_IMAGE_TYPES[file.type]}" for file in unread)
    gathered.faults.extend(f"{path}: {why}" for path, why in found.unreadable.items())
    known = (*_TYPES, *UNREAD_IMAGE_TYPES)
    gathered.others.extend(file.path for file in found.files if file.type not in known)
    return [(file.name, file.path) for file in images]


def write_classes(predictor: Predictor, out: Path, *, force: bool) -> None:
    """`classes.csv`: each id's name, its colour in the masks, and its value in training."""
    training, text = predictor.training, io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["id", "name", "color", "source_value"])
    for number, name in enumerate(predictor.class_names):
        value: object = training.values[number] if training else None
        if training and training.by_color and isinstance(value, int):
            value = "transparent" if value == TRANSPARENT else f"#{value:06x}"
        as_text = "'" * name.startswith(("=", "+", "-", "@")) + name  # no formula in a spreadsheet
        table.writerow([number, as_text, f"#{palette()[number].tobytes().hex()}", value])
    path, content, own = out / "classes.csv", text.getvalue().encode(), _own_files(out)
    if path.exists() and path.read_bytes() != content:
        own.refuse(own.in_the_way({path.name: content}))
        if not force:
            raise InputError(f"{path} describes other classes. Give another --out, or add --force.")
    own.add(path.name, content)


def source_values(predictor: Predictor) -> NDArray[Any]:
    """For each id, the pixel that it had in the training masks. A class that had none is void."""
    if predictor.training is None:
        raise InputError(f"--values source: {NOT_RECORDED}")
    values = np.array([VOID if value is None else value for value in predictor.training.values])
    if predictor.training.by_color:
        bands = [values >> 16, values >> 8, values]
        bands += [255 * (values != TRANSPARENT)] if TRANSPARENT in values else []
        return np.stack(bands, -1).astype(np.uint8)
    if values.min() < 0 or values.max() > 0xFFFF:
        raise InputError("--values source: PNG cannot hold these values. See classes.csv for them.")
    return values.astype(np.uint8 if values.max() <= 255 else np.uint16)


def predict_files(
    predictor: Predictor,
    images: dict[str, str],
    out: Path,
    tile: bool | None = None,
    values: NDArray[Any] | None = None,
) -> Iterator[Outcome]:
    """Yields once a file, whatever goes wrong with another. `values` replace the masks' ids."""
    for name in images:
        try:
            yield _predict_file(predictor, name, images, out, tile, values)
        except DecodeError as error:
            yield Outcome(0, f"{images[name]}: {error}")
        except (MemoryError, RuntimeError) as error:
            cause = f"the model fails on it ({first_line(error)})"
            if isinstance(error, MemoryError) or "memory" in str(error):
                cause = "there is not enough memory to predict it" + "; try --tile" * (not tile)
            yield Outcome(0, f"{images[name]}: {cause}")


def _predict_file(
    predictor: Predictor,
    name: str,
    images: dict[str, str],
    out: Path,
    tile: bool | None,
    values: NDArray[Any] | None,
) -> Outcome:
    slices, source = predictor.open(images[name])
    count, height, width, _ = slices.shape
    names = [slice_name(name, page) for page in range(count)] if count > 1 else [name]
    taken = images.keys() & set(names) - {name}
    if taken:
        raise DecodeError(f"a slice would share its mask with {images[min(taken)]}")
    times = height * width / predictor.training.most_pixels if predictor.training else 1
    if tile is None and times >= _MANY_TIMES:
        fault = f"has {times:.0f} times the pixels of any training image. {_NEEDS_CHOICE}"
        return Outcome(0, f"{images[name]}: {fault}", undecided=True)
    for own, image in zip(names, map(rgb, slices), strict=True):
        labels = predictor.in_tiles(image) if tile else predictor(image)
        mask = Image.fromarray(labels)
        mask.putpalette(palette().tobytes())
        pictures = {
            "masks": mask if values is None else Image.fromarray(values[labels]),
            "overlays": Image.fromarray(overlay(image, labels)),
        }
        for folder, suffix in _OUTPUTS.items():
            pictures[folder].save(content := io.BytesIO(), Image.registered_extensions()[suffix])
            _own_files(out).add(f"{folder}/{own}{suffix}", content.getvalue())
    return Outcome(count, notes=source.notes)


def _own_files(out: Path) -> OwnFiles:
    return OwnFiles(out, ".predict.sha256")
