"""Blank training masks. Other projects ask for one beside each unlabelled image, as a filler."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from eln_study.config.data_settings import Data
from eln_study.data.decode.masks import NO_DATA, TRANSPARENT
from eln_study.data.ingest.finding.inventory import Inventory, Reason
from eln_study.data.ingest.finding.list_reader import select
from eln_study.data.ingest.meaning.census import WHITE
from eln_study.data.ingest.scan import Seen, Splits
from eln_study.data.ingest.wording import readings
from eln_study.data.subsets import subset_lists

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
    bare = [Seen(replace(seen.sample, mask=None), seen.image, None) for seen in fillers]
    splits["unlabeled"] = bare + splits["unlabeled"]
    splits["train"] = [seen for position, seen in enumerate(train) if position not in blank]


def _blank(split: Sequence[Seen]) -> set[int]:
    """Positions of blank mask files. A blank slice counts only if its whole volume is blank."""
    marked = {seen.sample.volume for seen in split if not _is_blank(seen)} - {""}
    return {n for n, s in enumerate(split) if _is_blank(s) and s.sample.volume not in marked}


def _is_blank(seen: Seen) -> bool:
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
