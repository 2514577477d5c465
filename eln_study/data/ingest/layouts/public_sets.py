"""PASCAL VOC with SBD (and exports in its style), Cityscapes and SegNet's CamVid, as downloaded."""

from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data import classes
from eln_study.data.catalog import Sample
from eln_study.data.ingest.files import (
    IMAGE_TYPES,
    MASK_TYPES,
    PICTURE_TYPES,
    File,
    FileTree,
    files_in,
    meaning,
    walk,
)
from eln_study.data.ingest.inventory import NO_IMAGE, Inventory, Reason
from eln_study.data.ingest.masks.class_table import ClassTable
from eln_study.data.ingest.pairing import pair
from eln_study.data.ingest.splits import by_list
from eln_study.data.ingest.splits.list_file import select
from eln_study.errors import InputError

_BELOW = ("", "VOC2012", "VOCdevkit/VOC2012", "data_dataset_voc")
_INSIDE = ("JPEGImages", "SegmentationClass", "SegmentationClassAug", "ImageSets")
_SBD_BELOW = (
    "",
    "dataset",
    "benchmark_RELEASE/dataset",
    "benchmark/benchmark_RELEASE/dataset",
    "SBD",
)
_FULL_TRAINING_SET = 10582
_NOT_CLASSES = ("SegmentationObject", "SegmentationClassNpy", "SegmentationClassVis", "inst")


def locate_voc(root: Path) -> Path | None:
    """The folder that holds JPEGImages, or else SBD's own."""
    places = [root / below for below in _BELOW]
    if root.name in _INSIDE:
        places.append(root.parent)
    return next((place for place in places if (place / "JPEGImages").is_dir()), _sbd_in(root))


def _sbd_in(folder: Path) -> Path | None:
    return next((folder / b for b in _SBD_BELOW if (folder / b / "cls").is_dir()), None)


def read_voc(tree: FileTree, data: Data) -> Inventory | None:
    places = {file.folders for file in tree.files if "JPEGImages" in file.folders}
    below = {folders[: folders.index("JPEGImages")] for folders in places}
    root = locate_voc(tree.base) or (tree.base.joinpath(*below.pop()) if len(below) == 1 else None)
    if root is None:
        return None
    if data.sbd and not _sbd_in(Path(data.sbd)):
        raise InputError(f"{data.sbd} holds no cls/ folder of SBD. Correct data.sbd.", "data.sbd")
    inventory = Inventory("voc")
    official = root.name == "VOC2012"
    near = [Path(data.sbd)] if data.sbd else [root, *(root.parents[:2] if official else [])]
    sbd = next(filter(None, map(_sbd_in, near)), None)
    added = files_in(root / "SegmentationClassAug", MASK_TYPES)
    images = files_in(root / "JPEGImages", PICTURE_TYPES)
    if sbd and not added:
        added, copies = files_in(sbd / "cls", MASK_TYPES), files_in(sbd / "img", PICTURE_TYPES)
        inventory.leave(copies.values(), Reason("VOC holds this image too", expected=True))
        images = dict(sorted((copies | images).items()))
        inventory.trees += [] if sbd.is_relative_to(tree.base) else [walk(sbd)]
    # Old versions of labelme put arrays in SegmentationClass, and pictures beside it.
    own = files_in(root / "SegmentationClass", (*PICTURE_TYPES, ".mat"))
    own = own or files_in(root / "SegmentationClass", MASK_TYPES)
    masks = added | own
    if not masks.keys() & images.keys() and data.layout != "voc":
        return None
    for file in (file for each in (tree, *inventory.trees) for file in each.files):
        if any(folder.startswith(_NOT_CLASSES) for folder in file.folders[-1:]):
            inventory.left[file.path] = Reason("instance ids, or a copy of a mask", expected=True)
    inventory.leave(added.values(), Reason("VOC's own mask is finer than SBD's", expected=True))
    inventory.leave((path for name, path in masks.items() if name not in images), NO_IMAGE)
    inventory.splits["train"] = [Sample(n, path, masks.get(n)) for n, path in images.items()]
    _split(inventory, set(added), root, tree, data)

    if (root / "class_names.txt").is_file():
        return inventory
    if (root / "labelmap.txt").is_file():
        inventory.colors = root / "labelmap.txt"
    elif official or added or data.classes == len(classes.VOC):
        inventory.legend = ClassTable(classes.VOC, None, "VOC")
        if (count := len(inventory.splits["train"])) != _FULL_TRAINING_SET:
            inventory.add(
                f"{count:,} training images; VOC with SBD has {_FULL_TRAINING_SET:,}."
                + ("" if added else " SBD was not found: set data.sbd.")
            )
    return inventory


def _split(inventory: Inventory, added: set[str], root: Path, tree: FileTree, data: Data) -> None:
    lists, samples = by_list.stated(data), inventory.splits["train"]
    places = (root, root / "ImageSets" / "Segmentation")
    for split in by_list.LISTED[:2]:
        usual = [str(path) for place in places if (path := place / f"{split}.txt").is_file()]
        lists = ({split: usual[:1]} if usual else {}) | lists
    beside = [file for file in tree.files if Path(file.path).parent in places]
    if not any(file.folders[-2:] == ("ImageSets", "Segmentation") for file in beside):
        beside = tree.files if not lists else beside
    lists = _other_lists(beside, samples, lists, inventory) | lists
    by_list.choose(inventory, lists, samples, data)
    if "train" in lists and not data.train_list and not (root / "train.txt").is_file():
        # SBD overlaps VOC's validation set, so ids that no training list names leave it out.
        placed = {sample.id for sample in inventory.samples}
        named = {sample.id for sample in inventory.splits["train"]} | (added - placed)
        inventory.splits["train"] = [sample for sample in samples if sample.id in named]
    bare = Reason("it has no mask, and no split's list names it", "image", expected=True)
    inventory.leave((sample.image for sample in samples if not sample.mask), bare)


def _other_lists(
    files: list[File], samples: list[Sample], lists: by_list.Lists, inventory: Inventory
) -> by_list.Lists:
    """Lists under other names than train.txt and val.txt, such as CVAT's subsets."""
    files = [file for file in files if meaning(file.stem).split not in lists]
    found = by_list.discover(files, samples, inventory)
    if "test" in found and "train" in lists:
        test = set(select(Path(found["test"][0]), samples, "data.test_list"))
        train = set(select(Path(lists["train"][0]), samples, "data.train_list"))
        if test & train:
            inventory.leave(found.pop("test"), Reason("a test list that names training images"))
    return found


_PARTS = ("leftImg8bit", "gtFine")


def _part(root: Path, name: str) -> Path | None:
    places = (root / name, root / f"{name}_trainvaltest" / name)
    return next((place for place in places if place.is_dir()), None)


def locate_cityscapes(root: Path) -> Path | None:
    places = [root, root / "cityscapes", root / "Cityscapes"]
    if root.name.startswith(_PARTS):
        places += root.parents[:2]
    return next((p for p in places if all(_part(p, part) for part in _PARTS)), None)


def read_cityscapes(tree: FileTree, data: Data) -> Inventory | None:
    root = locate_cityscapes(tree.base)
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
    inventory.legend = ClassTable(tuple(classes.CITYSCAPES.values()), ids, "Cityscapes")
    return inventory


def read_camvid(tree: FileTree, data: Data) -> Inventory | None:
    places = (tree.base, tree.base / "CamVid")
    root = next((place for place in places if (place / "trainannot").is_dir()), None)
    if root is None:
        return None
    count = len(classes.CAMVID)
    ids = {number: number for number in range(count)} | {count: VOID}
    inventory = Inventory("camvid", {"train": []}, ClassTable(classes.CAMVID, ids, "CamVid"))
    for split in (split for split in by_list.LISTED if (root / split).is_dir()):
        images, masks = walk(root / split), walk(root / f"{split}annot")
        pairs = pair(images.of_type(IMAGE_TYPES), masks.of_type(MASK_TYPES), data)
        inventory.splits[split] = pairs.entered(inventory)
    return inventory
