"""HDF5 files that each hold an image with its label, as SSL4MIS and UniMatch prepare ACDC."""

import re
from dataclasses import replace

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.decode.volumes import has_mask
from eln_study.data.ingest.files import HDF5_TYPES, File, FileTree
from eln_study.data.ingest.inventory import Inventory, Reason
from eln_study.data.ingest.splits.by_name import SplitFolders, grouped, settle

_SLICE = re.compile(r"_slice_?[0-9]+$")


def read(tree: FileTree, data: Data) -> Inventory | None:
    inventory = Inventory("hdf5")
    members = _members(tree, inventory)
    if not members:
        return None
    found = grouped(members, SplitFolders(file.folders for file, _ in members))
    return settle(inventory, {split: [*map(_in_volume, own)] for split, own in found.items()})


def named(images: FileTree, masks: FileTree, data: Data, inventory: Inventory) -> list[Sample]:
    members = _members(images, inventory) if images is masks else []
    inventory.layout = "hdf5" if members else inventory.layout
    return [_in_volume(Sample(file.name, file.path, mask)) for file, mask in members]


def _members(tree: FileTree, inventory: Inventory) -> list[tuple[File, str | None]]:
    files = tree.of_type(HDF5_TYPES)
    cut = {_SLICE.sub("", file.stem) for file in files if _SLICE.search(file.stem)}
    copies = Reason("its slices are read from their own files", expected=True)
    inventory.leave((file.path for file in files if file.stem in cut), copies)
    return [(f, f.path if has_mask(f.path) else None) for f in files if f.stem not in cut]


def _in_volume(sample: Sample) -> Sample:
    volume = _SLICE.sub("", sample.id)
    return replace(sample, volume=volume) if volume != sample.id else sample
