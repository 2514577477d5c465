"""Finds the class names or colour table of a data set, and reads its masks with them."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data.ingest.files import File, stem_and_type
from eln_study.data.ingest.inventory import Inventory, Reason
from eln_study.data.ingest.masks.class_table import ClassTable, read_colors, read_names
from eln_study.data.ingest.masks.value_counts import ValueCounts
from eln_study.data.ingest.masks.values import Labels, interpret
from eln_study.data.ingest.questions import Findings, Question
from eln_study.data.ingest.text_tables import as_word
from eln_study.errors import DataError, InputError, listed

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
"""Tools use these file names only for the masks' class names."""
_DEEPEST = 2


def label(counts: ValueCounts, inventory: Inventory, data: Data) -> Labels:
    legend = inventory.legend
    if any(sample.shapes and sample.mask != sample.image for sample in inventory.samples):
        return interpret(counts, legend, data.model_copy(update={"void": (*data.void, VOID)}))
    if inventory.colors:
        legend = read_colors(inventory.colors)
        inventory.taken[str(inventory.colors)] = "colour table"
    if data.class_names:
        inventory.taken[data.class_names] = "class names"
        names = read_names(Path(data.class_names))
        ids = {sample.id.rpartition("/")[2] for sample in inventory.samples}
        if ids.issuperset(names.names) and not all(map(str.isdigit, names.names)):
            message = f"{data.class_names} lists images, not classes. Correct data.class_names."
            raise InputError(message, "data.class_names")
        if legend and (inventory.colors or _names_the_same(names, legend, counts)):
            names = _renamed(legend, names)
        return interpret(counts, names, data)
    files = [file for tree in inventory.trees for file in tree.files]
    found = None if inventory.colors else names_among(files + beside_masks(inventory), inventory)
    if found and legend and _names_the_same(found[0], legend, counts):
        inventory.leave(found[1], Reason(f"the names of {legend.source} are used", expected=True))
    elif found:
        try:
            labels = interpret(counts, found[0], data)
        except InputError as error:
            # A file such as labels.txt may list anything, so a sound reading must be able to pass.
            if Path(found[1][0]).name in _PROMISED:
                raise
            try:
                labels = interpret(counts, legend, data)
            except InputError:
                raise error from None
            inventory.leave(found[1], Reason("its names do not fit the masks", expected=True))
            evidence = f"The names in {found[1][0]} do not fit the masks: {error}"
            inventory.add(Question("class_names", evidence, "they are not the masks'"))
        else:
            inventory.taken |= dict.fromkeys(found[1][:1], "class names")
            inventory.leave(found[1][1:], Reason("a copy of the class names", expected=True))
        return labels
    if legend and inventory.layout in ("cityscapes", "camvid"):
        inventory.findings += _few_values(counts, legend, data)
    return interpret(counts, legend, data)


def _names_the_same(names: ClassTable, public: ClassTable, counts: ValueCounts) -> bool:
    """True if the names are for the classes of the public data set whose folders the data has.

    Then they are mostly its own names, or they are as many and the masks hold its ids.
    """
    shared = set(map(as_word, names.names)).intersection(map(as_word, public.names))
    own_ids = names.ids or range(len(names.names))
    holds_other_ids = any(value not in own_ids and value < VOID for value in counts.values)
    count = len(public.names)
    return 2 * len(shared) > count or (len(names.names) == count and holds_other_ids)


def _few_values(counts: ValueCounts, public: ClassTable, data: Data) -> Findings:
    values = [value for value in counts.values if value < VOID]
    if data.values or 2 * len(values) >= len(public.names):
        return []
    evidence = (
        f"The folders are those of {public.source}, but the masks hold only the values "
        f"{counts.spelled(values, 10)}. If the classes are your own, name them in class_names.txt."
    )
    own = ("the classes are your own", {"values": {value: f"class {value}" for value in values}})
    return [Question("public_classes", evidence, f"they are {public.source}'s", [own])]


def _renamed(legend: ClassTable, names: ClassTable) -> ClassTable:
    """Other names for the classes of a colour table or of a public data set."""
    if not legend.ids:
        return names
    ids = {value: n for value, n in legend.ids.items() if n < len(names.names) or n == VOID}
    return ClassTable(names.names, ids, legend.source)


def names_among(files: Sequence[File], inventory: Inventory) -> tuple[ClassTable, list[str]] | None:
    """The names that lie with the data, and their files. Copies in several folders must agree."""
    for copies in _copies(files, _NAMES, inventory):
        try:
            legends = [read_names(Path(path)) for path in copies]
        except InputError as error:
            if Path(copies[0]).name in _PROMISED:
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


def _agreed(legends: list[ClassTable]) -> ClassTable:
    fullest = max(legends, key=lambda legend: len(legend.names))
    whole = _by_value(fullest)
    for legend in legends:
        if not _by_value(legend).items() <= whole.items():
            both = [f"{one.source}: {', '.join(one.names[:8])}" for one in (fullest, legend)]
            raise DataError(
                "the data's folders number their classes differently, so one id or colour stands "
                "for several classes. Export them again with one list of classes. If labelme made "
                "them, read its JSON files instead, with data.root and data.layout=labelme."
                + listed(both)
            )
    return fullest


def _by_value(legend: ClassTable) -> dict[int, tuple[str, ...]]:
    ids = legend.ids or {number: number for number in range(len(legend.names))}
    return {value: legend.names[number : number + 1] for value, number in ids.items()}
