"""Which training masks are labels: other projects put a blank filler beside unlabelled images."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.decode.masks import NO_DATA, TRANSPARENT
from eln_study.data.ingest.files import meaning, words
from eln_study.data.ingest.inventory import Inventory, Reason
from eln_study.data.ingest.masks.value_counts import WHITE
from eln_study.data.ingest.questions import readings, to_paste
from eln_study.data.ingest.scan import Slice, Splits
from eln_study.data.ingest.splits.list_file import LIST_TYPES, FaultyListError, select
from eln_study.data.subsets import subset_lists
from eln_study.errors import InputError

_BLANK_VALUES = {0, *WHITE, 0xFFFFFF, TRANSPARENT, NO_DATA}
_LEAST_SHARE = 0.1
_FILLER = Reason("a blank filler for an unlabelled image", "mask", expected=True)


def set_fillers_aside(splits: Splits, inventory: Inventory, data: Data) -> None:
    """Move the images whose masks are fillers to the unlabelled split, or offer to do so.

    Under `auto`, masks are fillers if lists say which images are unlabelled, and every mask of
    those is blank.
    """
    train = splits["train"]
    blank = _blank(train)
    if not blank or len(blank) == len(train) or data.blank_masks == "background":
        return
    labeled, unlabeled = _listed(splits, data)
    blank -= labeled
    if not blank:
        return
    if data.blank_masks == "auto":
        if not unlabeled or not unlabeled <= blank:
            _offer(blank, splits, inventory)
            return
        blank = unlabeled
    fillers = [train[position] for position in sorted(blank)]
    inventory.leave((str(seen.sample.mask) for seen in fillers), _FILLER)
    inventory.notice(
        f"{len(fillers)} training mask(s) are blank, such as {fillers[0].sample.mask}. They are "
        "read as fillers, so their images have no masks (data.blank_masks)."
    )
    bare = [Slice(replace(seen.sample, mask=None), seen.image, None) for seen in fillers]
    splits["unlabeled"] = bare + splits["unlabeled"]
    splits["train"] = [seen for position, seen in enumerate(train) if position not in blank]


def _blank(split: Sequence[Slice]) -> set[int]:
    """Positions of blank mask files. A blank slice counts only if its whole volume is blank."""
    marked = {seen.sample.volume for seen in split if not _is_blank(seen)} - {""}
    return {n for n, s in enumerate(split) if _is_blank(s) and s.sample.volume not in marked}


def _is_blank(seen: Slice) -> bool:
    values = seen.mask.values if seen.mask and not seen.sample.shapes else []
    return len(values) == 1 and values[0] in _BLANK_VALUES


def _listed(splits: Splits, data: Data) -> tuple[set[int], set[int]]:
    """The positions in the training split that the lists call labelled, and unlabelled."""
    pool = [seen.sample for seen in (*splits["train"], *splits["unlabeled"])]
    with_masks = set(range(len(splits["train"])))
    labeled_list, unlabeled_list = subset_lists(data, replicate=0)
    labeled = set(select(labeled_list, pool, "data.labeled_list") if labeled_list else ())
    if unlabeled_list:
        named = with_masks.intersection(select(unlabeled_list, pool, "data.unlabeled_list"))
        return labeled, named - labeled
    return labeled, with_masks - labeled if labeled_list else set()


def _offer(blank: set[int], splits: Splits, inventory: Inventory) -> None:
    """Says nothing if the validation masks are blank about as often: then that is the data."""
    train, val = splits["train"], splits["val"]
    share = len(blank) / len(train)
    if len(blank) < 2 or share < _LEAST_SHARE or (val and len(_blank(val)) / len(val) > share / 2):
        return
    inventory.notice(
        f"{len(blank)} of {len(train)} training masks are blank, such as "
        f"{train[min(blank)].sample.mask}. They are read as true labels. Choose a reading:"
        + readings(
            ("they are fillers for unlabelled images", {"blank_masks": "unlabeled"}),
            ("their images show no object", {"blank_masks": "background"}),
        )
    )


_MOST_TRIED = 4
_NOT_SET = Reason("a list of labelled or unlabelled images that no setting names", expected=True)


def offer_subset_lists(inventory: Inventory, pool: Sequence[Sample], data: Data) -> None:
    """They are not taken unasked, since they fix the labelled subset of every replicate."""
    if data.labeled_list:
        return
    used = {sample.mask for sample in pool} | inventory.taken.keys()
    files = [f for tree in inventory.trees for f in tree.of_type(LIST_TYPES) if f.path not in used]
    labeled = [f.path for f in files if {"labeled", "labelled"}.intersection(words(f.stem))]
    unlabeled = [f.path for f in files if meaning(f.stem).split == "unlabeled"]
    offered = {}
    if path := _first_that_fits(labeled, pool, "data.labeled_list"):
        offered["labeled_list"] = path
        folder, name = os.path.split(path)
        partner = os.path.join(folder, name.replace("label", "unlabel"))
        unlabeled = [other for other in unlabeled if other == partner]
    if path := _first_that_fits(unlabeled, pool, "data.unlabeled_list"):
        offered["unlabeled_list"] = path
    if offered:
        inventory.leave([*labeled, *unlabeled], _NOT_SET)
        others = f" There are {len(labeled)} such lists." if len(labeled) > 1 else ""
        inventory.notice(
            "A list with the data says which images are labelled, but it is not used unless a "
            f"setting names it.{others} To follow it: {to_paste(offered)}"
        )


def _first_that_fits(paths: Sequence[str], pool: Sequence[Sample], setting: str) -> str:
    """One with some wrong lines counts too. Setting it then names those lines."""
    for path in paths[:_MOST_TRIED]:
        try:
            select(Path(path), pool, setting)
        except FaultyListError:
            return path
        except InputError:
            continue
        return path
    return ""
