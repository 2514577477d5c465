"""Before any file is opened: every split has images, and every image that needs one a mask."""

from __future__ import annotations

import os
import re
from collections import Counter

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.ingest.finding.inventory import NO_IMAGE, OTHER_CASE, TITLES, Inventory
from eln_study.data.ingest.finding.pairing import SECOND_MASK
from eln_study.data.ingest.finding.split_by_list import LISTED
from eln_study.data.ingest.finding.tree import stem_and_type
from eln_study.data.ingest.finding.words import Split, meaning
from eln_study.data.ingest.wording import PLACE, readings
from eln_study.errors import InputError, listed

_MOST_CHANNELS = 16
_OUTLINES = {
    "coco": "are in no COCO file",
    "yolo": "have no YOLO label file",
    "labelme": "have no labelme JSON file",
}


def check_complete(inventory: Inventory, data: Data) -> None:
    splits = inventory.splits
    if inventory.twins:
        raise InputError(
            "files have one name, and differ only in their type. Remove one of each, or choose "
            f"with globs in data.images and data.masks.{listed(inventory.twins)}",
            *PLACE,
        )
    if (data.maskless == "unlabeled" or data.labeled_list) and any(s.mask for s in splits["train"]):
        bare = [sample for sample in splits["train"] if sample.mask is None]
        splits["unlabeled"] = [*splits.get("unlabeled", []), *bare]
        splits["train"] = [sample for sample in splits["train"] if sample.mask]
    for split in (split for split in LISTED if split in splits):
        if not splits[split]:
            where = getattr(data, f"{split}_images", None) or data.images or data.root
            fix = "Fill it, or correct data.root, the split's folders or its list."
            for key in ("image_suffix", "image_prefix"):
                if any(key in reason.why for reason in inventory.left.values()):
                    fix = f"data.{key} leaves out its images. Correct it, or unset it."
            message = f"the {TITLES[split]} split of {where} is empty. {fix}{_left_out(inventory)}"
            raise InputError(message, *PLACE)
        if bare := [sample for sample in splits[split] if sample.mask is None]:
            raise InputError(_no_mask(bare, split, inventory), *PLACE)
    if not {"training list", "list of splits"}.intersection(inventory.taken.values()):
        _check_folders(splits["train"], inventory)


def _left_out(inventory: Inventory) -> str:
    used = {path for sample in inventory.samples for path in (sample.image, sample.mask)}
    first: dict[str, str] = {}
    for path, reason in inventory.left.items():
        if path not in used and not reason.expected:
            first.setdefault(reason.why, path)
    lines = [f"{path}: {why}" for why, path in first.items()]
    return f"\nFiles were left out:{listed(lines, 4)}" if lines else ""


def _no_mask(bare: list[Sample], split: Split, inventory: Inventory) -> str:
    count, images = f"{len(bare)} {TITLES[split]} image(s)", [sample.image for sample in bare]
    choices = [("they show no object", {"maskless": "background"})]
    if split == "train":
        choices.insert(0, ("they are unlabelled", {"maskless": "unlabeled"}))
    if inventory.layout in _OUTLINES:
        return (
            f"{count} {_OUTLINES[inventory.layout]}, so it is unclear what they show:"
            f"{listed(images)}\nLabel them, or choose a reading:{readings(*choices)}"
        )
    used = {sample.mask for sample in inventory.samples}
    spare = (NO_IMAGE, OTHER_CASE, SECOND_MASK)
    orphans = [p for p, reason in inventory.left.items() if reason in spare and p not in used]
    if cause := _several_channels(bare, inventory.splits[split], orphans):
        return cause
    if (
        orphans
        and len(bare) == len(inventory.splits[split])
        and (cause := _many_each(bare, orphans))
    ):
        return cause + listed(orphans, 4)
    if orphans:
        return (
            f"{count} have no mask, and {len(orphans)} mask(s) no image. Names must match, also in "
            "letter case, apart from data.image_suffix, data.mask_suffix, data.image_prefix and "
            f"data.mask_prefix.{listed(images, 3)}{listed(orphans, 3)}"
        )
    fix = "Add the masks, or set data.mask_suffix if their names end differently."
    if len(bare) < len(inventory.splits[split]):
        fix += f" Or choose a reading:{readings(*choices)}\nThe images:"
    return f"{count} have no mask. {fix}{listed(images)}{_left_out(inventory)}"


def _several_channels(bare: list[Sample], split: list[Sample], orphans: list[str]) -> str:
    """Say so where each case has a file for each channel, as in nnU-Net and BraTS."""
    mask_endings = {}
    for path in (*orphans, *(sample.mask for sample in split if sample.mask)):
        case, ending = _case_and_ending(path)
        if meaning(ending).role != "mask":
            case, ending = case + ending, ""
        mask_endings[case] = ending
    named = [_case_and_ending(sample.image) for sample in split]
    channels = Counter(ending for case, ending in named if case in mask_endings)
    explained = any(_case_and_ending(sample.image)[0] in mask_endings for sample in bare)
    usual = sorted(end for end, count in channels.items() if end and 2 * count > len(mask_endings))
    if not 2 <= len(usual) <= _MOST_CHANNELS or not explained:
        return ""
    mask_suffix = Counter(mask_endings.values()).most_common(1)[0][0]
    for_masks = {"mask_suffix": mask_suffix} if mask_suffix else {}
    choices = [(ending, {"image_suffix": ending} | for_masks) for ending in usual]
    return (
        f"each mask has {len(usual)} image files, one for each channel, and these are not joined. "
        "To use up to three, save them as the bands of one file (in NIfTI, its fourth axis), and "
        f"set data.bands. Or choose one channel:{readings(*choices)}"
    )


def _case_and_ending(path: str) -> tuple[str, str]:
    """`case_7_0001.nii.gz` gives `case_7` and `_0001`."""
    stem = stem_and_type(os.path.basename(path))[0]
    case = re.sub(r"[-_.][^-_.]+$", "", stem)
    return case, stem.removeprefix(case)


def _many_each(bare: list[Sample], orphans: list[str]) -> str:
    """Say so where the masks come in sets: one for each class, object or annotator."""
    names = Counter(os.path.basename(path) for path in orphans)
    if max(names.values()) > 1 and len(names) <= len(bare):
        folders = sorted({os.path.dirname(path) for path in orphans})
        images = os.path.commonpath([os.path.dirname(sample.image) for sample in bare])
        choices = [(os.path.basename(f), {"images": images, "masks": f}) for f in folders[:4]]
        return (
            "every image has a mask in several folders. If each folder holds one class, merge them "
            "into one mask of class ids for each image. If they are alternatives, "
            f"choose:{readings(*choices)}\nThe masks:"
        )
    if len(orphans) >= 1.5 * len(bare):
        return (
            f"{len(bare)} image(s) have no mask of their name, among {len(orphans)} masks. If "
            "there is one for each class or object, merge them into one mask of class ids for each "
            "image. To choose one kind, set data.mask_suffix."
        )
    return ""


def _check_folders(train: list[Sample], inventory: Inventory) -> None:
    folders = {name: sample for sample in train for name in sample.id.split("/")[:-1]}
    scored = {n: s for n, s in folders.items() if meaning(n).split in ("val", "test")}
    if sure := [sample.image for name, sample in scored.items() if meaning(name).pure]:
        raise InputError(
            "images in a validation or test folder would be trained on. Move that folder out of "
            f"the training images, or list those in data.train_list.{listed(sure, 3)}",
            *PLACE,
        )
    if scored:
        inventory.notice(
            f"The folder '{min(scored)}' is trained on. If it is a split of its own, set "
            "data.images to the training images, and data.val_images."
        )
