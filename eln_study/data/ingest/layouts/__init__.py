"""The ways in which data sets lie on disk, one module each, read into an `Inventory`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.data.decode import shapes
from eln_study.data.ingest import unused_files
from eln_study.data.ingest.files import File, FileTree, meaning, walk
from eln_study.data.ingest.inventory import Drawing, Inventory, Reason
from eln_study.data.ingest.layouts import (
    coco,
    explicit_paths,
    folders,
    hdf5,
    labelme,
    polygons,
    public_sets,
    yolo,
)
from eln_study.data.ingest.questions import to_paste
from eln_study.data.ingest.splits import by_list
from eln_study.errors import DataError, InputError, suggest

_LAYOUTS: dict[str, Callable[[FileTree, Data], Inventory | None]] = {
    "cityscapes": public_sets.read_cityscapes,
    "camvid": public_sets.read_camvid,
    "voc": public_sets.read_voc,
    "folders": folders.read,
    "coco": coco.read,
    "labelme": labelme.read,
    "yolo": yolo.read,
    "hdf5": hdf5.read,
}
_KNOWN_SETS = ("cityscapes", "camvid", "voc")
_PLAIN = ("images/train", "train/images")


def list_files(data: Data) -> Inventory:
    inventory = explicit_paths.read(data) if data.images or data.masks else _from_root(data)
    for split in by_list.LISTED[1:]:
        if getattr(data, f"{split}_images") or getattr(data, f"{split}_masks"):
            replaced = Reason(f"data.{split}_images replaces it")
            inventory.drop(inventory.splits.get(split, []), replaced)
            inventory.splits[split] = explicit_paths.pairs(data, f"{split}_", inventory)
    if data.unlabeled_images:
        replaced = Reason("data.unlabeled_images replaces it")
        inventory.drop(inventory.splits.get("unlabeled", []), replaced)
        inventory.splits["unlabeled"] = explicit_paths.unlabeled(data.unlabeled_images, inventory)
    for path, what in ((data.labeled_list, "labelled"), (data.unlabeled_list, "unlabelled")):
        if path:
            inventory.taken.setdefault(path, f"{what} list")
    if inventory.layout != "voc":
        by_list.apply_lists(inventory, _possible_lists(inventory, data), data)
    if data.maskless == "background":
        _as_background(inventory, data)
    if inventory.drawings:
        polygons.finish(inventory, data)
    return inventory


def _from_root(data: Data) -> Inventory:
    if data.root is None:
        raise DataError("this recipe needs data. Add --set data.root=FOLDER.")
    if not Path(data.root).is_dir():
        raise DataError(f"data.root is not a folder: {data.root}.")
    tree = walk(base := _base(Path(data.root)))
    if why := tree.unreadable.get(str(base)):
        raise DataError(f"{base} {why}.")
    names: list[str] = ["folders" if data.layout == "plain" else data.layout]
    if data.layout == "auto":
        names = sorted(_LAYOUTS, key=lambda name: name != "folders" or not _is_plain(base))
    found = []
    for name in names:
        if inventory := _LAYOUTS[name](tree, data):
            inventory.trees.insert(0, tree)
            found.append(inventory)
            if name in _KNOWN_SETS:
                return inventory
            if inventory.paired and not inventory.doubtful:
                break
    best = max(
        found, key=lambda own: (own.paired > 0, own.paired > 0 and not own.doubtful), default=None
    )
    if best and best.paired:
        _name_rivals(best, [name for name in names if name != best.layout], tree)
        return best
    unused_files.refuse_known(tree.files, "data.root")
    _check_stated_folders(tree, data)
    if best:
        return best
    wanted = "a known" if data.layout == "auto" else f"the {data.layout}"
    stated = [f"data.{key}" for key in ("images_from", "masks_from") if getattr(data, key)]
    raise DataError(
        f"{base} is not in {wanted} layout{''.join(f' that fits {key}' for key in stated[:1])}. "
        "The plain one is images/train, masks/train, images/val and masks/val. For any other, set "
        "data.images and data.masks."
    )


def _check_stated_folders(tree: FileTree, data: Data) -> None:
    folders = {name for file in tree.files for name in file.folders}
    labels = {meaning(name).label for name in folders}
    for key, name in (("data.images_from", data.images_from), ("data.masks_from", data.masks_from)):
        if name and meaning(Path(name).name).label not in labels:
            message = f"{key} is '{name}', but {tree.base} has no such folder."
            raise InputError(message + suggest(name, sorted(folders)), key)


def _is_plain(root: Path) -> bool:
    return any((root / folder).is_dir() for folder in _PLAIN)


def _base(root: Path) -> Path:
    """`data.root` may be a folder just inside the data set."""
    if root.name in ("images", "masks") and _is_plain(root.parent) and not _is_plain(root):
        return root.parent
    above = (public_sets.locate_cityscapes(root), public_sets.locate_voc(root))
    return next((place for place in above if place in root.parents and place), root)


def _name_rivals(inventory: Inventory, names: list[str], tree: FileTree) -> None:
    """Exports often hold the same labels in two forms, which need not agree."""
    present = {"coco": coco.files_among, "labelme": labelme.files_among, "yolo": yolo.files_among}
    for name in (name for name in names if name in present):
        if files := present[name](tree):
            inventory.add(
                f"The data is read in the layout '{inventory.layout}'. It also holds {name} "
                f"labels, such as {files[0].path}. To read those instead: "
                f"{to_paste({'layout': name})}"
            )
            why = f"{name} labels, while the layout '{inventory.layout}' is read"
            inventory.leave((file.path for file in files), Reason(why, expected=True))


def _possible_lists(inventory: Inventory, data: Data) -> list[File]:
    """The files that could be lists: also those beside folders that the settings name."""
    inside = data.images or (inventory.layout == "hdf5" and inventory.trees[0].base.name == "data")
    above = dict.fromkeys(tree.base.parent for tree in inventory.trees) if inside else ()
    near = [file for folder in above for file in walk(folder, deep=False).files]
    near = [file for file in near if meaning(file.stem).split and "val" not in inventory.splits]
    files = [*near, *(file for tree in inventory.trees for file in tree.files)]
    return list({file.path: file for file in files}.values())


def _as_background(inventory: Inventory, data: Data) -> None:
    """Give each image without a mask an empty drawing, which is all background."""
    blank = "" if inventory.drawings else shapes.encode([], None, False, data.overlap)
    for split in (split for split in by_list.LISTED if split in inventory.splits):
        samples = inventory.splits[split]
        for position in (n for n, sample in enumerate(samples) if not sample.mask):
            sample = samples[position]
            samples[position] = replace(sample, mask=sample.image, shapes=blank)
            if inventory.drawings:
                inventory.drawings[sample.image] = Drawing([])
