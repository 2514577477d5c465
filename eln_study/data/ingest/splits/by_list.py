"""Splits that lists give: those that settings name, and those that lie with the data."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.ingest.files import File, Split, group_by, meaning, stem_and_type, words
from eln_study.data.ingest.inventory import TITLES, UNSCORED, Inventory, Reason
from eln_study.data.ingest.questions import readings
from eln_study.data.ingest.splits.list_file import (
    LIST_TYPES,
    FaultyListError,
    count_folds,
    count_named,
    select,
    splits_in,
)
from eln_study.errors import DataError, InputError

LISTED: tuple[Split, ...] = ("train", "val", "test")
_SEVERAL = {"split", "splits", "metadata", "meta", "partition", "partitions", "subsets", "datalist"}
_UNLISTED = Reason("no split's list names it")
_MOST_LISTS = 20

Lists = dict[Split, list[str]]
"""The files that list each split. There are several where exports lie side by side."""


def stated(data: Data) -> Lists:
    return {split: [path] for split in LISTED if (path := getattr(data, f"{split}_list"))}


def listed_in(
    paths: Sequence[str], pool: Sequence[Sample], split: Split, inventory: Inventory, fold: int = 0
) -> list[Sample]:
    """The samples that the lists name, in the pool's order."""
    exports = _Exports(pool)
    chosen: set[Sample] = set()
    for path in paths:
        own = exports.samples_of(path) if len(paths) > 1 else pool
        chosen.update(own[n] for n in select(Path(path), own, f"data.{split}_list", fold))
        shared = inventory.taken.get(path, "").startswith(("validation", "test", "list of"))
        inventory.taken[path] = "list of splits" if shared else f"{TITLES[split]} list"
    return [sample for sample in pool if sample in chosen]


class _Exports:
    """A list's export is the nearest folder above it that holds images."""

    def __init__(self, pool: Sequence[Sample]) -> None:
        self._below: dict[Path, list[Sample]] = defaultdict(list)
        for folder, samples in group_by(pool, lambda s: os.path.dirname(s.image)).items():
            for above in (Path(folder), *Path(folder).parents):
                self._below[above] += samples

    def folder_of(self, path: str) -> Path:
        return next((folder for folder in Path(path).parents if folder in self._below), Path())

    def samples_of(self, path: str) -> list[Sample]:
        return self._below.get(self.folder_of(path), [])


def candidates(files: Sequence[File], inventory: Inventory) -> dict[Split, list[str]]:
    """For each split, the files whose names make them its likeliest lists."""
    used = {*(sample.mask for sample in inventory.samples), *inventory.taken, *inventory.left}
    ranked: dict[Split, dict[tuple[int, int], list[str]]] = {}
    # val_0001.json beside val_0001.jpg describes that image, and is no list.
    images = {stem_and_type(os.path.basename(sample.image))[0] for sample in inventory.samples}
    texts = (file for file in files if file.type in LIST_TYPES and file.stem not in images)
    for file in (file for file in texts if file.path not in used):
        own = meaning(file.stem)
        ranks = {own.split: own.rank} if own.split in LISTED and own.role != "mask" else {}
        if not ranks and _SEVERAL & set(words(file.stem)):
            with contextlib.suppress(InputError):
                ranks = dict.fromkeys(splits_in(Path(file.path)), (0, 99))
        for split, rank in ranks.items():
            if split in LISTED:
                ranked.setdefault(split, {}).setdefault(rank, []).append(file.path)
    # train_1_8.txt is a labelled subset, unless the other splits' lists are named as oddly.
    if [split for split, ranks in ranked.items() if min(ranks)[0]] == ["train"]:
        del ranked["train"]
    return {split: ranks[min(ranks)][:_MOST_LISTS] for split, ranks in ranked.items()}


def discover(files: Sequence[File], pool: Sequence[Sample], inventory: Inventory) -> Lists:
    """The lists among `files` that name images of `pool`. Each export may have its own."""
    exports = _Exports(pool)
    texts = [file for file in files if file.type in LIST_TYPES]
    lists = [f for f in texts if meaning(f.stem).split in LISTED or _SEVERAL & set(words(f.stem))]
    by_export = group_by(lists, lambda file: exports.folder_of(file.path))
    nested = any(above in by_export for folder in by_export for above in folder.parents)
    if len(by_export) < 2 or nested:
        return _discover_in(files, pool, inventory)
    found: Lists = {}
    for own in by_export.values():
        for split, paths in _discover_in(own, exports.samples_of(own[0].path), inventory).items():
            found.setdefault(split, []).extend(paths)
    return found


def _discover_in(files: Sequence[File], pool: Sequence[Sample], inventory: Inventory) -> Lists:
    """Two lists that differ on one split are refused."""
    found: Lists = {}
    chosen: dict[Split, set[int]] = {}
    for split, paths in candidates(files, inventory).items():
        choices: dict[tuple[int, ...], str] = {}
        for path in paths:
            try:
                choices.setdefault(tuple(select(Path(path), pool, f"data.{split}_list")), path)
            except FaultyListError as error:
                # Passing over a list of held-out images would train on them.
                if split != "train":
                    raise
                fault = str(error).splitlines()[1].strip()
                inventory.leave([path], Reason(f"a training list that does not fit ({fault})"))
            except InputError:
                inventory.leave(
                    [path], Reason("named like a split's list, but names no image here")
                )
        if len(choices) > 1:
            options = [
                (os.path.join(*Path(p).parts[-2:]), {f"{split}_list": p}) for p in choices.values()
            ]
            raise DataError(
                f"several lists could give the {TITLES[split]} split. Choose one, and the other "
                f"splits' lists with it:{readings(*options[:8])}"
            )
        for positions, path in choices.items():
            found[split], chosen[split] = [path], set(positions)
    if "test" in found and not any(pool[position].mask for position in chosen["test"]):
        inventory.drop((pool[position] for position in chosen["test"]), UNSCORED)
    if "test" in found and chosen["test"] == chosen.get("val"):
        inventory.leave(found.pop("test"), Reason("it repeats the validation list", expected=True))
    return found


def apply_lists(inventory: Inventory, files: Sequence[File], data: Data) -> None:
    """Choose the splits from the lists that the settings name, or else from those in `files`."""
    lists, pool = stated(data), inventory.splits["train"]
    if "val" in inventory.splits or "train" in lists:
        _name_unused(inventory, files, lists)
    else:
        found = discover([f for f in files if _is_open(f, lists, inventory)], pool, inventory)
        found = {split: path for split, path in found.items() if split not in lists}
        if data.images and found.keys() <= {"train"}:
            found = {}  # it sets nothing aside, and the settings name the images themselves
        if found:
            paths = [path for own in found.values() for path in own]
            names = ", ".join(dict.fromkeys(map(os.path.basename, paths)))
            inventory.add(f"The splits follow {names}, found with the data.")
        lists = found | lists
    choose(inventory, lists, pool, data)


def _is_open(file: File, lists: Lists, inventory: Inventory) -> bool:
    """True unless a setting or a folder already gives the split that the file is named after."""
    split = meaning(file.stem).split
    return "val" not in lists if split == "train" else split not in {*lists, *inventory.splits}


def choose(inventory: Inventory, lists: Lists, pool: list[Sample], data: Data) -> None:
    """Without a list of its own, training gets what the other lists leave of `pool`."""
    before, held = inventory.samples, set[Sample]()
    for split in (split for split in LISTED[1:] if split in lists):
        chosen = listed_in(
            lists[split], inventory.splits.get(split) or pool, split, inventory, data.fold
        )
        held.update(chosen)
        if split == "val" or data.test_list or any(sample.mask for sample in chosen):
            inventory.splits[split] = chosen
    if "train" not in lists:
        inventory.splits["train"] = [s for s in inventory.splits["train"] if s not in held]
    else:
        train = listed_in(lists["train"], pool, "train", inventory, data.fold)
        if any("trainval" in words(Path(path).stem) for path in lists["train"]):
            val = set(inventory.splits.get("val", ()))
            train = [sample for sample in train if sample not in val]
        inventory.splits["train"] = train
    inventory.drop(set(before) - held - set(inventory.samples), _UNLISTED)
    _name_fold(lists, inventory, data.fold)


def _name_fold(lists: Lists, inventory: Inventory, fold: int) -> None:
    counts = {path: count_folds(Path(path)) for paths in lists.values() for path in paths}
    if fold and not any(counts.values()):
        message = "data.fold is set, but no list of folds is read. Name one in data.val_list."
        raise InputError(message, "data.fold")
    for path, count in counts.items():
        if count > 1:
            name = os.path.basename(path)
            inventory.add(
                f"{name} has the folds 0 to {count - 1}. Fold {fold} is read (data.fold)."
            )


def _name_unused(inventory: Inventory, files: Sequence[File], lists: Lists) -> None:
    for split, paths in candidates(files, inventory).items():
        own, train = inventory.splits.get(split, []), inventory.splits["train"]
        for path in paths:
            why, expected = "a list that other splits overrule", split in lists
            if own and count_named(path, own, f"data.{split}_list") == len(own):
                why, expected = "a list that agrees with the folders", True
            elif split != "train" and (count := count_named(path, train, f"data.{split}_list")):
                why = f"a {TITLES[split]} list, but {count} training image(s) have its names"
            if not expected:
                why += f"; to use it, set data.{split}_list"
            inventory.leave([path], Reason(why, expected=expected))
