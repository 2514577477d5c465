"""Folders of images and folders of masks, in any nesting with splits and scenes.

`images/train`, `train/images`, `train_images`, `img_dir/train` and `Tile 1/images` all have one
level at which images and masks part. The folders of one name at that level hold them.
"""

from collections.abc import Collection, Iterable
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.ingest.files import (
    IMAGE_TYPES,
    MASK_TYPES,
    File,
    FileTree,
    Role,
    Split,
    is_not_classes,
    is_plainly_images,
    meaning,
    words,
)
from eln_study.data.ingest.inventory import Inventory, Reason
from eln_study.data.ingest.pairing import Pairs, pair, pair_beside
from eln_study.data.ingest.questions import Findings, Question, readings, to_paste
from eln_study.data.ingest.splits.by_name import SplitFolders, one_folder, settle, shared_start
from eln_study.errors import DataError

_DEEPEST = 4
_MOST_RIVALS = 8
_PLAIN_MASKS = ("masks", "annotations", "labels")
_UNNAMED = 6
"""The rank of a folder whose name does not say that it holds masks."""


class _FolderGroup:
    """The folders of one name, in every split and scene."""

    def __init__(self, name: str) -> None:
        self.name, self.role, self.size = name, meaning(name).role, 0
        self.parts: dict[Split | None, dict[str, list[File]]] = {}

    def add(self, file: File, split: Split | None, split_folder: str) -> None:
        self.parts.setdefault(split, {}).setdefault(split_folder, []).append(file)
        self.size += 1

    def files(self, split: Split | None, inventory: Inventory) -> list[File]:
        return one_folder(self.parts[split], inventory) if split in self.parts else []

    def paths(self) -> Iterable[str]:
        return (f.path for part in self.parts.values() for own in part.values() for f in own)


def read(tree: FileTree, data: Data) -> Inventory | None:
    """The reading that pairs the most, or one without pairs that the checks will explain."""
    files = tree.of_type(MASK_TYPES)
    sorter = SplitFolders(file.folders for file in files)
    apart = None
    for depth in range(_DEEPEST):
        holders = _holders(files, sorter, depth)
        found = _read_holders(holders, data)
        if found and (_paired(found) or {"image", "mask"} <= {h.role for h in holders}):
            apart = found
            if _paired(found) or depth == 0:
                break
        apart = apart or found
    if not _paired(apart) and (data.images_from or data.masks_from):
        # A setting may name a folder at another depth, as gt/fine is beside photos.
        stated = {meaning(Path(n).name).label for n in (data.images_from, data.masks_from) if n}
        tried = (_read_holders(_holders(files, sorter, d, stated), data) for d in range(_DEEPEST))
        nested = max(tried, key=_paired)
        apart = nested if _paired(nested) else apart
    if apart and any(sorter.place(folders).split == "val" for folders in tree.empty):
        apart.splits.setdefault("val", [])  # a copy that failed, more likely than no split
    if apart and 4 * _paired(apart) > len(files):
        return apart
    beside = _read_beside(files, sorter, data)
    in_splits = apart and _paired(apart) and len(apart.splits) > 1
    return beside if _paired(beside) > _paired(apart) and not in_splits else apart or beside


def _paired(inventory: Inventory | None) -> int:
    return inventory.paired if inventory else 0


def _holders(
    files: list[File], sorter: SplitFolders, depth: int, stated: Collection[str] = ()
) -> list[_FolderGroup]:
    """The folders at `depth`. One whose label is in `stated` is a holder at any depth."""
    places = {file.folders: sorter.place(file.folders) for file in files}
    scenes = [p.rest[:depth] for p in places.values() if len(p.rest) > depth]
    shared = len(shared_start(scenes))
    holders: dict[str, _FolderGroup] = {}
    for file in files:
        split, split_folder, rest = places[file.folders]
        level = next((n for n, name in enumerate(rest) if meaning(name).label in stated), depth)
        if len(rest) >= level:
            name = rest[level] if len(rest) > level else ""
            label = meaning(name).label or name
            holder = holders.get(label) or holders.setdefault(label, _FolderGroup(name))
            folders = rest[shared:level] + rest[level + 1 :]
            holder.add(file._replace(folders=folders), split, split_folder)
    return sorted(holders.values(), key=lambda holder: -holder.size)


def _read_holders(holders: list[_FolderGroup], data: Data) -> Inventory | None:
    if not any(holder.role for holder in holders) and not (data.images_from and data.masks_from):
        return None
    images = _candidates(holders, "image", data.images_from)
    masks = _candidates(holders, "mask", data.masks_from)
    if not images:
        return None
    tried = {
        (image, mask): _paired(_pair_up(image, mask, [], data))
        for image in images[:_MOST_RIVALS]
        for mask in masks[:_MOST_RIVALS]
        if mask is not image and (image.role or mask.role or data.masks_from)
    }
    most = max(tried.values(), default=0)
    # A few labels must not lose against a full folder of predictions.
    fitting = [both for both, count in tried.items() if 2 * count > min(most, both[1].size)]
    named = next((mask for mask in masks if mask.role and mask is not images[0]), None)
    only_unnamed_fit = all(_rank(mask, "mask") >= _UNNAMED for _, mask in fitting)
    if named and _rank(named, "mask") < _UNNAMED and only_unnamed_fit:
        fitting = []
    if not fitting:
        return _pair_up(images[0], named, holders, data) if images[0].role or named else None
    findings: Findings = []
    image = _chosen([image for image, _ in fitting], "image", findings)
    mask = _chosen([mask for own, mask in fitting if own is image], "mask", findings)
    inventory = _pair_up(image, mask, holders, data)
    inventory.findings += findings
    if _rank(mask, "mask") >= _UNNAMED and not data.masks_from:
        inventory.doubtful = True
        inventory.add(f"'{mask.name}' is taken for the masks, as no other folder fits the images.")
    for rival in {holder for both in fitting for holder in both} - {image, mask}:
        why = f"other folders are taken for images and masks, not '{rival.name}'"
        inventory.leave(rival.paths(), Reason(why, expected=True))
    return inventory


def _candidates(holders: list[_FolderGroup], role: Role, stated: str) -> list[_FolderGroup]:
    """The folders of the name that a setting states, or else all that fit, the likeliest first."""
    if stated:
        label = meaning(Path(stated).name).label
        return [one for one in holders if one.name and meaning(one.name).label == label]
    # The other splits follow the choice that is made for training.
    leading = [holder for holder in holders if {None, "train"} & holder.parts.keys()] or holders
    fitting = (one for one in leading if one.role in (role, None) and (one.name or role == "image"))
    return sorted(fitting, key=lambda holder: _rank(holder, role))


def _rank(holder: _FolderGroup, role: Role) -> int:
    """How likely the folder has this role, 0 being the likeliest."""
    label = meaning(holder.name).label
    if role == "image":
        if is_plainly_images(label):
            return 0 if label == "images" else 1
        return 2 if holder.role else 3
    if is_not_classes(label):
        return _UNNAMED + 1
    if "manual" in words(label):  # beside these, `mask` is the camera's field of view
        return 1 if "2" in words(label) else 0
    if label in _PLAIN_MASKS and "train" in holder.parts:
        return 2 + _PLAIN_MASKS.index(label)
    return _UNNAMED - 1 if holder.role else _UNNAMED


def _chosen(fitting: list[_FolderGroup], role: Role, findings: Findings) -> _FolderGroup:
    best, *rivals = sorted(dict.fromkeys(fitting), key=lambda holder: _rank(holder, role))
    if rivals and _rank(rivals[0], role) == _rank(best, role):
        choices = [(f"'{h.name}'", {f"{role}s_from": h.name}) for h in (best, *rivals) if h.name]
        raise DataError(f"several folders could hold the {role}s. Choose one:{readings(*choices)}")
    for rival in (rival for rival in rivals if rival.name):
        text = f"The {role}s are taken from '{best.name}'. '{rival.name}' fits too."
        other = {f"{role}s_from": rival.name}
        if role == "mask" and _rank(best, role) > 0 and _rank(rival, role) < _UNNAMED:
            reading = (f"'{rival.name}' holds the labels", other)
            findings.append(Question("mask_folder", text, f"'{best.name}' does", [reading]))
        elif role == "mask" or rival.role or not best.role:
            findings.append(f"{text} To take it instead: {to_paste(other)}")
    return best


def _pair_up(
    images: _FolderGroup, masks: _FolderGroup | None, all_: list[_FolderGroup], data: Data
) -> Inventory:
    inventory = Inventory("folders")
    found: dict[Split | None, list[Sample]] = {}

    def of(split: Split | None, holder: _FolderGroup | None, role: Role) -> list[File]:
        if holder and split not in holder.parts and split not in (None, "train"):
            # A split may have a name of its own for its folder, such as val/imgs.
            own = [h for h in all_ if split in h.parts and not {None, "train"} & h.parts.keys()]
            own = [h for h in own if h.role == role]
            holder = own[0] if len(own) == 1 else holder
        files = holder.files(split, inventory) if holder else []
        return [file for file in files if role == "mask" or file.type in IMAGE_TYPES]

    mask_splits = [split for split in (masks.parts if masks else ()) if split]
    if masks and set(images.parts) == {None} and "train" in mask_splits:
        return settle(inventory, _split_by_masks(of(None, images, "image"), masks, data, inventory))
    splits = dict.fromkeys([*images.parts, *(s for h in all_ for s in h.parts if s)])
    for split in splits:
        ours = of(split, images, "image")
        theirs = of(split, masks, "mask") or (of(None, masks, "mask") if not mask_splits else [])
        if split == "unlabeled" and all_:
            ours += _unlabeled(all_, images, inventory)
        if ours or (theirs and split in mask_splits and split != "unlabeled"):
            found[split] = pair(ours, theirs, _for_split(split, data)).entered(inventory)
    if not found.get("test", True):
        del found["test"]
    return settle(inventory, found)


def _for_split(split: Split | None, data: Data) -> Data:
    unlabeled = split == "unlabeled"
    return data.model_copy(update={"image_suffix": "", "image_prefix": ""}) if unlabeled else data


def _unlabeled(
    holders: list[_FolderGroup], images: _FolderGroup, inventory: Inventory
) -> list[File]:
    """Images below `unlabeled` itself, which needs no folder called `images`."""
    if "unlabeled" in images.parts:
        return []
    return [
        file._replace(folders=(*filter(None, [holder.name]), *file.folders))
        for holder in holders
        if not holder.role
        for file in holder.files("unlabeled", inventory)
        if file.type in IMAGE_TYPES
    ]


def _split_by_masks(
    images: list[File], masks: _FolderGroup, data: Data, inventory: Inventory
) -> dict[Split | None, list[Sample]]:
    """Where all images lie in one folder, and only their masks are sorted into splits."""
    found: dict[Split | None, list[Sample]] = {}
    everything: list[Sample] = []
    for split in masks.parts:
        everything = pair(images, masks.files(split, inventory), data).entered(inventory)
        found[split] = [sample for sample in everything if sample.mask]
    placed = {sample.image for samples in found.values() for sample in samples}
    found["train"] += [sample for sample in everything if sample.image not in placed]
    return found


def _read_beside(files: list[File], sorter: SplitFolders, data: Data) -> Inventory | None:
    inventory = Inventory("folders")
    found: dict[Split | None, list[Sample]] = {}
    for split, own in sorter.sort(files, inventory).items():
        if split == "unlabeled":
            pairs = pair([f for f in own if f.type in IMAGE_TYPES], [], _for_split(split, data))
        else:
            pairs = _without_series(pair_beside(own, data))
        found[split] = pairs.entered(inventory)
    settle(inventory, found)
    # A few pairs such as a.jpg and a.png may be chance.
    inventory.doubtful = 2 * inventory.paired <= len(inventory.samples)
    return inventory if found else None


def _without_series(pairs: Pairs) -> Pairs:
    """ACDC ships each whole heartbeat beside its two labelled frames."""
    series = [s for s in pairs.samples if not s.mask and s.image.endswith("_4d.nii.gz")]
    left = {sample.image: Reason("a time series without a mask") for sample in series}
    samples = [sample for sample in pairs.samples if sample.image not in left]
    return pairs._replace(samples=samples, left=pairs.left | left)
