"""Finding the file that names the classes, or their colours."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from eln_study.data.ingest.finding.inventory import Inventory, Reason
from eln_study.data.ingest.finding.tree import File, stem_and_type
from eln_study.data.ingest.meaning.legend import Legend, read_colors, read_names
from eln_study.data.ingest.tables import as_word
from eln_study.errors import InputError, listed

_NAMES = (
    *("classnames", "classes", "labelnames", "labels", "names", "id2label", "categories"),
    *("classlist", "objectinfo150", "dataset"),
)
_COLORS = (
    *("labelmap", "classdict", "labelclassdict", "labelcolors", "labelcolours", "classcolors"),
    *("colors", "colours", "colormap", "palette", "classdictseg", "meta", *_NAMES),
)
_TYPES = (".txt", ".csv", ".tsv", ".json", ".yaml", ".yml", ".names")
_PROMISED = ("class_names.txt", "_classes.csv", "label_names.txt")
_DEEPEST = 2


def names_among(files: Sequence[File], inventory: Inventory) -> tuple[Legend, list[str]] | None:
    """The names that lie with the data, and their files. Copies in several folders must agree."""
    for copies in _copies(files, _NAMES, inventory):
        try:
            legends = [read_names(Path(path)) for path in copies]
        except InputError as error:
            if is_promised(copies[0]):
                raise
            inventory.leave(copies, Reason(f"not read as class names ({str(error).rstrip('.')})"))
            continue
        return _agreed(legends), copies
    return None


def beside_masks(inventory: Inventory) -> list[File]:
    """The names that tools write next to their masks. A glob for the masks passes them by."""
    folders = sorted({os.path.dirname(sample.mask) for sample in inventory.samples if sample.mask})
    paths = [os.path.join(folder, name) for folder in folders for name in _PROMISED[1:]]
    return [File(p, ("",), *stem_and_type(Path(p).name)) for p in paths if os.path.isfile(p)]


def is_promised(path: str) -> bool:
    """True for a file name that tools use only for the masks' class names."""
    return Path(path).name in _PROMISED


def colors_among(files: Sequence[File], inventory: Inventory) -> Path | None:
    """The colour table that is found with the data. Copies in several folders must agree."""
    for copies in _copies(files, _COLORS, inventory):
        tables = []
        for path in copies:
            with contextlib.suppress(InputError):
                tables.append(read_colors(Path(path)))
        if tables:
            return Path(_agreed(tables).source)
    return None


def _copies(files: Sequence[File], stems: Sequence[str], inventory: Inventory) -> list[list[str]]:
    """The files of each name, the likeliest name first."""
    masks = {sample.mask for sample in inventory.samples}
    mask_folders = {os.path.dirname(mask) for mask in masks if mask}
    found: dict[tuple[int, int, str], list[str]] = {}
    for file in (file for file in files if file.type in _TYPES and file.path not in masks):
        stem = "names" if file.type == ".names" else as_word(file.stem)
        if stem in stems and file.path not in inventory.taken:
            folder = os.path.dirname(file.path)
            near = len(file.folders) < _DEEPEST or folder in mask_folders
            if near or all(own.startswith(folder) for own in mask_folders):
                key = (stems.index(stem), bool(file.folders), file.type)
                found.setdefault(key, []).append(file.path)
    return [sorted(set(found[key])) for key in sorted(found)]


def _agreed(legends: list[Legend]) -> Legend:
    fullest = max(legends, key=lambda legend: len(legend.names))
    whole = _by_value(fullest)
    for legend in legends:
        if not _by_value(legend).items() <= whole.items():
            both = [f"{one.source}: {', '.join(one.names[:8])}" for one in (fullest, legend)]
            raise InputError(
                "the data's folders number their classes differently, so one id or colour stands "
                "for several classes. Export them again with one list of classes. If labelme made "
                "them, read its JSON files instead, with data.root and data.layout=labelme."
                + listed(both),
                "data.root",
            )
    return fullest


def _by_value(legend: Legend) -> dict[int, tuple[str, ...]]:
    ids = legend.ids or {number: number for number in range(len(legend.names))}
    return {value: legend.names[number : number + 1] for value, number in ids.items()}
