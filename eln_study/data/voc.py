"""PASCAL VOC with SBD, as downloaded, and the VOC-style exports of labelling tools."""

from __future__ import annotations

from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.data import classes
from eln_study.data.files import MASK_TYPES, find, find_if_there, pair
from eln_study.data.listing import Listing, listed_in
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


def locate(root: Path) -> Path | None:
    """The folder that holds JPEGImages, or else SBD's own."""
    places = [root / below for below in _BELOW] + [root.parent] * (root.name in _INSIDE)
    return next((place for place in places if (place / "JPEGImages").is_dir()), _sbd_in(root))


def _sbd_in(folder: Path) -> Path | None:
    return next((folder / b for b in _SBD_BELOW if (folder / b / "cls").is_dir()), None)


def read(root: Path, data: Data) -> Listing:
    if data.sbd and not _sbd_in(Path(data.sbd)):
        raise InputError(f"{data.sbd} holds no cls/ folder of SBD. Correct data.sbd.", "data.sbd")
    official = root.name == "VOC2012"
    near = [Path(data.sbd)] if data.sbd else [root, *(root.parents[:2] if official else [])]
    sbd = next(filter(None, map(_sbd_in, near)), None)
    added = find_if_there(root / "SegmentationClassAug", MASK_TYPES)
    images = find_if_there(root / "JPEGImages")
    if sbd and not added:
        added = find(sbd / "cls", "data.sbd", MASK_TYPES)
        images = dict(sorted((find_if_there(sbd / "img") | images).items()))
    # VOC's own masks are finer than SBD's, so they win where both exist.
    samples = pair(images, added | find_if_there(root / "SegmentationClass", MASK_TYPES))

    train_list, val_list = (
        data.train_list or _list(root, "train"),
        data.val_list or _list(root, "val"),
    )
    val = listed_in(val_list, samples, "data.val_list") if val_list else None
    train = listed_in(train_list, samples, "data.train_list") if train_list else []
    if not data.train_list and not (root / "train.txt").is_file():
        # SBD overlaps VOC's validation set, so ids that no training list names leave it out.
        named = {sample.id for sample in train}
        rest = (set(added) if train_list else set(images)) - {sample.id for sample in val or []}
        train = [sample for sample in samples if sample.id in named or sample.id in rest]

    listing = Listing(train, val)
    if (root / "class_names.txt").is_file():
        listing.class_names = classes.read_class_names(root / "class_names.txt")
    elif (root / "labelmap.txt").is_file():
        listing.colors = root / "labelmap.txt"
    elif official or added or data.classes == len(classes.VOC):
        listing.class_names = classes.VOC
    if listing.class_names == classes.VOC and len(train) != _FULL_TRAINING_SET:
        listing.notices.append(
            f"{len(train):,} training images; VOC with SBD has {_FULL_TRAINING_SET:,}."
            + ("" if added else " SBD was not found: set data.sbd.")
        )
    return listing


def _list(root: Path, split: str) -> Path | None:
    places = (root / f"{split}.txt", root / "ImageSets" / "Segmentation" / f"{split}.txt")
    return next((place for place in places if place.is_file()), None)
