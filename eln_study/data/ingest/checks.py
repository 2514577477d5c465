"""Checks of the files: each image has its mask, both can be read, and they fit each other."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Decoding, Sample
from eln_study.data.decode import DecodeError, open_image
from eln_study.data.decode.images import rgb
from eln_study.data.ingest.files import Split, meaning, stem_and_type
from eln_study.data.ingest.inventory import NO_IMAGE, OTHER_CASE, TITLES, Inventory, Reason
from eln_study.data.ingest.pairing import SECOND_MASK
from eln_study.data.ingest.questions import PLACE, readings, to_paste
from eln_study.data.ingest.scan import ScannedFile, Slice
from eln_study.data.ingest.splits.by_list import LISTED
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


_SCALED = "The 16-bit images use only {} bits, so they are scaled from 0 to {} (data.intensity)."


def check_files(scanned: Sequence[ScannedFile]) -> None:
    broken = {}
    for sample, images, masks in scanned:
        if images[0].error:
            broken[sample.image] = images[0].error
        elif masks and masks[0].error:
            broken[_mask_name(sample)] = masks[0].error
    if broken:
        lines = [f"{path}: {error}" for path, error in sorted(broken.items())]
        message = f"{len(lines)} file(s) cannot be used.{listed(lines)}{_sound_folder(scanned)}"
        raise InputError(message, *PLACE)
    if unequal := [fault for one in scanned if one.masks and (fault := _misfit(one))]:
        raise InputError(
            f"{len(unequal)} mask(s) differ in size from their images. Export them again at the "
            f"image's size, or leave them out with data.train_list.{listed(unequal)}",
            *PLACE,
        )
    if flipped := [
        f"{sample.mask} is {masks[0].axes}, its image {images[0].axes}"
        for sample, images, masks in scanned
        if masks and "" not in (images[0].axes, masks[0].axes) and images[0].axes != masks[0].axes
    ]:
        raise InputError(
            f"{len(flipped)} mask(s) are stored in another orientation than their images. Resample "
            f"each onto its image's grid.{listed(flipped)}",
            *PLACE,
        )


def _sound_folder(scanned: Sequence[ScannedFile]) -> str:
    """Offers `data.masks_from` if one folder holds all the usable masks, and no others."""
    folders = [(Path(s.mask).parent.name, masks[0].error) for s, _, masks in scanned if s.mask]
    sound = {name for name, error in folders if not error}
    broken = {name for name, error in folders if error}
    if len(sound) != 1 or not broken or sound & broken or meaning(min(sound)).split:
        return ""
    return f"\nIf only '{min(sound)}' holds masks: {to_paste({'masks_from': min(sound)})}"


def _mask_name(sample: Sample) -> str:
    return f"{sample.mask} (for {sample.id})" if sample.shapes else str(sample.mask)


def _misfit(scanned: ScannedFile) -> str:
    sample, images, masks = scanned
    name = _mask_name(sample)
    if len(images) != len(masks):
        bands = " (if its pages are bands, set data.bands)" if len(masks) == 1 else ""
        return f"{name} has {len(masks)} page(s) or slice(s), its image {len(images)}{bands}"
    image, mask = images[0].shape, masks[0].shape
    if image == mask:
        return ""
    hint = " (turned; check the EXIF rotation)" if image == mask[::-1] else ""
    if hint and images[0].turn != masks[0].turn:
        hint = " (turned by EXIF; if the mask was drawn on the stored pixels, set data.exif=false)"
    return f"{name} is {mask[1]}x{mask[0]}, its image {image[1]}x{image[0]}{hint}"


def slices(scanned: ScannedFile) -> list[Slice]:
    """A volume's slices are counted from 1, as in SSL4MIS's lists."""
    sample, images, masks = scanned
    if len(images) == 1:
        return [Slice(sample, images[0], masks[0] if masks else None)]
    return [
        Slice(
            replace(sample, id=slice_name(sample.id, page), page=page, volume=sample.id),
            image,
            masks[page] if masks else None,
        )
        for page, image in enumerate(images)
    ]


def slice_name(volume: str, page: int) -> str:
    return f"{volume}_slice_{page + 1}"


def with_depth(decoding: Decoding, scanned: Sequence[ScannedFile]) -> tuple[Decoding, list[str]]:
    """Scale from the depth in use, where a camera stored 10 to 14 bits in 16-bit files."""
    images = [one.images[0] for one in scanned]
    peak = max((facts.peak for facts in images if facts.peak is not None), default=0xFFFF)
    if decoding.intensity or peak >= 2**14 or any(facts.volume for facts in images):
        return decoding, []
    bits = max(8, peak.bit_length())
    return replace(decoding, intensity=(0, 2**bits - 1)), [_SCALED.format(bits, 2**bits - 1)]


_FIGURE = Reason("one picture in two file types, not an image and its mask")
_MOST_COMPARED = 8
_THUMBNAIL = (32, 32)


def drop_figures(scanned: list[ScannedFile], inventory: Inventory) -> list[ScannedFile]:
    """Leave out the pairs whose mask is the image again, and name other pairs at the top."""
    beside = [one for one in scanned if _differ_only_in_type(one.sample)]
    suspects = [one.sample for one in beside if one.masks[0].error or len(one.masks[0].values) > 2]
    suspects.sort(key=_mask_bytes, reverse=True)
    figures = set(filter(_is_one_picture, suspects[:_MOST_COMPARED]))
    if 2 * len(figures) >= len(scanned):
        return scanned
    inventory.drop(figures, _FIGURE)
    for samples in inventory.splits.values():
        samples[:] = [sample for sample in samples if sample not in figures]
    _notice_top([one.sample for one in beside if one.sample not in figures], inventory)
    return [one for one in scanned if one.sample not in figures]


def _differ_only_in_type(sample: Sample) -> bool:
    if not sample.mask or sample.shapes or sample.mask == sample.image:
        return False
    return os.path.splitext(sample.image)[0] == os.path.splitext(sample.mask)[0]


def _mask_bytes(sample: Sample) -> int:
    path = str(sample.mask)
    return os.path.getsize(path) if os.path.isfile(path) else 0


def _is_one_picture(sample: Sample) -> bool:
    try:
        stacks = [open_image(str(path)).slices for path in (sample.image, sample.mask)]
    except DecodeError:
        return False
    pictures = [Image.fromarray(rgb(stack[0])) for stack in stacks]
    image, mask = (np.asarray(p.convert("L").resize(_THUMBNAIL), float) for p in pictures)
    return bool(np.abs(image - mask).mean() < mask.std() / 8)


def _notice_top(beside: Sequence[Sample], inventory: Inventory) -> None:
    top = [s for s in beside if os.path.dirname(s.image) == str(inventory.trees[0].base)]
    if top and 5 * len(top) <= len(beside):
        inventory.notice(
            f"{len(top)} image(s) with a mask are in the top folder, and all others in "
            f"sub-folders. If {top[0].image} is a figure and no sample, move it away."
        )
