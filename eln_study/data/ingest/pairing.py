"""Which mask belongs to which image, told by their names."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.ingest.files import (
    IMAGE_TYPES,
    PICTURE_TYPES,
    File,
    Role,
    is_not_classes,
    role_of,
    words,
)
from eln_study.data.ingest.inventory import NO_IMAGE, OTHER_CASE, Inventory, Reason
from eln_study.data.ingest.splits.by_name import scene

_PIECE = re.compile(r"[0-9]+|[^\W\d_]+|[\W_]")
_MOST_PIECES = 8
_VOTERS = 64
SECOND_MASK = Reason(
    "a further mask of an image that has one; merge the two", "mask", lost_label=True
)


class _Affixes(NamedTuple):
    prefix: str = ""
    suffix: str = ""

    def removed(self, stem: str) -> str:
        return stem.removeprefix(self.prefix).removesuffix(self.suffix)


class Pairs(NamedTuple):
    samples: list[Sample]
    """One for each image."""
    left: dict[str, Reason]
    guess: str = ""
    twins: tuple[str, ...] = ()
    """Files whose names differ only in their type."""

    @property
    def paired(self) -> int:
        return sum(sample.mask is not None for sample in self.samples)

    def entered(self, inventory: Inventory) -> list[Sample]:
        inventory.left |= self.left
        inventory.twins += self.twins
        if self.guess:
            inventory.add(self.guess)
        return self.samples


def pair(images: Sequence[File], masks: Sequence[File], data: Data) -> Pairs:
    """By equal names, or else by names that are equal apart from what most of them share."""
    left: dict[str, Reason] = {}
    twins: list[str] = []
    images = _one_of_a_name(_with_stated_affixes(images, "image", data, left), left, twins)
    masks = _one_of_a_name(_with_stated_affixes(masks, "mask", data, left), left, twins)
    found, guess = _match(images, masks), ""
    if 2 * len(found) <= min(len(images), len(masks)):
        for other, other_guess in _looser_matches(images, masks):
            if len(other) > max(len(found), min(len(images), len(masks)) / 2):
                found, guess = other, other_guess
    if any(image.type in PICTURE_TYPES for image in images):
        stray = {i.path for i in images if i.type == ".npy" and i.path not in found}
        left |= dict.fromkeys(stray, Reason("an array without a mask, among pictures"))
        images = [image for image in images if image.path not in stray]
    samples = [Sample(image.name, image.path, found.get(image.path)) for image in images]
    used = set(found.values())
    folded = {sample.id.casefold() for sample in samples if sample.mask is None}
    paired = {file.name for file in (*images, *masks) if file.path in found or file.path in used}
    for mask in (mask for mask in masks if mask.path not in used):
        if mask.name.casefold() in folded:
            left[mask.path] = OTHER_CASE
        else:
            left[mask.path] = SECOND_MASK if extends(mask.name, paired) else NO_IMAGE
    return Pairs(samples, left, guess, tuple(twins))


def extends(name: str, names: set[str]) -> bool:
    """True if `name` is one of `names` with something appended, as `a_mask_2` is to `a`."""
    return any(name[: mark.start()] in names for mark in re.finditer(r"[-_. ]", name))


def _with_stated_affixes(
    files: Sequence[File], role: Role, data: Data, left: dict[str, Reason]
) -> list[File]:
    affixes = _Affixes(getattr(data, f"{role}_prefix"), getattr(data, f"{role}_suffix"))
    kept = []
    for file in files:
        if not file.stem.endswith(affixes.suffix):
            why = f"its name does not end in '{affixes.suffix}' (data.{role}_suffix)"
        elif not file.stem.startswith(affixes.prefix):
            why = f"its name does not begin with '{affixes.prefix}' (data.{role}_prefix)"
        else:
            kept.append(file._replace(stem=affixes.removed(file.stem)))
            continue
        left[file.path] = Reason(why, role)
    return kept


def _one_of_a_name(files: list[File], left: dict[str, Reason], twins: list[str]) -> list[File]:
    """One file for each name, sorted. A picture is preferred to a `.npy` copy of it."""
    first: dict[str, File] = {}
    for file in sorted(files, key=lambda file: (file.name, file.type == ".npy")):
        if (kept := first.setdefault(file.name, file)) is file:
            continue
        if file.type == ".npy" != kept.type:
            left[file.path] = Reason("an array beside a picture of its name, which is taken")
        else:
            twins.append(f"both '{file.name}': {kept.path} and {file.path}")
    return list(first.values())


def _match(images: Sequence[File], masks: Sequence[File]) -> dict[str, str]:
    """From image to mask. A name that two files of one side share pairs neither."""
    ours, theirs = _unique(images), _unique(masks)
    return {path: theirs[name] for name, path in ours.items() if name in theirs}


def _unique(files: Sequence[File]) -> dict[str, str]:
    counts = Counter(file.name for file in files)
    return {file.name: file.path for file in files if file.name and counts[file.name] == 1}


def _looser_matches(
    images: Sequence[File], masks: Sequence[File]
) -> Iterator[tuple[dict[str, str], str]]:
    if not images or not masks:
        return
    ours, theirs = _voted_affixes(images, masks)
    stated = {
        f"data.{role}_{end}": text
        for role, affixes in (("image", ours), ("mask", theirs))
        for end, text in affixes._asdict().items()
        if text
    }
    guess = " and ".join(f"{setting}={text}" for setting, text in stated.items())
    guess = guess and f"Images and masks are paired as with {guess}."
    images = [file._replace(stem=ours.removed(file.stem)) for file in images]
    masks = [file._replace(stem=theirs.removed(file.stem)) for file in masks]
    yield _match(images, masks), guess
    in_scenes = ([f._replace(folders=scene(f.folders)) for f in side] for side in (images, masks))
    yield _match(*in_scenes), guess
    # With several scenes on both sides, equal names in different ones are chance.
    if min(len({file.folders for file in side}) for side in (images, masks)) == 1:
        pooled = ([file._replace(folders=()) for file in side] for side in (images, masks))
        yield _match(*pooled), guess


def _voted_affixes(images: Sequence[File], masks: Sequence[File]) -> tuple[_Affixes, _Affixes]:
    """The affixes whose removal pairs the most masks. Among equals, those of fewest words."""
    stems = {image.stem for image in images}
    voters = [mask.stem for mask in masks[:: max(1, len(masks) // _VOTERS)]]
    options = {theirs: [theirs.removed(stem) for stem in voters] for theirs in _shared(voters)}
    scored = []
    for ours in _shared([image.stem for image in images[:: max(1, len(images) // _VOTERS)]]):
        cores = {ours.removed(stem) for stem in stems}
        for theirs, wanted in options.items():
            if _plausible(ours, theirs):
                votes = sum(core in cores for core in wanted)
                texts = [text for text in ours + theirs if text]
                size = len(texts), len(words(" ".join(texts))), -len("".join(texts))
                scored.append((-votes, size, ours, theirs))
    return min(scored)[-2:]


def _shared(stems: Sequence[str]) -> list[_Affixes]:
    """The beginnings and endings that most stems have, cut between words."""
    starts: Counter[str] = Counter()
    ends: Counter[str] = Counter()
    for stem in stems:
        pieces = _PIECE.findall(stem)
        counts = range(1, min(_MOST_PIECES, len(pieces)) + 1)
        starts.update("".join(pieces[:count]) for count in counts)
        ends.update("".join(pieces[-count:]) for count in counts)
    usual = [["", *(t for t, n in side.items() if 2 * n > len(stems))] for side in (starts, ends)]
    return [_Affixes(*both) for both in product(*usual)]


def _plausible(ours: _Affixes, theirs: _Affixes) -> bool:
    """False for affixes that would pair `cat_1` with `dog_1`, or `p1_img` with `p2_mask`."""
    for one, other in zip(ours, theirs, strict=True):
        numbers = re.findall("[0-9]+", one), re.findall("[0-9]+", other)
        if one and other and not any(map(role_of, words(f"{one} {other}"))):
            return False
        if all(numbers) and numbers[0] != numbers[1]:
            return False
    return True


_PREVIEW = Reason("by its name a preview or another kind of mask, beside an image's own")
_BY_TYPE = (
    ((".jpg", ".jpeg"), (".png",)),
    (IMAGE_TYPES, (".npy", ".mat")),
    ((".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".jfif"), (".png", ".gif")),
)


def pair_beside(files: Sequence[File], data: Data) -> Pairs:
    """Of the usual ways to tell the masks, the first that pairs the most."""
    ways = [_without_companions(files, masks, data) for masks in _ways(files, data)]
    return max(ways, key=lambda pairs: (pairs.paired, -len(pairs.twins)))


def _ways(files: Sequence[File], data: Data) -> list[list[File]]:
    """The masks, for each way to tell them."""
    if data.mask_suffix and data.image_suffix.endswith(data.mask_suffix):
        return [[file for file in files if not file.stem.endswith(data.image_suffix)]]
    if data.mask_suffix or data.mask_prefix:
        return [[file for file in files if _has_affixes(file, data.mask_prefix, data.mask_suffix)]]
    if data.image_suffix or data.image_prefix:
        return [[f for f in files if not _has_affixes(f, data.image_prefix, data.image_suffix)]]
    types = {file.type for file in files}
    ways = [
        [file for file in files if file.type in masks]
        for images, masks in _BY_TYPE
        if types.intersection(masks) and types.difference(masks).intersection(images)
    ]
    first_word = [f for f in files if [role_of(word) for word in words(f.stem)[:1]] == ["mask"]]
    return [*ways, list(filter(_ends_as_mask, files)), first_word]


def _has_affixes(file: File, prefix: str, suffix: str) -> bool:
    return file.stem.startswith(prefix) and file.stem.endswith(suffix)


def _ends_as_mask(file: File) -> bool:
    last = [word for word in words(file.stem)[-3:] if not word.isdigit()][-1:]
    return [role_of(word) for word in last] == ["mask"]


def _without_companions(files: Sequence[File], masks: list[File], data: Data) -> Pairs:
    """A second mask or a preview must not pass as an image that lacks its mask."""
    mask_paths, mask_names = {mask.path for mask in masks}, {mask.name for mask in masks}
    others = [file for file in files if file.path not in mask_paths and file.type in IMAGE_TYPES]
    # Too many of them would hide what the images' names share.
    plain = [f for f in others if not (extends(f.name, mask_names) and _is_preview(f))]
    pairs = pair(plain, masks, data)
    labeled = [sample for sample in pairs.samples if sample.mask]
    paired = {path for sample in labeled for path in (sample.image, sample.mask)}
    names = {file.name for file in files if file.path in paired} | {s.id for s in labeled}
    mask_types = {mask.type for mask in masks if mask.path in paired}
    left = dict.fromkeys({file.path for file in others} - {file.path for file in plain}, _PREVIEW)
    for file in (file for file in plain if file.path not in paired and extends(file.name, names)):
        unexplained = file.path not in pairs.left and file.type in mask_types
        if _is_preview(file):
            left[file.path] = _PREVIEW
        elif _ends_as_mask(file) or (unexplained and _has_tag(file, names)):
            left[file.path] = SECOND_MASK
    samples = [sample for sample in pairs.samples if sample.image not in left]
    return pairs._replace(samples=samples, left=pairs.left | left)


def _is_preview(file: File) -> bool:
    return is_not_classes(" ".join(words(file.stem)[-1:]))


def _has_tag(file: File, names: set[str]) -> bool:
    """`a_2ndHO` is a mask of `a`, while `a_2` may be the next photograph."""
    tag = re.split(r"[-_. ]", file.name)[-1]
    return file.name[: -len(tag) - 1] in names and not tag.isdigit()
