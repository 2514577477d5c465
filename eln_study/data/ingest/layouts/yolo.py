"""YOLO segmentation labels: a text file of polygons for each image, and `data.yaml`."""

import os
import re
from collections import defaultdict
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import Any

from eln_study.config.data_settings import Data
from eln_study.config.text import read_text
from eln_study.data.catalog import Sample
from eln_study.data.decode.shapes import Kind
from eln_study.data.ingest.files import (
    PICTURE_TYPES,
    File,
    FileTree,
    Role,
    Split,
    canonical,
    group_by,
    meaning,
    walk,
)
from eln_study.data.ingest.inventory import NO_IMAGE, Drawing, Inventory, Reason
from eln_study.data.ingest.layouts import polygons
from eln_study.data.ingest.masks.class_file import read_entries
from eln_study.data.ingest.pairing import pair
from eln_study.data.ingest.splits import by_list
from eln_study.data.ingest.splits.by_name import SplitFolders, grouped, scene, settle
from eln_study.data.ingest.text_tables import structure_of
from eln_study.data.ingest.unused_files import head
from eln_study.errors import DataError, InputError, listed

MAX_BYTES = 16 * 2**20
"""Of one label file."""
_LINE = re.compile(rb"\W*[0-9]+(?:\.0+)?(?:[ \t]+-?[0-9]*\.?[0-9]+(?:[eE]-?[0-9]+)?){4}")
_NAME_FILES = ("classes.txt", "obj.names", "classes.names", "class_names.txt", "labels.txt")
_MOST_OPENED = 50
_SLACK = 0.5
"""How far a point may lie outside its image, as a share of the side."""
_UNNAMED = {number: f"class {number + 1}" for number in range(254)}


def files_among(tree: FileTree) -> list[File]:
    texts = [f for f in tree.of_type((".txt",)) if f.folders and not _is_named_file(f)]
    return texts if _are_labels(texts) else []


def read(tree: FileTree, data: Data) -> Inventory | None:
    pictures = [f for f in tree.of_type(PICTURE_TYPES) if not _in_masks(f)]
    sorter = SplitFolders(file.folders for file in tree.files)

    def key(file: File) -> tuple[object, ...]:
        split, _, rest = sorter.place(file.folders)
        return split, scene(rest), file.stem

    texts = [file for file in tree.of_type((".txt",)) if not _is_named_file(file)]
    inventory = Inventory("yolo")
    keys = {key(image) for image in pictures}
    fitting = [file for file in texts if key(file) in keys]
    if not _are_labels(fitting):
        return None
    pictures = _one_each(pictures, key, "image", data.images_from or "images", inventory)
    fitting = _one_each(fitting, key, "mask", data.masks_from or "labels", inventory)
    labels = {key(file): file for file in fitting}
    members = [(image, labels.get(key(image))) for image in pictures]
    folders = {image.folders for image, label in members if label}
    members = [(i, label) for i, label in members if i.folders in folders or _in_images(i)]
    label_folders = {label.folders for _, label in members if label and label.folders}
    orphans = [f.path for f in texts if f.folders in label_folders and key(f) not in keys]
    inventory.leave(orphans, NO_IMAGE)
    found = grouped(((image, label and label.path) for image, label in members), sorter)
    config = _config(tree.files)
    if config and not (data.train_list or data.val_list):
        found = _as_configured(found, config, tree, inventory)
    settle(inventory, found)
    _draw(inventory.samples, config, tree.files, data, inventory)
    return inventory


def named(images: FileTree, masks: FileTree, data: Data, inventory: Inventory) -> list[Sample]:
    texts = [file for file in masks.of_type((".txt",)) if not _is_named_file(file)]
    if not _are_labels(texts):
        return []
    inventory.layout = "yolo"
    samples = pair(images.of_type(PICTURE_TYPES), texts, data).entered(inventory)
    near = [file for folder in masks.base.parents[:2] for file in walk(folder, deep=False).files]
    _draw(samples, _config([*masks.files, *near]), [*masks.files, *near], data, inventory)
    return samples


def _one_each(
    files: list[File], key: Callable[[File], object], role: Role, wanted: str, inventory: Inventory
) -> list[File]:
    """Of `labels/a.txt` and `labels_old/a.txt`, the one in the wanted folder."""
    kept = []
    for own in group_by(files, key).values():
        best = own if len(own) == 1 else [file for file in own if wanted in file.folders]
        if len(best) != 1:
            raise DataError(
                f"several files could be one {role}. Remove all but one, or set data.{role}s_from "
                f"to the name of its folder.{listed([file.path for file in own])}"
            )
        why = f"the file of its name in '{wanted}' is taken (data.{role}s_from)"
        inventory.leave((file.path for file in own if file not in best), Reason(why))
        kept += best
    return kept


def _in_masks(file: File) -> bool:
    return not _in_images(file) and any(meaning(f).role == "mask" for f in file.folders[-2:])


def _in_images(file: File) -> bool:
    return any(meaning(folder).role == "image" for folder in file.folders)


def _is_named_file(file: File) -> bool:
    return f"{file.stem}{file.type}" in _NAME_FILES


def _are_labels(texts: list[File]) -> bool:
    step = max(1, len(texts) // _MOST_OPENED)
    return any(_LINE.match(head(file.path, 512)) for file in texts[::step])


def _config(files: list[File]) -> Path | None:
    yamls = [file for file in files if file.type in (".yaml", ".yml")]
    yamls.sort(key=lambda file: (len(file.folders), file.stem not in ("data", "dataset")))
    found = (f.path for f in yamls[:_MOST_OPENED] if re.search(rb"(?m)^\W*names\W*:", head(f.path)))
    return next(map(Path, found), None)


def _settings(config: Path) -> dict[str, Any]:
    content = structure_of(read_text(config, MAX_BYTES), config)
    return content if isinstance(content, dict) else {}


def _as_configured(
    found: dict[Split | None, list[Sample]], config: Path, tree: FileTree, inventory: Inventory
) -> dict[Split | None, list[Sample]]:
    """The splits that data.yaml states. Its paths are often those of another machine."""
    settings, samples = _settings(config), [sample for own in found.values() for sample in own]
    stated: dict[Split | None, list[Sample]] = {}
    for split in by_list.LISTED:
        entries = settings.get(split) or []
        for entry in entries if isinstance(entries, list) else [entries]:
            if chosen := _at(str(entry), samples, split, tree, inventory):
                stated[split] = list(dict.fromkeys([*stated.get(split, []), *chosen]))
            else:
                inventory.add(f"{config.name} gives '{entry}' for {split}, where no images lie.")
    for split, other in combinations(reversed(by_list.LISTED), 2):
        if split in stated and stated[split] == stated.get(other):
            inventory.add(f"{config.name} gives {split} the images of {other}, so it is left out.")
            del stated[split]
    # What it does not state keeps its folder's split.
    placed = {sample for own in stated.values() for sample in own}
    rest: dict[Split | None, list[Sample]] = defaultdict(list)
    for by_folder, own in found.items():
        for sample in (sample for sample in own if sample not in placed):
            rest[None if by_folder in stated else by_folder].append(sample)
    if "train" in stated:
        inventory.drop(rest.pop(None, []), Reason(f"it is in no split of {config.name}"))
    return {**rest, **stated}


def _at(
    entry: str, samples: list[Sample], split: Split, tree: FileTree, inventory: Inventory
) -> list[Sample]:
    parts = [part for part in canonical(entry).split("/") if part not in ("", ".", "..")]
    for ending in ("/" + "/".join(parts[start:]) for start in range(len(parts))):
        if ending.endswith(".txt"):
            if lists := [file.path for file in tree.files if file.path.endswith(ending)]:
                return by_list.listed_in(lists[:1], samples, split, inventory)
            continue
        # `images` alone would match every split.
        if len(parts) > 1 and ending == f"/{parts[-1]}" and not scene(parts[-1:]):
            break
        start = len(str(tree.base).rstrip(os.sep))
        if chosen := [s for s in samples if f"{ending}/" in canonical(s.image[start:])]:
            return chosen
    return []


def _draw(
    samples: list[Sample], config: Path | None, files: list[File], data: Data, inventory: Inventory
) -> None:
    source = data.class_names or config or next((f.path for f in files if _is_named_file(f)), None)
    if config and "kpt_shape" in _settings(config):
        raise InputError(f"{config} describes YOLO keypoints, not outlines. Export polygons.")
    entries = read_entries(Path(source)) if source else []
    names = {n if entry.id is None else entry.id: entry.name for n, entry in enumerate(entries)}
    drawn = {s.image: _parse(s.mask, names or _UNNAMED) for s in samples if s.mask}
    inventory.drawings |= drawn
    if source:
        inventory.taken[str(source)] = "class names"
    else:
        seen = {name for drawing in drawn.values() for name, _, _ in drawing.shapes}
        last = max((n for n, name in _UNNAMED.items() if name in seen), default=-1)
        names = {number: _UNNAMED[number] for number in range(last + 1)}
    polygons.add_names(inventory, (names[n] for n in sorted(names)), str(source or "the labels"))
    if config:
        inventory.taken[str(config)] = "splits and class names" if source == config else "splits"


def _parse(path: str, names: dict[int, str]) -> Drawing:
    drawing = Drawing([], None, relative=True)
    for line, text in enumerate(read_text(Path(path), MAX_BYTES).split("\n"), start=1):
        if not text.strip():
            continue
        try:
            number, *points = polygons.numbers([float(word) for word in text.split()])
        except ValueError:
            raise InputError(f"{path}:{line}: should hold only numbers: class x y x y...") from None
        if number not in names:
            cause = f"the class {number:g} has no name. Add it to the names, or correct the line"
        elif len(points) % 2 or len(points) < 4:
            cause = "should be a class and pairs of x and y. Remove confidences or keypoints"
        elif not all(-_SLACK <= point <= 1 + _SLACK for point in points):
            cause = "coordinates should run from 0 to 1. Divide them by the image's sides"
        else:
            kind: Kind = "box" if len(points) == 4 else "polygons"
            if kind == "box":
                x, y, w, h = points
                points = polygons.rectangle(x - w / 2, y - h / 2, x + w / 2, y + h / 2)
            drawing.shapes.append((names[int(number)], kind, [points]))
            continue
        raise InputError(f"{path}:{line}: {cause}.")
    return drawing
