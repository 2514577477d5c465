"""Which split a file is in, by the names of its folders."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from eln_study.data.catalog import Sample
from eln_study.data.ingest.files import File, Split, group_by, meaning, words
from eln_study.data.ingest.inventory import UNSCORED, Inventory, Reason

_OUTSIDE = Reason(
    "it lies in no split's folder; move it into one, or name its folder in data.val_images, "
    "data.test_images or data.unlabeled_images"
)


class Place(NamedTuple):
    split: Split | None
    folder: str
    """The folder whose name gives the split."""
    rest: tuple[str, ...]
    """The other folders. One that says more than the split, such as `train_masks`, is kept."""


class SplitFolders:
    """Reads the splits from the folder names of one tree."""

    def __init__(self, folders: Iterable[tuple[str, ...]]) -> None:
        names = {name for parts in set(folders) for name in parts}
        kinds = {meaning(name).split for name in names}
        self._two_kinds = "unlabeled" in kinds
        # `train_station` alone is a scene. Beside `test_station`, it is a split.
        self._loose = "train" in kinds and bool(kinds & {"val", "test"})
        self._places: dict[tuple[str, ...], Place] = {}

    def place(self, folders: tuple[str, ...]) -> Place:
        if folders not in self._places:
            self._places[folders] = self._place(tuple(map(self._renamed, folders)))
        return self._places[folders]

    def sort(self, files: Iterable[File], inventory: Inventory) -> dict[Split | None, list[File]]:
        """Each split's files, without the folder that names it."""
        parts: dict[Split | None, dict[str, list[File]]] = {}
        for file in files:
            split, folder, rest = self.place(file.folders)
            parts.setdefault(split, {}).setdefault(folder, []).append(file._replace(folders=rest))
        return {split: one_folder(part, inventory) for split, part in parts.items()}

    def _renamed(self, name: str) -> str:
        """Beside `unlabeled`, the folder `labeled` holds training images, not their labels."""
        parts = words(name) if self._two_kinds else []
        if not {"labeled", "labelled"}.intersection(parts):
            return name
        return "_".join("train" if word in ("labeled", "labelled") else word for word in parts)

    def _place(self, folders: tuple[str, ...]) -> Place:
        named = [(n, own) for n, name in enumerate(folders) if (own := meaning(name)).split]
        sure = [(n, own) for n, own in named if own.pure or own.role]
        found = sure or (named if self._loose else [])
        if not found:
            return Place(None, "", folders)
        taken = found[:1]
        if found[0][1].split == "train" and len(found) > 1 and found[1][0] == found[0][0] + 1:
            both = not found[0][1].role and found[1][1].split in ("train", "unlabeled")
            taken = found[:2] if both else taken  # train/unlabeled
        dropped = [n for n, own in taken if not own.role]
        rest = tuple(name for n, name in enumerate(folders) if n not in dropped)
        return Place(taken[-1][1].split, folders[taken[-1][0]], rest)


def one_folder(files: Mapping[str, Sequence[File]], inventory: Inventory) -> list[File]:
    """Of several folders for one split, the most usual. Equally usual ones are joined."""
    best = min((meaning(name).rank for name in files), default=(0, 0))
    taken = [name for name in files if meaning(name).rank == best]
    for name in (name for name in files if name not in taken):
        reason = Reason(f"the folder '{taken[0]}' is taken for this split, not '{name}'")
        inventory.leave((file.path for file in files[name]), reason)
    if len(taken) == 1:
        return list(files[taken[0]])
    return [f._replace(folders=(_own(name), *f.folders)) for name in taken for f in files[name]]


def _own(name: str) -> str:
    """The name without its role, so that `testA_images` and `testA_masks` match."""
    return "_".join(word for word in words(name) if not meaning(word).role)


def _split_in_name(sample: Sample) -> Split | None:
    return meaning(sample.id.rpartition("/")[2]).split


def settle(inventory: Inventory, found: Mapping[Split | None, Sequence[Sample]]) -> Inventory:
    """Enter the samples by split. Those without one are for training, if no folder is."""
    if set(found) == {None} and all(map(_split_in_name, found[None])):
        named = group_by(found[None], _split_in_name)
        if "train" in named and len(named) > 1:
            inventory.add("The splits are taken from the files' names.")
            found = named
    for split, samples in found.items():
        ordered = sorted(samples, key=lambda sample: sample.id)
        if split is None and "train" in found:
            inventory.drop(ordered, _OUTSIDE)
        elif split == "test" and not any(sample.mask for sample in ordered):
            inventory.drop(ordered, UNSCORED)
        elif split == "unlabeled":
            inventory.drop(ordered, Reason("it is the mask of an unlabelled image", "mask"))
            inventory.splits[split] = [Sample(sample.id, sample.image, None) for sample in ordered]
        else:
            inventory.splits[split or "train"] = ordered
    inventory.splits.setdefault("train", [])
    return inventory


def grouped(
    members: Iterable[tuple[File, str | None]], sorter: SplitFolders
) -> dict[Split | None, list[Sample]]:
    """Images, each with its mask, by the split of their folders."""
    placed = [(file, mask, sorter.place(file.folders)) for file, mask in members]
    scenes = {place.rest: scene(place.rest) for _, _, place in placed}
    shared = len(shared_start(scenes.values()))
    found: dict[Split | None, list[Sample]] = {}
    for file, mask, place in placed:
        name = "/".join((*scenes[place.rest][shared:], file.stem))
        found.setdefault(place.split, []).append(Sample(name, file.path, mask))
    return found


def scene(folders: Iterable[str]) -> tuple[str, ...]:
    """The folders without those whose names only say "images" or "masks"."""
    return tuple(name for name in folders if not meaning(name).role)


def shared_start(paths: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    distinct = set(paths) or {()}
    first, last = min(distinct), max(distinct)
    for position, (one, other) in enumerate(zip(first, last, strict=False)):
        if one != other:
            return first[:position]
    return first
