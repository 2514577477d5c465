"""Images and masks that lie in the same folders, told apart by their names or types."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from eln_study.config.data_settings import Data
from eln_study.data.ingest.finding.inventory import Reason
from eln_study.data.ingest.finding.pairing import SECOND_MASK, Pairs, extends, pair
from eln_study.data.ingest.finding.tree import IMAGE_TYPES, File
from eln_study.data.ingest.finding.words import is_not_classes, role_of, words

_PREVIEW = Reason("by its name a preview or another kind of mask, beside an image's own")
_BY_TYPE = (
    ((".jpg", ".jpeg"), (".png",)),
    (IMAGE_TYPES, (".npy", ".mat")),
    ((".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".jfif"), (".png", ".gif")),
)


def pair_beside(files: Sequence[File], data: Data) -> Pairs:
    """Of the usual ways to tell the masks, the first that pairs the most."""
    ways = [_without_companions(files, is_mask, data) for is_mask in _ways(files, data)]
    return max(ways, key=lambda pairs: (pairs.paired, -len(pairs.twins)))


def _ways(files: Sequence[File], data: Data) -> list[Callable[[File], bool]]:
    if data.mask_suffix or data.mask_prefix:
        if data.image_suffix.endswith(data.mask_suffix) and data.mask_suffix:
            return [lambda file: not file.stem.endswith(data.image_suffix)]
        return [lambda f: f.stem.endswith(data.mask_suffix) and f.stem.startswith(data.mask_prefix)]
    if data.image_suffix or data.image_prefix:
        ends = data.image_prefix, data.image_suffix
        return [lambda file: not (file.stem.startswith(ends[0]) and file.stem.endswith(ends[1]))]
    types = {file.type for file in files}
    ways: list[Callable[[File], bool]] = [
        _of_type(masks)
        for images, masks in _BY_TYPE
        if types.intersection(masks) and types.difference(masks).intersection(images)
    ]
    return [*ways, _ends_as_mask, _begins_as_mask]


def _of_type(types: Sequence[str]) -> Callable[[File], bool]:
    return lambda file: file.type in types


def _ends_as_mask(file: File) -> bool:
    last = [word for word in words(file.stem)[-3:] if not word.isdigit()][-1:]
    return [role_of(word) for word in last] == ["mask"]


def _begins_as_mask(file: File) -> bool:
    return [role_of(word) for word in words(file.stem)[:1]] == ["mask"]


def _without_companions(
    files: Sequence[File], is_mask: Callable[[File], bool], data: Data
) -> Pairs:
    """A second mask or a preview must not pass as an image that lacks its mask."""
    masks = [file for file in files if is_mask(file)]
    others = [file for file in files if not is_mask(file) and file.type in IMAGE_TYPES]
    mask_names = {mask.name for mask in masks}
    # Too many of them would hide what the images' names share.
    plain = [f for f in others if not (extends(f.name, mask_names) and _is_preview(f))]
    pairs = pair(plain, masks, data)
    paired = {
        path for sample in pairs.samples if sample.mask for path in (sample.image, sample.mask)
    }
    names = {file.name for file in files if file.path in paired}
    names |= {sample.id for sample in pairs.samples if sample.mask}
    mask_types = {mask.type for mask in masks if mask.path in paired}
    left = dict.fromkeys({file.path for file in others} - {file.path for file in plain}, _PREVIEW)
    for file in (file for file in plain if file.path not in paired and extends(file.name, names)):
        if _is_preview(file):
            left[file.path] = _PREVIEW
        elif _ends_as_mask(file) or (file.type in mask_types and _has_tag(file, names)):
            left[file.path] = SECOND_MASK
    samples = [sample for sample in pairs.samples if sample.image not in left]
    return pairs._replace(samples=samples, left=pairs.left | left)


def _is_preview(file: File) -> bool:
    return is_not_classes(" ".join(words(file.stem)[-1:]))


def _has_tag(file: File, names: set[str]) -> bool:
    """`a_2ndHO` is a mask of `a`, while `a_2` may be the next photograph."""
    tag = re.split(r"[-_. ]", file.name)[-1]
    return file.name[: -len(tag) - 1] in names and not tag.isdigit()
