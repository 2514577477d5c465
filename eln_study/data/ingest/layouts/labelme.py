"""labelme's JSON files, one for each image. AnyLabeling writes the same."""

import base64
import io
import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from eln_study.config.data_settings import Data
from eln_study.config.text import read_text
from eln_study.data.catalog import Sample
from eln_study.data.decode.pillow import MAX_LABELME_BYTES
from eln_study.data.decode.raw import DecodeError, check_size, reading
from eln_study.data.decode.shapes import Kind
from eln_study.data.ingest.files import PICTURE_TYPES, File, FileTree, canonical, meaning
from eln_study.data.ingest.inventory import NO_IMAGE, Drawing, Inventory
from eln_study.data.ingest.layouts import polygons
from eln_study.data.ingest.masks.class_names import names_among
from eln_study.data.ingest.questions import Question, some
from eln_study.data.ingest.splits.by_name import SplitFolders, grouped, scene, settle
from eln_study.data.ingest.text_tables import parse_json
from eln_study.data.ingest.unused_files import head
from eln_study.errors import InputError

_KEY = re.compile(rb'"(?:shapes|imagePath|imageData)"')
_NO_AREA = ("line", "linestrip", "point", "points")
_CIRCLE = [(math.cos(n * math.tau / 128), math.sin(n * math.tau / 128)) for n in range(128)]


def files_among(tree: FileTree) -> list[File]:
    return [file for file in tree.of_type((".json",)) if _KEY.search(head(file.path, 4096))]


def read(tree: FileTree, data: Data) -> Inventory | None:
    inventory, pictures = Inventory("labelme"), tree.of_type(PICTURE_TYPES)
    labelled = _labelled(tree, pictures, inventory)
    if not labelled:
        return None
    sorter = SplitFolders(file.folders for file in (*pictures, *labelled))
    folders = {image.folders for image in labelled}
    bare = [
        (image, None)
        for image in pictures
        if image not in labelled
        and (image.folders in folders or sorter.place(image.folders).split == "unlabeled")
    ]
    return settle(inventory, grouped([*labelled.items(), *bare], sorter))


def named(images: FileTree, masks: FileTree, data: Data, inventory: Inventory) -> list[Sample]:
    pictures = images.of_type(PICTURE_TYPES)
    labelled = _labelled(masks, pictures, inventory, embedded=False)
    if not labelled:
        return []
    inventory.layout = "labelme"
    pictures.sort(key=lambda image: image.name)
    return [Sample(image.name, image.path, labelled.get(image)) for image in pictures]


def _labelled(
    tree: FileTree, pictures: Sequence[File], inventory: Inventory, embedded: bool = True
) -> dict[File, str]:
    """From each image to its JSON file. An image that lies only inside that file is read there."""
    by_name = {(picture.folders, picture.stem): picture for picture in pictures}
    photos = [p for p in pictures if not p.folders or meaning(p.folders[-1]).role != "mask"]
    by_scene = {(scene(picture.folders), picture.stem): picture for picture in photos}
    by_path = {canonical(picture.path): picture for picture in pictures}
    labelled: dict[File, str] = {}
    skipped: Counter[str] = Counter()
    for file in files_among(tree):
        content = parse_json(read_text(Path(file.path), MAX_LABELME_BYTES), file.path)
        if not isinstance(content, dict) or "shapes" not in content:
            continue
        stated = os.path.join(os.path.dirname(file.path), canonical(str(content.get("imagePath"))))
        image = by_path.get(canonical(os.path.normpath(stated)))
        if image is None or image.stem != file.stem:
            # Files are often renamed together, which leaves imagePath behind.
            beside = by_name.get((file.folders, file.stem))
            image = beside or by_scene.get((scene(file.folders), file.stem)) or image
        image = image or (file if embedded and content.get("imageData") else None)
        if image is None:
            inventory.leave([file.path], NO_IMAGE)
        elif labelled.setdefault(image, file.path) != file.path:
            raise InputError(f"{labelled[image]} and {file.path} label one image. Remove one.")
        else:
            inventory.drawings[image.path] = _parse(content, file.path, skipped)
    if skipped:
        evidence = (
            f"{skipped.total()} shape(s) of {some(sorted(skipped), 6)} are lines or points, which "
            "have no area. Their pixels get the class around them. Outline them as polygons."
        )
        inventory.add(Question("lines", evidence, "they are not to be drawn"))
    if labelled:
        _name_classes(tree, inventory)
    return labelled


def _name_classes(tree: FileTree, inventory: Inventory) -> None:
    drawn = {name for drawing in inventory.drawings.values() for name, _, _ in drawing.shapes}
    beside = [file for file in tree.files if file.stem != "label_names"]
    legend, files = names_among(beside, inventory) or (None, [])
    stated = legend.names if legend else ()
    inventory.taken |= dict.fromkeys(files, "class names")
    inventory.legend = None
    polygons.add_names(inventory, (*stated, *sorted(drawn)), "labelme's files")


def _parse(content: Any, path: str, skipped: Counter[str]) -> Drawing:
    place = "its size"
    try:
        drawing = Drawing([], polygons.size(content.get("imageHeight"), content.get("imageWidth")))
        for position, shape in enumerate(content["shapes"], start=1):
            place, kind = f"shape {position}", shape.get("shape_type") or "polygon"
            points = polygons.polygon([number for x, y in shape["points"] for number in (x, y)])
            if not isinstance(shape["label"], str) or not shape["label"].strip():
                raise ValueError("it has no label")
            if kind in _NO_AREA or (kind == "polygon" and len(points) < 6):
                skipped[f"'{shape['label']}'"] += 1
            else:
                outline = _outline(kind, points, shape, drawing.size)
                drawing.shapes.append((shape["label"].strip(), *outline))
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, DecodeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: {place}: {cause}. Correct it in labelme.") from None
    return drawing


def _outline(
    kind: str, points: list[float], shape: Any, size: tuple[int, int] | None
) -> tuple[Kind, Any]:
    if kind == "rectangle" and len(points) == 4:
        return "polygons", [polygons.rectangle(*points)]
    if kind == "circle" and len(points) == 4:
        (x, y), radius = points[:2], math.dist(points[:2], points[2:])
        return "polygons", [[n for u, v in _CIRCLE for n in (x + radius * u, y + radius * v)]]
    if kind in ("polygon", "rectangle", "oriented_rectangle", "rotation") and len(points) >= 6:
        return "polygons", [points]
    if kind == "mask" and size and points:
        return "runs", _patch(shape["mask"], int(points[0]), int(points[1]), size)
    raise ValueError(f"a '{kind}' of {len(points) // 2} point(s) is not read")


def _patch(encoded: str, left: int, top: int, size: tuple[int, int]) -> str:
    """The run lengths of a painted patch, which labelme stores as a PNG at its top left corner."""
    from pycocotools import mask as coco

    check_size(1, *size)
    with reading(), Image.open(io.BytesIO(base64.b64decode(encoded)), formats=["PNG"]) as patch:
        check_size(1, patch.height, patch.width)
        whole = Image.new("L", size[::-1])
        whole.paste(patch.convert("L"), (left, top))
        return str(
            coco.encode(np.asfortranarray(np.asarray(whole) > 0, np.uint8))["counts"].decode()
        )
