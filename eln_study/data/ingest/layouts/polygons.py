"""What the layouts of polygons share: checking outlines, and numbering their classes."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data.catalog import Sample
from eln_study.data.decode import shapes
from eln_study.data.ingest.inventory import Drawing, Inventory
from eln_study.data.ingest.masks.class_table import ClassTable, read_names
from eln_study.data.ingest.text_tables import as_word
from eln_study.errors import DataError, InputError

_BACKGROUND = ("background", "bg")
_VOID = ("ignore", "void")


def numbers(given: Any) -> list[float]:
    """A list of finite numbers. Raises `ValueError` for anything else."""
    if not isinstance(given, list) or not all(type(number) in (int, float) for number in given):
        raise ValueError("coordinates should be numbers")
    if not all(abs(number) < math.inf for number in given):
        raise ValueError("coordinates should be finite")
    return given


def polygon(given: Any) -> list[float]:
    if len(numbers(given)) % 2:
        raise ValueError("a polygon has an odd number of coordinates")
    return numbers(given)


def rectangle(left: float, top: float, right: float, bottom: float) -> list[float]:
    return [left, top, right, top, right, bottom, left, bottom]


def size(height: Any, width: Any) -> tuple[int, int] | None:
    """The size that a file states for its image, if it does."""
    return (int(height), int(width)) if height and width else None


def add_names(inventory: Inventory, names: Iterable[str], source: str) -> None:
    """Classes are known by name, since each split's file may number them in its own way."""
    known = inventory.legend.names if inventory.legend else ()
    inventory.legend = ClassTable(tuple(dict.fromkeys((*known, *names))), None, source)


def finish(inventory: Inventory, data: Data) -> None:
    """Give the classes their ids, with the background as 0, and each sample its shapes."""
    drawn = [
        inventory.drawings[s.image] for s in inventory.samples if s.image in inventory.drawings
    ]
    if any(s.mask and s.image not in inventory.drawings for s in inventory.samples):
        message = "some splits have outlines and others pictures, whose ids need not agree."
        raise InputError(f"{message} Give all in one form.", "data.val_masks", "data.test_masks")
    legend = inventory.legend or ClassTable(())
    if data.class_names:
        legend = read_names(Path(data.class_names))
        inventory.taken[data.class_names] = "class names"
    ground = next((name for name in legend.names if as_word(name) in _BACKGROUND), "background")
    names = [name for name in legend.names if as_word(name) not in (*_BACKGROUND, *_VOID)]
    spellings = {_folded(name): name for name in sorted(names)}  # Leaf is read as leaf
    if not data.class_names:
        names = [name for name in names if spellings[_folded(name)] == name]
    if len(names) >= VOID:
        raise DataError(f"{legend.source} has {len(names)} classes; the most is 254.")
    ids = {name: number for number, name in enumerate(names, start=1)}
    for name in sorted({name for one in drawn for name, _, _ in one.shapes} - ids.keys()):
        if as_word(name) in (*_BACKGROUND, *_VOID):
            ids[name] = VOID if as_word(name) in _VOID else 0
        elif _folded(name) in spellings:
            ids[name] = ids[spellings[_folded(name)]]
            inventory.add(f"'{name}' is read as '{spellings[_folded(name)]}'.")
        else:
            message = f"shapes are labelled '{name}', which {legend.source} lacks. Add it there."
            raise DataError(message, "data.class_names")
    _check_kinds(drawn, inventory)
    inventory.legend = ClassTable(
        (ground, *names), {n: n for n in range(len(names) + 1)}, legend.source
    )

    def with_shapes(sample: Sample) -> Sample:
        if not sample.mask:
            return sample
        own, stated, relative = inventory.drawings[sample.image]
        numbered = [(ids[name], kind, outline) for name, kind, outline in own]
        return replace(sample, shapes=shapes.encode(numbered, stated, relative, data.overlap))

    inventory.splits = {
        split: list(map(with_shapes, own)) for split, own in inventory.splits.items()
    }
    inventory.drawings = {}


def _folded(name: str) -> str:
    """Single letters keep their case: as classes, they are characters."""
    return re.sub(r"[-_ ]+", " ", name.casefold()) if len(name) > 1 else name


def _check_kinds(drawn: list[Drawing], inventory: Inventory) -> None:
    kinds = [kind for drawing in drawn for _, kind, _ in drawing.shapes]
    if not set(kinds) - {"box"}:
        cause = "only boxes, as for object detection" if kinds else "no outlines"
        message = f"the {inventory.layout} labels hold {cause}. Export polygons or masks."
        raise DataError(message, "data.masks")
    if boxes := kinds.count("box"):
        inventory.add(f"{boxes} object(s) have a box but no outline. Their boxes are void.")
