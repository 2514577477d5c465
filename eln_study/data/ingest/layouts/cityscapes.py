"""Cityscapes, as downloaded."""

from __future__ import annotations

from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data import classes
from eln_study.data.catalog import Sample
from eln_study.data.ingest.finding.inventory import NO_IMAGE, Inventory, Reason
from eln_study.data.ingest.finding.tree import PICTURE_TYPES, Tree, files_in
from eln_study.data.ingest.meaning.legend import Legend

_PARTS = ("leftImg8bit", "gtFine")


def _part(root: Path, name: str) -> Path | None:
    places = (root / name, root / f"{name}_trainvaltest" / name)
    return next((place for place in places if place.is_dir()), None)


def locate(root: Path) -> Path | None:
    places = [root, root / "cityscapes", root / "Cityscapes"]
    if root.name.startswith(_PARTS):
        places += root.parents[:2]
    return next((p for p in places if all(_part(p, part) for part in _PARTS)), None)


def read(tree: Tree, data: Data) -> Inventory | None:
    root = locate(tree.base)
    images, masks = (_part(root, part) for part in _PARTS) if root else (None, None)
    if not images or not masks:
        return None
    suffixes = [data.mask_suffix] if data.mask_suffix else ["_labelIds", "_labelTrainIds"]
    suffixes = [suffix if "gtFine" in suffix else f"_gtFine{suffix}" for suffix in suffixes]
    suffix = max(suffixes, key=lambda end: sum(file.stem.endswith(end) for file in tree.files))
    inventory = Inventory("cityscapes")
    for file in tree.files:
        if "test" in file.folders:
            inventory.left[file.path] = Reason("the test split's masks are blank", expected=True)
        elif file.stem.endswith(suffix):
            inventory.left[file.path] = NO_IMAGE
        elif "_gtFine_" in file.stem:
            why = f"the masks that end in {suffix} are taken (data.mask_suffix)"
            inventory.left[file.path] = Reason(why, expected=True)

    def split(name: str) -> list[Sample]:
        labels = files_in(masks / name, PICTURE_TYPES, suffix)
        found = files_in(images / name, PICTURE_TYPES, "_leftImg8bit")
        return [Sample(own, path, labels.get(own)) for own, path in found.items()]

    has_val = (images / "val").is_dir()
    inventory.splits["train"] = split("train" if has_val or (images / "train").is_dir() else "")
    if has_val:
        inventory.splits["val"] = split("val")
    scored = {value: number for number, value in enumerate(classes.CITYSCAPES)}
    ids = dict.fromkeys(range(34), VOID) | scored if suffix.endswith("_labelIds") else None
    inventory.legend = Legend(tuple(classes.CITYSCAPES.values()), ids, "Cityscapes")
    return inventory
