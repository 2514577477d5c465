"""Finding image and mask files, and pairing them by name."""

from __future__ import annotations

import glob
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from eln_study.data.catalog import Sample
from eln_study.errors import InputError, listed

IMAGE_TYPES: tuple[str, ...] = (
    ".jpg",
    ".jpeg",
    ".png",
    ".bmp",
    ".tif",
    ".tiff",
    ".webp",
    ".ppm",
    ".pgm",
    ".gif",
)
MASK_TYPES: tuple[str, ...] = (*IMAGE_TYPES, ".mat")
_CLUTTER = (".", "__MACOSX", "@eaDir")

Files = dict[str, str]
"""From an id (the path below the folder, without suffix and extension) to the file."""


def canonical(name: str) -> str:
    """macOS and Linux spell accents differently, and Windows its slashes."""
    return unicodedata.normalize("NFC", name).replace("\\", "/")


def find(
    where: str | Path,
    setting: str,
    types: tuple[str, ...] = IMAGE_TYPES,
    *,
    suffix: str = "",
    without: str = "",
) -> Files:
    """The files in a folder or glob whose stem ends in `suffix`, and not in `without`."""
    where = str(where)
    if os.path.isdir(where):
        base, paths = where, list(_walk(where))
    elif glob.has_magic(where):
        paths = [path for path in glob.glob(where, recursive=True) if os.path.isfile(path)]
        base = _fixed_part(where)
    else:
        raise InputError(f"{where} is not a folder. Correct {setting}.", setting)
    found: Files = {}
    for path in sorted(paths):
        name, extension = os.path.splitext(canonical(os.path.relpath(path, base)))
        if extension.lower() not in types or any(p.startswith(_CLUTTER) for p in name.split("/")):
            continue
        if not name.endswith(suffix) or (without and name.endswith(without)):
            continue
        name = name.removesuffix(suffix)
        if name in found:
            raise InputError(
                f"two files are both '{name}'. Remove one, or narrow {setting} with a glob."
                + listed([found[name], path]),
                setting,
            )
        found[name] = path
    return dict(sorted(found.items()))


def find_if_there(folder: Path, types: tuple[str, ...] = IMAGE_TYPES, **ends: str) -> Files:
    return find(folder, "data.root", types, **ends) if folder.is_dir() else {}


def pair(images: Files, masks: Files) -> list[Sample]:
    return [Sample(name, path, masks.get(name)) for name, path in images.items()]


def _walk(folder: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.")

    for parent, children, names in os.walk(folder, onerror=refuse, followlinks=True):
        above = Path(parent).resolve()
        children[:] = [
            child
            for child in children  # a link to a folder above would never end
            if not child.startswith(_CLUTTER)
            and not above.is_relative_to((above / child).resolve())
        ]
        yield from (os.path.join(parent, name) for name in names)


def _fixed_part(pattern: str) -> str:
    """The folder before a glob's first wildcard."""
    base = Path()
    for part in Path(pattern).parent.parts:
        plain = part.replace("[[]", "[").replace("[*]", "*").replace("[?]", "?")
        if glob.escape(plain) != part:
            break
        base /= plain
    return str(base)
