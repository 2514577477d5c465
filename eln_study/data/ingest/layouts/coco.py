"""COCO JSON with polygons or run lengths, as COCO, CVAT, Roboflow and Label Studio write it."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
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
    Split,
    canonical,
    meaning,
    words,
)
from eln_study.data.ingest.inventory import Drawing, Inventory, Reason
from eln_study.data.ingest.layouts import polygons
from eln_study.data.ingest.questions import readings
from eln_study.data.ingest.splits.by_name import SplitFolders, grouped, settle, shared_start
from eln_study.data.ingest.text_tables import parse_json
from eln_study.data.ingest.unused_files import head
from eln_study.errors import DataError, InputError, listed

MAX_BYTES = 512 * 2**20
_KEY = re.compile(rb'"(?:images|annotations|categories)"\s*:\s*\[\s*[{\]]')
_OTHER_TASKS = {"captions", "keypoints", "panoptic", "stuff", "info", "densepose"}
_MOST_OPENED = 2000


def files_among(tree: FileTree) -> list[File]:
    files = sorted(tree.of_type((".json",)), key=lambda file: len(file.folders))[:_MOST_OPENED]
    # Cityscapes' and labelme's files, one for each image, have none of these keys.
    return [file for file in files if _KEY.search(head(file.path))]


def read(tree: FileTree, data: Data) -> Inventory | None:
    inventory = Inventory("coco")
    pictures = tree.of_type(PICTURE_TYPES)
    labelled = _labelled(files_among(tree), pictures, data, inventory)
    if not labelled:
        return None
    folders = {image.folders for image in labelled}
    sorter = SplitFolders(file.folders for file in pictures)
    members = [
        (image, labelled[image].path if image in labelled else None)
        for image in pictures
        if image.folders in folders or sorter.place(image.folders).split in ("test", "unlabeled")
    ]
    sources = {image.path: _split_of(file) for image, file in labelled.items()}
    by_file = "train" in sources.values()
    found: dict[Split | None, list[Sample]] = defaultdict(list)
    for split, samples in grouped(members, sorter).items():
        for sample in samples:
            own = sources.get(sample.image)
            # A file's name knows better than the folder: one pool of images is often split so.
            found[own or split or ("train" if by_file and not sample.mask else None)].append(sample)
    return settle(inventory, found)


def named(images: FileTree, masks: FileTree, data: Data, inventory: Inventory) -> list[Sample]:
    pictures = images.of_type(PICTURE_TYPES)
    labelled = _labelled(files_among(masks), pictures, data, inventory)
    if not labelled:
        return []
    inventory.layout = "coco"
    # The folder may hold the images of other splits too, which have files of their own.
    shared = [data.images, data.val_images, data.test_images].count(str(images.base)) > 1
    return [
        Sample(image.name, image.path, labelled[image].path if image in labelled else None)
        for image in sorted(pictures, key=lambda image: image.name)
        if image in labelled or not shared
    ]


def _split_of(file: File) -> Split | None:
    splits = (meaning(name).split for name in (file.stem, *reversed(file.folders)))
    return next(filter(None, splits), None)


def _labelled(
    files: list[File], pictures: Sequence[File], data: Data, inventory: Inventory
) -> dict[File, File]:
    """From each image that a file lists to that file. The shapes go into the inventory."""
    finder = _Finder(pictures)
    labelled: dict[File, File] = {}
    chosen = _chosen(files, data, inventory)
    for file in sorted(chosen, key=lambda file: _split_of(file) != "train"):
        content = parse_json(read_text(Path(file.path), MAX_BYTES), file.path)
        if not isinstance(content, dict) or not {"images", "categories"} <= content.keys():
            continue
        if not content.get("annotations"):
            inventory.leave([file.path], Reason("a COCO file without annotations"))
            continue
        names, drawings = _parse(content, file.path, inventory)
        polygons.add_names(inventory, names, file.path)
        for image, drawing in zip(finder.all(drawings, file), drawings.values(), strict=True):
            if labelled.setdefault(image, file) != file or image.path in inventory.drawings:
                raise _twice(image, labelled[image], file)
            inventory.drawings[image.path] = drawing
    return labelled


def _chosen(files: list[File], data: Data, inventory: Inventory) -> list[File]:
    if data.masks_from:
        label = meaning(data.masks_from.removesuffix(".json")).label
        taken = [file for file in files if meaning(file.stem).label == label]
    else:
        taken = [file for file in files if not _OTHER_TASKS.intersection(words(file.stem))]
        taken = taken or [file for file in files if "stuff" in words(file.stem)]
        in_splits = [file for file in taken if _split_of(file)]
        taken = in_splits if {"train", "val"} <= set(map(_split_of, in_splits)) else taken
    why = "another COCO file is taken; to take this one, set data.masks_from to its name"
    inventory.leave((file.path for file in files if file not in taken), Reason(why))
    return taken


def _twice(image: File, one: File, other: File) -> InputError:
    if one == other or _split_of(one) != _split_of(other) or one.stem == other.stem:
        where = f"twice in {one.path}" if one == other else f"in {one.path} and in {other.path}"
        return DataError(f"{image.path} is listed {where}. List each image once.")
    choices = [(file.path, {"masks_from": file.stem}) for file in (one, other)]
    message = f"two COCO files label {image.path}. Choose one:{readings(*choices)}"
    return DataError(message, "data.masks")


def _parse(content: Any, path: str, inventory: Inventory) -> tuple[list[str], dict[str, Drawing]]:
    """The class names in the order of their ids, and the drawing for each image's name."""
    place, slivers = "its images or categories", 0
    try:
        categories = {str(c["id"]): c for c in sorted(content["categories"], key=_order)}
        drawings = {
            str(image["id"]): (
                canonical(image.get("file_name") or image["coco_url"]),
                Drawing([], polygons.size(image.get("height"), image.get("width"))),
            )
            for image in content["images"]
        }
        by_name = dict(drawings.values())
        if len(by_name) < len(content["images"]) or len(categories) < len(content["categories"]):
            raise ValueError("an id or a file name is given twice")
        names = {number: str(category["name"]).strip() for number, category in categories.items()}
        used = set()
        for position, annotation in enumerate(content["annotations"], start=1):
            place = f"annotation {position}"
            if "segments_info" in annotation:
                raise ValueError("COCO panoptic, which is not read; export class masks")
            image, category = str(annotation["image_id"]), str(annotation["category_id"])
            if image not in drawings or category not in names:
                lacking = f"image {image}" if image not in drawings else f"category {category}"
                raise ValueError(f"the file has no {lacking}")
            drawing = drawings[image][1]
            kind, outline = _shape(annotation, drawing.size)
            drawing.shapes.extend([(names[category], kind, outline)] if outline else [])
            slivers += not outline
            used.add(category)
        # Roboflow adds the project itself as a first category, above all others.
        parents = {str(c.get("supercategory")) for c in categories.values()}
        idle = {n for n, c in categories.items() if str(c.get("supercategory")) == "none"} - used
        kept = [name for n, name in names.items() if n not in idle or name not in parents]
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: {place}: {cause}. Correct it, or export it again.") from None
    if slivers:
        inventory.add(f"{slivers} polygon(s) of {path} have under three points, and so no pixels.")
    return kept, by_name


def _order(category: Any) -> tuple[int, Any]:
    return (0, category["id"]) if isinstance(category["id"], int) else (1, 0)


def _shape(annotation: Any, size: tuple[int, int] | None) -> tuple[Kind, Any]:
    outline = annotation.get("segmentation")
    if not outline:
        left, top, width, height = polygons.numbers(annotation["bbox"])
        return "box", [polygons.rectangle(left, top, left + width, top + height)]
    if isinstance(outline, dict):
        if size and tuple(outline["size"]) != size:
            raise ValueError(f"its run lengths are for {outline['size']}, its image is {[*size]}")
        counts = outline["counts"]
        return "runs", counts if isinstance(counts, str) else [*map(int, polygons.numbers(counts))]
    parts = outline if isinstance(outline[0], list) else [outline]
    return "polygons", [part for part in map(polygons.polygon, parts) if len(part) >= 6]


class _Finder:
    """Finds the picture that a `file_name` means, which is relative to nothing in particular."""

    def __init__(self, pictures: Sequence[File]) -> None:
        self.by_name: dict[str, list[File]] = defaultdict(list)
        for picture in pictures:
            name = canonical(os.path.basename(picture.path))
            self.by_name[name].append(picture)
            self.by_name[f"{''.join(picture.folders[-1:])}/{name}"].append(picture)

    def all(self, names: dict[str, Drawing], source: File) -> list[File]:
        found = {name: self._nearest(name, source) for name in names}
        if faults := [
            f"'{name}' " + (f"could be {len(own)} files" if own else "was not found")
            for name, own in found.items()
            if len(own) != 1
        ]:
            raise DataError(
                f"{len(faults)} image(s) of the COCO file {source.path} cannot be placed. Add "
                "them, or name their folder in data.images and this file in data.masks."
                + listed(faults)
            )
        return [own[0] for own in found.values()]

    def _nearest(self, name: str, source: File) -> list[File]:
        *folders, last = name.split("/")
        # The frames of many videos share their names, so the folder is looked up too.
        options = self.by_name.get(f"{folders[-1]}/{last}") if folders else None
        options = options or self.by_name.get(last, [])
        if len(options) < 2:
            return options

        def nearness(picture: File) -> tuple[int, bool, int, bool, bool]:
            roles = {meaning(folder).role for folder in picture.folders}
            return (
                len(shared_start([picture.folders[::-1], tuple(folders[::-1])])),
                _split_of(picture._replace(stem="")) == _split_of(source),
                len(shared_start([picture.folders, source.folders])),
                "mask" not in roles,
                "image" in roles,
            )

        best = max(map(nearness, options))
        return [picture for picture in options if nearness(picture) == best]
