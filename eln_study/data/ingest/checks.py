"""Checks of the files: each image has its mask, both can be read, and they fit each other."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.decode import DecodeError, open_image
from eln_study.data.decode.summary import of_images
from eln_study.data.ingest.files import Split, group_by, meaning, stem_and_type
from eln_study.data.ingest.inventory import NO_IMAGE, OTHER_CASE, TITLES, Inventory, Reason
from eln_study.data.ingest.pairing import SECOND_MASK, extends
from eln_study.data.ingest.questions import Findings, Question, readings, some
from eln_study.data.ingest.scan import ScannedFile, Slice, Splits
from eln_study.data.ingest.splits.by_list import LISTED
from eln_study.errors import DataError, listed

_MOST_CHANNELS = 16
_MOST_COMPARED = 8
_OUTLINES = {
    "coco": "are in no COCO file",
    "yolo": "have no YOLO label file",
    "labelme": "have no labelme JSON file",
}


def check_complete(inventory: Inventory, data: Data) -> None:
    splits = inventory.splits
    if inventory.twins:
        raise DataError(
            "files have one name, and differ only in their type. Remove one of each, or choose "
            f"with globs in data.images and data.masks.{listed(inventory.twins)}"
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
            raise DataError(message)
        if bare := [sample for sample in splits[split] if sample.mask is None]:
            raise DataError(_no_mask(bare, split, inventory))
    if not {"training list", "list of splits"}.intersection(inventory.taken.values()):
        _check_folders([*splits["train"], *splits.get("unlabeled", [])], inventory)


def _left_out(inventory: Inventory) -> str:
    used = {path for sample in inventory.samples for path in (sample.image, sample.mask)}
    left = [p for p, reason in inventory.left.items() if p not in used and not reason.expected]
    by_reason = group_by(left, lambda path: inventory.left[path].why)
    lines = [f"{paths[0]}: {why}" for why, paths in by_reason.items()]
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
    cause = _several_channels(bare, inventory.splits[split], orphans)
    if not cause and orphans and len(bare) == len(inventory.splits[split]):
        cause = _many_each(bare, orphans)
    if cause:
        return cause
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
    """Say so where files come in sets: one for each class, object, annotator or size."""
    images = [sample.image for sample in bare]
    for role, paths, others in (("mask", orphans, images), ("image", images, orphans)):
        names = Counter(os.path.basename(path) for path in paths)
        if max(names.values()) > 1 and len(names) <= len(others):
            beside = os.path.commonpath([os.path.dirname(path) for path in others])
            choices = [
                (os.path.basename(folder), {"images": beside, "masks": beside, f"{role}s": folder})
                for folder in sorted({os.path.dirname(path) for path in paths})[:4]
            ]
            merge = "If each holds one class, merge them into one mask of class ids. "
            return (
                f"each {role} is in several folders. {merge * (role == 'mask')}If they are "
                f"editions of the data, choose one:{readings(*choices)}"
            )
    if len(orphans) >= 1.5 * len(bare):
        return (
            f"{len(bare)} image(s) have no mask of their name, among {len(orphans)} masks. If "
            "there is one for each class or object, merge them into one mask of class ids for each "
            f"image. To choose one kind, set data.mask_suffix.{listed(orphans, 4)}"
        )
    return ""


def _check_folders(train: list[Sample], inventory: Inventory) -> None:
    folders = {name for sample in train for name in sample.id.split("/")[:-1]}
    scored = sorted(name for name in folders if meaning(name).split in ("val", "test"))
    if scored:
        evidence = (
            f"The folder '{scored[0]}' would be trained on. If it is a validation or test folder, "
            "move it out of the training images, or list those in data.train_list."
        )
        inventory.add(Question("split_folder", evidence, "it is for training"))


def check_files(scanned: Sequence[ScannedFile]) -> None:
    broken = {}
    for sample, images, masks in scanned:
        if images[0].error:
            broken[sample.image] = images[0].error
        elif masks and masks[0].error:
            broken[_mask_name(sample)] = masks[0].error
    if broken:
        lines = [f"{path}: {error}" for path, error in sorted(broken.items())]
        raise DataError(f"{len(lines)} file(s) cannot be used.{listed(lines)}")
    if unequal := [fault for one in scanned if one.masks and (fault := _misfit(one))]:
        raise DataError(
            f"{len(unequal)} mask(s) differ in size from their images. Export them again at the "
            f"image's size, or leave them out with data.train_list.{listed(unequal)}"
        )
    if flipped := [
        f"{sample.mask} is {masks[0].axes}, its image {images[0].axes}"
        for sample, images, masks in scanned
        if masks and "" not in (images[0].axes, masks[0].axes) and images[0].axes != masks[0].axes
    ]:
        raise DataError(
            f"{len(flipped)} mask(s) are stored in another orientation than their images. Resample "
            f"each onto its image's grid.{listed(flipped)}"
        )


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
    cut = []
    for page, image in enumerate(images):
        own = replace(sample, id=slice_name(sample.id, page), page=page, volume=sample.id)
        cut.append(Slice(own, image, masks[page] if masks else None))
    return cut


def slice_name(volume: str, page: int) -> str:
    return f"{volume}_slice_{page + 1}"


def drop_figures(scanned: list[ScannedFile], inventory: Inventory) -> list[ScannedFile]:
    """A README's figure, saved as x.jpg and x.png, looks like an image beside its mask."""
    suspects = []
    for one in (one for one in scanned if one.masks and not one.sample.shapes):
        image, mask = map(os.path.splitext, (one.sample.image, str(one.sample.mask)))
        if image[0] == mask[0] and image != mask and len(one.masks[0].values) not in (1, 2):
            suspects.append(one)
    suspects.sort(key=lambda one: one.sample.id.count("/"))  # figures lie near the top
    figures = {one.sample for one in suspects[:_MOST_COMPARED] if _is_one_picture(one)}
    if 2 * len(figures) >= len(scanned):
        return scanned
    inventory.drop(figures, Reason("one picture in two file types, not an image and its mask"))
    for samples in inventory.splits.values():
        samples[:] = [sample for sample in samples if sample not in figures]
    return [one for one in scanned if one.sample not in figures]


def _is_one_picture(one: ScannedFile) -> bool:
    try:
        other = of_images(open_image(str(one.sample.mask)))[0]
    except DecodeError:
        return False
    image, mask = (np.array([*bytes.fromhex(s.thumbnail)]) for s in (one.images[0], other))
    return len(image) == len(mask) and bool(np.abs(image - mask).mean() < mask.std() / 8)


def check_editions(splits: Splits) -> Findings:
    """Asks where two folders hold mostly the same images under the same names."""
    train = [one for one in splits["train"] if "/" in one.sample.id]
    folders = defaultdict(set)
    for sample, image, _ in train:
        folders[os.path.basename(sample.id), image.content].add(sample.id.partition("/")[0])
    twice = [sorted(own) for own in folders.values() if len(own) > 1]
    if 2 * len(twice) <= len(folders):
        return []
    images = {sample.id.partition("/")[0]: sample.image for sample, _, _ in train}
    roots = {name: images[name].rpartition(f"/{name}/")[0] + f"/{name}" for name in twice[0]}
    others = [(f"only '{name}' is meant", {"root": root}) for name, root in roots.items()]
    evidence = f"The folders {some(twice[0], 4)} hold the same {len(twice)} images. Keep one."
    return [Question("editions", evidence, "all are meant", others)]


def drop_stray_masks(splits: Splits, inventory: Inventory) -> None:
    """A mask without an image of its name must not pass as an image without a mask."""
    labeled = [
        one.image.few_colors for one in splits["train"] if one.sample.mask != one.sample.image
    ]
    if 2 * sum(labeled) >= len(labeled):
        return
    names = {one.sample.id for split in splits.values() for one in split}
    for split in splits.values():
        bare = [one for one in split if one.sample.mask in (None, one.sample.image)]
        drawn = [s for s, image, _ in bare if image.few_colors and not image.volume]
        beside = {sample for sample in drawn if extends(sample.id, names)}
        inventory.set_aside(split, beside, Reason("by its name and its few colours a mask"))
        rest = [sample.image for sample in drawn if sample not in beside]
        if len(rest) > len(bare) / 10:
            evidence = f"{len(rest)} image(s) look like masks. Move them away.{listed(rest, 3)}"
            inventory.add(Question("masks_as_images", evidence, "they are images"))
