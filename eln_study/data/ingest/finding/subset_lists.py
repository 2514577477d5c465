"""Lists of labelled and unlabelled images that are found with the data, but are not set."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.ingest.finding.inventory import Inventory, Reason
from eln_study.data.ingest.finding.list_reader import LIST_TYPES, FaultyListError, select
from eln_study.data.ingest.finding.words import meaning, words
from eln_study.data.ingest.wording import to_paste
from eln_study.errors import InputError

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
