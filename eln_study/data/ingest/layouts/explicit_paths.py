"""Images and masks whose folders, globs or files the settings name."""

import os
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.ingest import unused_files
from eln_study.data.ingest.files import (
    HDF5_TYPES,
    IMAGE_TYPES,
    MASK_TYPES,
    File,
    FileTree,
    gather,
    stem_and_type,
)
from eln_study.data.ingest.inventory import Inventory
from eln_study.data.ingest.layouts import coco, hdf5, labelme, yolo
from eln_study.data.ingest.pairing import pair, pair_beside
from eln_study.data.ingest.splits.by_name import SplitFolders, settle
from eln_study.errors import InputError


def read(data: Data) -> Inventory:
    """The training images, in the splits that the folders below them give."""
    inventory = Inventory("folders")
    samples = pairs(data, "", inventory)
    if data.train_list or data.val_list:
        inventory.splits["train"] = samples
        return inventory
    by_path = {sample.image: sample for sample in samples}
    files = [File(s.image, tuple(s.id.split("/")[:-1]), "", "") for s in samples]
    found = SplitFolders(file.folders for file in files).sort(files, inventory)
    return settle(inventory, {split: [by_path[f.path] for f in found[split]] for split in found})


def pairs(data: Data, prefix: str, inventory: Inventory) -> list[Sample]:
    """`prefix` is that of the settings: nothing, `val_` or `test_`."""
    settings = f"data.{prefix}images", f"data.{prefix}masks"
    where = getattr(data, f"{prefix}images"), getattr(data, f"{prefix}masks")
    if not all(where):
        raise InputError(f"{settings[0]} and {settings[1]} go together. Set both.", *settings)
    images = gather(where[0], settings[0])
    masks = images if where[0] == where[1] else _file_or_many(where[1], settings[1])
    inventory.trees += [images] if masks is images else [images, masks]
    pictures = images.of_type(IMAGE_TYPES)
    if masks is images:
        found = pair_beside(images.of_type(MASK_TYPES), data)
    else:
        # One may lie inside the other, or a glob may match both.
        ours, theirs = {f.path for f in pictures}, {f.path for f in masks.of_type(MASK_TYPES)}
        if theirs < ours:
            pictures = [file for file in pictures if file.path not in theirs]
        inside = ours if ours < theirs else set()
        found = pair(pictures, [f for f in masks.of_type(MASK_TYPES) if f.path not in inside], data)
    if not found.paired:
        for reader in (coco.named, labelme.named, yolo.named, hdf5.named):
            if samples := reader(images, masks, data, inventory):
                return samples
        files = masks.files if masks is images else masks.files + images.files
        unused_files.refuse_known(files, settings[1])
    return found.entered(inventory)


def _file_or_many(where: str, setting: str) -> FileTree:
    if not os.path.isfile(where):
        return gather(where, setting)
    return FileTree(Path(where).parent, [File(where, (), *stem_and_type(Path(where).name))])


def unlabeled(where: str, inventory: Inventory) -> list[Sample]:
    setting = "data.unlabeled_images"
    inventory.trees.append(tree := gather(where, setting))
    samples = pair(tree.of_type((*IMAGE_TYPES, *HDF5_TYPES)), [], Data()).samples
    if not samples:
        unused_files.refuse_known(tree.files, setting)
        raise InputError(f"{setting} holds no images: {where}.", setting)
    return samples
