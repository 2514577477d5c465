"""Which training masks are labels: other projects put a blank filler beside unlabelled images."""

import os
from collections.abc import Sequence
from dataclasses import replace

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.decode.masks import NO_DATA, TRANSPARENT
from eln_study.data.decode.summary import Summary
from eln_study.data.ingest.files import meaning, words
from eln_study.data.ingest.inventory import Inventory, Reason
from eln_study.data.ingest.masks.value_counts import WHITE
from eln_study.data.ingest.questions import Question, to_paste
from eln_study.data.ingest.scan import Slice, Splits
from eln_study.data.ingest.splits.list_file import LIST_TYPES, count_named, select
from eln_study.data.subsets import subset_lists

_BLANK_VALUES = {0, *WHITE, 0xFFFFFF, TRANSPARENT, NO_DATA}
_MOST_TRIED = 4
_FILLER = Reason("a blank filler for an unlabelled image", "mask", expected=True)
_NOT_SET = Reason("a list of labelled or unlabelled images that no setting names", expected=True)


def set_fillers_aside(splits: Splits, inventory: Inventory, data: Data) -> None:
    """Move the images whose masks are fillers to the unlabelled split, or ask whether they are.

    Under `auto`, masks are fillers if lists say which images are unlabelled, and every mask of
    those is blank.
    """
    train = splits["train"]
    pool = [one.sample for one in (*train, *splits["unlabeled"])]
    found = {} if data.labeled_list or data.unlabeled_list else _lists_with(pool, inventory)
    blank = _blank(train, data)
    if 0 < len(blank) < len(train) and data.blank_masks != "background":
        labeled, unlabeled = _listed(pool, len(train), data.model_copy(update=found))
        if data.blank_masks == "unlabeled":
            _set_aside(blank if found else blank - labeled, splits, inventory, data)
        elif unlabeled and unlabeled <= blank:
            _set_aside(unlabeled, splits, inventory, data)
            inventory.taken |= dict.fromkeys(found.values(), "list of labelled or unlabelled")
            return
        else:
            _ask(blank if found else blank - labeled, splits, inventory, data)
    if found:  # not followed unasked, since they fix the labelled subset of every replicate
        inventory.add(
            "A list with the data says which images are labelled, but it is not used unless a "
            f"setting names it. To follow it: {to_paste(found)}"
        )


def _blank(split: Sequence[Slice], data: Data) -> set[int]:
    """Positions of blank masks. A blank slice counts only if its whole volume is blank."""

    def is_blank(sample: Sample, mask: Summary | None) -> bool:
        stated = data.maskless == "background" and sample.mask == sample.image
        kinds = {0} if sample.shapes else _BLANK_VALUES
        return bool(mask and len(mask.values) == 1 and mask.values[0] in kinds and not stated)

    marked = {sample.volume for sample, _, mask in split if not is_blank(sample, mask)} - {""}
    return {
        n for n, (s, _, mask) in enumerate(split) if is_blank(s, mask) and s.volume not in marked
    }


def _set_aside(blank: set[int], splits: Splits, inventory: Inventory, data: Data) -> None:
    fillers = [splits["train"][position] for position in sorted(blank)]
    if not fillers:
        return
    inventory.set_aside(splits["train"], {one.sample for one in fillers}, _FILLER)
    bare = [Slice(replace(s, mask=None, shapes=""), image, None) for s, image, _ in fillers]
    splits["unlabeled"] = bare + splits["unlabeled"]
    inventory.add(
        f"{len(fillers)} training mask(s) are blank, such as that of {fillers[0].sample.id}. They "
        "are read as fillers, so their images have no masks (data.blank_masks)."
    )
    # A half-annotated export has its empty entries in every split.
    for split in (splits["val"], splits["test"]) if fillers[0].sample.shapes else ():
        empty = {split[position].sample for position in _blank(split, data)}
        inventory.set_aside(split, empty, Reason("it is not annotated, so it cannot be scored"))


def _ask(blank: set[int], splits: Splits, inventory: Inventory, data: Data) -> None:
    """Mask files that are blank about as often in validation are the data's nature."""
    train, val = splits["train"], splits["val"]
    share, in_val = len(blank) / len(train), len(_blank(val, data)) / max(1, len(val))
    doubtful = share > 0.25 if train[0].sample.shapes else share >= 0.1 and in_val <= share / 2
    if doubtful and len(blank) > 1:
        example = train[min(blank)].sample.id
        evidence = f"{len(blank)} of {len(train)} training masks are blank, such as {example}'s."
        reading = ("their images are not labelled yet", {"blank_masks": "unlabeled"})
        inventory.add(Question("blank_masks", evidence, "they show no object", [reading]))


def _listed(pool: Sequence[Sample], with_masks: int, data: Data) -> tuple[set[int], set[int]]:
    """The positions in the training split that the lists call labelled, and unlabelled."""
    labeled_list, unlabeled_list = subset_lists(data, replicate=0)
    labeled = set(select(labeled_list, pool, "data.labeled_list") if labeled_list else ())
    rest = set(range(with_masks)) - labeled
    if unlabeled_list:
        return labeled, rest.intersection(select(unlabeled_list, pool, "data.unlabeled_list"))
    return labeled, rest if labeled_list else set()


def _lists_with(pool: Sequence[Sample], inventory: Inventory) -> dict[str, str]:
    """The settings for the lists of labelled and unlabelled images that lie with the data."""
    used = {sample.mask for sample in pool} | inventory.taken.keys()
    files = [f for tree in inventory.trees for f in tree.of_type(LIST_TYPES) if f.path not in used]
    labeled = [f.path for f in files if {"labeled", "labelled"}.intersection(words(f.stem))]
    unlabeled = [f.path for f in files if meaning(f.stem).split == "unlabeled"]
    inventory.leave([*labeled, *unlabeled], _NOT_SET)
    found = {}
    for path in labeled[:_MOST_TRIED]:
        if count_named(path, pool, "data.labeled_list"):
            folder, name = os.path.split(path)
            found["labeled_list"] = path
            unlabeled = [os.path.join(folder, name.replace("label", "unlabel"))]
            break
    if unlabeled and count_named(unlabeled[0], pool, "data.unlabeled_list"):
        found["unlabeled_list"] = unlabeled[0]
    return found
