"""The ways in which data sets lie on disk, each read into a `Listing`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data import classes, voc
from eln_study.data.catalog import Sample
from eln_study.data.files import IMAGE_TYPES, MASK_TYPES, find, find_if_there, pair
from eln_study.data.listing import Listing, listed_in
from eln_study.errors import InputError, listed

_TRAIN_NAMES = ("train", "training")
_TEST_NAMES = ("test", "testing")
_VAL_NAMES = ("val", "valid", "validation")
_UNLABELED_NAMES = ("unlabeled", "unlabelled")


def list_files(data: Data) -> Listing:
    name, root = _choose(data)
    listing = _LAYOUTS[name][1](root, data)
    if data.val_images or data.val_masks:
        listing.val = _named_pairs(data, "val_")
    if data.test_images or data.test_masks:
        listing.test = _named_pairs(data, "test_")
    if data.unlabeled_images:
        listing.extra = pair(find(data.unlabeled_images, "data.unlabeled_images"), {})
        if not listing.extra:
            message = f"data.unlabeled_images holds no images: {data.unlabeled_images}."
            raise InputError(message, "data.unlabeled_images")
    if name != "voc":
        _apply_lists(listing, data)
    return listing


def _choose(data: Data) -> tuple[str, Path]:
    if data.images or data.masks:
        return "folders", Path()
    if data.root is None:
        raise InputError("this recipe needs data. Add --set data.root=FOLDER.", "data.root")
    root = Path(data.root)
    if not root.is_dir():
        raise InputError(f"data.root is not a folder: {root}.", "data.root")
    for name, (locate, _) in _LAYOUTS.items():
        if data.layout in ("auto", name) and (found := locate(root)):
            return name, found
    wanted = "a known" if data.layout == "auto" else f"the {data.layout}"
    raise InputError(
        f"{root} is not in {wanted} layout. The plain one is images/train, masks/train, images/val "
        "and masks/val. For any other, set data.images and data.masks.",
        "data.root",
    )


def _apply_lists(listing: Listing, data: Data) -> None:
    if data.val_list:
        listing.val = listed_in(data.val_list, listing.val or listing.train, "data.val_list")
    if data.train_list:
        listing.train = listed_in(data.train_list, listing.train, "data.train_list")
    elif data.val_list:
        taken = set(listing.val or [])
        listing.train = [sample for sample in listing.train if sample not in taken]


def _pairs(
    images: str | Path, masks: str | Path, data: Data, prefix: str | None = None
) -> list[Sample]:
    """Pair two folders or globs. `prefix` is that of the settings that named them, if any did."""
    settings = ["data.root" if prefix is None else f"data.{prefix}{k}" for k in ("images", "masks")]
    image_types, mask_types = IMAGE_TYPES, MASK_TYPES
    together = images == masks
    if together and not (data.image_suffix or data.mask_suffix):
        image_types, mask_types = (".jpg", ".jpeg"), (".png",)
    ends = data.image_suffix, data.mask_suffix
    found = find(images, settings[0], image_types, suffix=ends[0], without=ends[1] * together)
    labels = {}
    if prefix is not None or Path(masks).is_dir():
        labels = find(masks, settings[1], mask_types, suffix=ends[1], without=ends[0] * together)
    samples = pair(found, labels)
    orphans = [path for name, path in labels.items() if name not in found]
    if orphans and any(sample.mask is None for sample in samples) and data.maskless == "refuse":
        raise InputError(
            "some images have no mask, and some masks no image. Names must match, apart from "
            "data.image_suffix and data.mask_suffix."
            + listed([sample.image for sample in samples if sample.mask is None], 3)
            + listed(orphans, 3),
            *settings,
        )
    return samples


def _named_pairs(data: Data, prefix: str) -> list[Sample]:
    images, masks = getattr(data, f"{prefix}images"), getattr(data, f"{prefix}masks")
    if not images or not masks:
        keys = f"data.{prefix}images", f"data.{prefix}masks"
        raise InputError(f"{keys[0]} and {keys[1]} go together. Set both.", *keys)
    return _pairs(images, masks, data, prefix)


def _locate_plain(root: Path) -> Path | None:
    places = [root] + [root.parent] * (root.name in ("images", "masks"))
    return next((p for p in places if _first(p, ("images/train", "train/images"))), None)


def _first(parent: Path, names: Iterable[str]) -> Path | None:
    return next((parent / name for name in names if (parent / name).is_dir()), None)


def _read_plain(root: Path, data: Data) -> Listing:
    if (root / "train" / "images").is_dir():
        return _read_splits(root, lambda s: (root / s / "images", root / s / "masks"), data)
    masks = _first(root, ("masks", "annotations", "labels")) or root / "masks"
    return _read_splits(root, lambda s: (root / "images" / s, masks / s), data)


def _read_splits(root: Path, folders: Callable[[str], tuple[Path, Path]], data: Data) -> Listing:
    """`folders` gives the image and the mask folder of a split's name."""

    def split(names: tuple[str, ...], part: int = 0) -> list[Sample] | None:
        there = [folders(name) for name in names if folders(name)[part].is_dir()]
        return _pairs(*there[0], data) if there else None

    listing = Listing(split(_TRAIN_NAMES) or [], split(_VAL_NAMES), split(_TEST_NAMES, 1) or [])
    for name in _UNLABELED_NAMES:
        listing.extra += pair(find_if_there(folders(name)[0]), {})
    return _with_neighbours(listing, root)


def _with_neighbours(listing: Listing, root: Path) -> Listing:
    if not listing.extra and (unlabeled := _first(root, _UNLABELED_NAMES)):
        listing.extra = pair(find_if_there(unlabeled), {})
    if (root / "class_names.txt").is_file():
        listing.class_names = classes.read_class_names(root / "class_names.txt")
    return listing


def _cityscapes_part(root: Path, name: str) -> Path | None:
    places = (root / name, root / f"{name}_trainvaltest" / name)
    return next((place for place in places if place.is_dir()), None)


def _locate_cityscapes(root: Path) -> Path | None:
    places = [root, root / "cityscapes", root / "Cityscapes"]
    if root.name.startswith(("leftImg8bit", "gtFine")):
        places += root.parents[:2]
    parts = ("leftImg8bit", "gtFine")
    return next((p for p in places if all(_cityscapes_part(p, part) for part in parts)), None)


def _read_cityscapes(root: Path, data: Data) -> Listing:
    images, masks = _cityscapes_part(root, "leftImg8bit"), _cityscapes_part(root, "gtFine")
    assert images and masks
    suffixes = [data.mask_suffix] if data.mask_suffix else ["_labelIds", "_labelTrainIds"]
    suffixes = [suffix if "gtFine" in suffix else f"_gtFine{suffix}" for suffix in suffixes]
    suffix = max(suffixes, key=lambda ending: len(find_if_there(masks, suffix=ending)))

    def split(name: str) -> list[Sample]:
        found = find_if_there(images / name, suffix="_leftImg8bit")
        return pair(found, find_if_there(masks / name, suffix=suffix))

    # The test split's masks are blank, so it is never read.
    has_val = (images / "val").is_dir()
    train = split("train" if has_val or (images / "train").is_dir() else "")
    listing = Listing(train, split("val") if has_val else None)
    listing.class_names = tuple(classes.CITYSCAPES.values())
    if suffix.endswith("_labelIds"):
        scored = {value: number for number, value in enumerate(classes.CITYSCAPES)}
        listing.ids = dict.fromkeys(range(34), VOID) | scored
    return listing


def _locate_camvid(root: Path) -> Path | None:
    return next((p for p in (root, root / "CamVid") if (p / "trainannot").is_dir()), None)


def _read_camvid(root: Path, data: Data) -> Listing:
    train, val, test = (
        _pairs(root / name, root / f"{name}annot", data) if (root / name).is_dir() else None
        for name in ("train", "val", "test")
    )
    count = len(classes.CAMVID)
    ids = {number: number for number in range(count)} | {count: VOID}
    return Listing(train or [], val, test or [], class_names=classes.CAMVID, ids=ids)


def _two_folders(root: Path) -> tuple[Path, Path] | None:
    """An image folder and a mask folder, told by their names, or both kinds side by side."""
    children = [c for c in root.iterdir() if c.is_dir() and c.name not in _UNLABELED_NAMES]
    masks = [c for c in children if re.search("mask|label|annot|truth|^gt$", c.name, re.I)]
    images = [c for c in children if re.search("image|img|photo", c.name, re.I) and c not in masks]
    if len(images) == len(masks) == 1:
        return images[0], masks[0]
    return (root, root) if any(c.suffix.lower() == ".png" for c in root.iterdir()) else None


def _read_folders(root: Path, data: Data) -> Listing:
    if data.images or data.masks:
        listing = Listing(_named_pairs(data, ""))
    else:
        folders = _two_folders(root)
        assert folders
        images, masks = folders
        if _first(images, _TRAIN_NAMES):
            return _read_splits(root, lambda name: (images / name, masks / name), data)
        listing = _with_neighbours(Listing(_pairs(images, masks, data)), root)
    scored = {*_VAL_NAMES, *_TEST_NAMES}
    pooled = [s.image for s in listing.train if scored.intersection(s.id.split("/")[:-1])]
    if pooled and not (data.train_list or data.val_list):
        raise InputError(
            "images in a validation or test folder would be trained on. Narrow data.images to the "
            f"training images, and set data.val_images.{listed(pooled, 3)}",
            "data.images",
            "data.root",
        )
    return listing


_LAYOUTS: dict[str, tuple[Callable[[Path], Path | None], Callable[[Path, Data], Listing]]] = {
    "plain": (_locate_plain, _read_plain),
    "cityscapes": (_locate_cityscapes, _read_cityscapes),
    "camvid": (_locate_camvid, _read_camvid),
    "voc": (voc.locate, voc.read),
    "folders": (lambda root: root if _two_folders(root) else None, _read_folders),
}
