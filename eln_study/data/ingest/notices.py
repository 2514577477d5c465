"""Data that can be read, but perhaps not as it was meant: its classes, and its decoding."""

from __future__ import annotations

import contextlib
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.config.text import read_text
from eln_study.data.catalog import Coding, Decoding
from eln_study.data.decode.summary import Summary
from eln_study.data.ingest.files import Split, meaning
from eln_study.data.ingest.inventory import TITLES, Inventory
from eln_study.data.ingest.questions import readings, some, to_paste
from eln_study.data.ingest.scan import ScannedFile, Slice, Splits
from eln_study.data.ingest.splits.by_name import scene, shared_start
from eln_study.data.ingest.text_tables import parse_json
from eln_study.errors import InputError

_MOST_NAMES = 20
_NUMBERED = re.compile(r"(?<=[^\W\d_])[-_ #.]*[0-9]+$")
_OVERLAPS = {
    "last": "the shape that comes last in the file wins",
    "smallest": "the smallest shape wins",
    "void": "those pixels are void",
}

Pixels = dict[Split, dict[int, int]]
"""For each split with masks, its pixels by class id."""


def class_notices(
    splits: Splits, pixels: Pixels, coding: Coding, names: Sequence[str], data: Data
) -> list[str]:
    labelled = [seen for split in splits.values() for seen in split if seen.mask]
    return [
        *_painted_over(labelled, pixels, coding, names, data),
        *([] if data.values else _numbered_objects(coding, names)),
        *(_merged_folders(labelled, data) if len(names) == 2 else []),
        *_absent(pixels, names),
        *_all_alike(splits["train"]),
    ]


def _absent(pixels: Pixels, names: Sequence[str]) -> list[str]:
    found = []
    for split, held in pixels.items():
        trained = pixels["train"] if split != "train" else range(len(names))
        if absent := [name for n, name in enumerate(names) if n not in held and n in trained]:
            text = f"No {TITLES[split]} mask holds: {some(absent, _MOST_NAMES)}."
            if split != "train":
                text += " Predicting it there scores 0, and lowers the mean."
            found.append(text)
    return found


def _all_alike(train: Sequence[Slice]) -> list[str]:
    masks = [seen.mask.content for seen in train if seen.mask]
    if len(masks) < 3 or len(set(masks)) > 1:
        return []
    return [
        "Every training mask is the same, as masks of a camera's field of view are. Check that "
        "their folder holds the labels."
    ]


def _painted_over(
    labelled: Sequence[Slice],
    pixels: Pixels,
    coding: Coding,
    names: Sequence[str],
    data: Data,
) -> list[str]:
    """Names the classes that lose the largest share of their pixels to overlapping polygons."""
    overlapping = [
        (sample.id, mask.covered) for sample, _, mask in labelled if mask and mask.covered
    ]
    if not overlapping:
        return []
    lost: dict[int, Counter[int]] = {}
    for _, covered in overlapping:
        for value, top, count in covered:
            # A class that is covered everywhere is in no mask, and so not in `coding.ids`.
            own = coding.ids.get(value, VOID if data.values or data.binary else value)
            if own < len(names) and own != coding.ids[top]:
                lost.setdefault(own, Counter())[coding.ids[top]] += count
    shares = {
        own: by.total() / (by.total() + sum(split.get(own, 0) for split in pixels.values()))
        for own, by in lost.items()
    }
    text = (
        f"{len(overlapping)} mask(s), such as {overlapping[0][0]}, have shapes of different "
        f"classes that overlap; {_OVERLAPS[data.overlap]} (data.overlap)."
    )
    for own in sorted(shares, key=shares.__getitem__, reverse=True)[:3]:
        top = lost[own].most_common(1)[0][0]
        winner = "void" if top == VOID else f"'{names[top]}'"
        text += f" '{names[own]}' loses {shares[own]:.1%} of its pixels, most to {winner}."
    if shares and data.overlap != "smallest":
        text += f" To keep small shapes on top: {to_paste({'overlap': 'smallest'})}"
    return [text]


def _numbered_objects(coding: Coding, names: Sequence[str]) -> list[str]:
    """Labelling tools tell the objects of one class apart as cow-1 and cow-2."""
    kinds = [_NUMBERED.sub("", name) for name in names]
    repeated = {kind for kind, count in Counter(kinds).items() if count > 1}
    repeated = {kind for kind in repeated if kind.lower() not in ("class", "label", "category")}
    alike = [name for name, kind in zip(names, kinds, strict=True) if kind in repeated]
    if len(set(alike)) < 2:
        return []
    merged = [kind if kind in repeated else name for name, kind in zip(names, kinds, strict=True)]
    values = dict(enumerate(merged))
    if not coding.by_color:
        values = {v: "void" if n == VOID else merged[n] for v, n in coding.ids.items()}
    return [
        f"The classes {some(alike, 6)} differ only in a number. If that counts the objects of one "
        f"class, merge them: {to_paste({'values': values})}"
    ]


def _merged_folders(labelled: Sequence[Slice], data: Data) -> list[str]:
    """Masks of one object in masks/crack and masks/dent may be meant as two classes."""
    marked = [
        sample
        for sample, _, mask in labelled
        if mask and len(mask.values) > 1 and not (sample.shapes or sample.volume)
    ]
    folders = _subfolders([str(sample.mask) for sample in marked])
    if not 2 <= len(folders) <= min(_MOST_NAMES, len(marked) / 2):
        return []
    # Folders that the images have too are more often scenes, above all if they are numbered.
    mirrored = folders == _subfolders([sample.image for sample in marked])
    if mirrored and (data.binary or any(re.search("[0-9]", name) for name in folders)):
        return []
    return [
        f"The masks in the folders {some(folders, 6)} are merged into one class. If each folder is "
        "a class, save its masks with an id of its own (1, 2, ...) in place of the object's value."
    ]


def _subfolders(paths: Sequence[str]) -> list[str]:
    """The folders in which the files differ, apart from those that name a split or a role."""
    places = {Path(path).parent.parts for path in paths}
    start = len(shared_start(places))
    names = ([name for name in scene(p[start:]) if not meaning(name).split] for p in places)
    return sorted({"/".join(parts) for parts in names if parts})


DARK = 64
_FEW_LEVELS = 32
_AIR = -900
"""In Hounsfield units, air is below this."""
_CT_WINDOWS = {"soft tissue": [-160, 240], "lung": [-1350, 150], "bone": [-500, 1300]}


def image_notices(
    scanned: Sequence[ScannedFile], decoding: Decoding, inventory: Inventory
) -> list[str]:
    return [
        *_notes(scanned),
        # labelme draws on the image as EXIF turns it.
        *(_turned(scanned) if inventory.layout != "labelme" else []),
        *_slice_axis(scanned),
        *_ct_window(scanned, decoding),
        *_unused_intensity(scanned, decoding),
        *(_lost_levels(scanned, decoding) or _dark(scanned)),
    ]


def _notes(scanned: Sequence[ScannedFile]) -> list[str]:
    noted: dict[str, list[str]] = {}
    for sample, images, masks in scanned:
        for noun, path, facts in (("image", sample.image, images), ("mask", sample.mask, masks)):
            for note in facts[0].notes if facts else ():
                noted.setdefault(f"{noun}(s) {note}", []).append(str(path))
    return [f"{len(paths)} {note}. One is {paths[0]}." for note, paths in noted.items()]


def _turned(scanned: Sequence[ScannedFile]) -> list[str]:
    turned = [
        sample.image
        for sample, images, masks in scanned
        if masks and images[0].turn != masks[0].turn and sample.mask != sample.image
    ]
    if not turned:
        return []
    return [
        f"{len(turned)} image(s), such as {turned[0]}, are turned by their EXIF orientation, "
        "and their masks are not turned with them. Look at the overlays. If the masks were "
        f"drawn on the stored pixels: {to_paste({'exif': 'false'})}"
    ]


def _volumes(scanned: Sequence[ScannedFile]) -> list[Summary]:
    return [one.images[0] for one in scanned if one.images[0].volume]


def _slice_axis(scanned: Sequence[ScannedFile]) -> list[str]:
    """Needs a third of the volumes to agree, since two sides of one can be equal by chance."""
    volumes = _volumes(scanned)
    votes = Counter(facts.better_axis for facts in volumes if facts.better_axis)
    if 3 * max(votes.values(), default=0) <= len(volumes):
        return []
    axis, count = votes.most_common(1)[0]
    sample, images, _ = next(one for one in scanned if one.images[0].better_axis == axis)
    height, width = images[0].shape
    return [
        f"By their voxel spacing or shape, {count} of {len(volumes)} volume(s) have their slices "
        f"along axis {axis}, but are cut along another: {sample.image} gives {len(images)} slices "
        f"of {width}x{height}. To cut along axis {axis}: {to_paste({'slice_axis': axis})}"
    ]


def _ct_window(scanned: Sequence[ScannedFile], decoding: Decoding) -> list[str]:
    volumes = [facts for facts in _volumes(scanned) if facts.levels]
    if decoding.intensity or not volumes:
        return []
    if _described_as_ct(scanned[0].sample.image):
        cause = "dataset.json says that the volumes are CT"
    elif statistics.median(facts.lowest for facts in volumes) < _AIR:
        cause = f"The volumes hold values below {_AIR}, as CT does"
    else:
        return []
    windows = [(what, {"intensity": window}) for what, window in _CT_WINDOWS.items()]
    return [
        f"{cause}. Without a window, one tissue gets another grey in each volume, and soft tissue "
        f"little contrast. Choose a window, in Hounsfield units:{readings(*windows)}"
    ]


def _described_as_ct(image: str) -> bool:
    """True if the dataset.json of nnU-Net or the Medical Decathlon names CT as the only channel."""
    for folder in Path(image).parents[:2]:
        path = folder / "dataset.json"
        with contextlib.suppress(InputError, AttributeError, KeyError):
            content = parse_json(read_text(path), path) if path.is_file() else {}
            channels = content.get("channel_names") or content["modality"]
            return {name.upper() for name in channels.values()} == {"CT"}
    return False


def _unused_intensity(scanned: Sequence[ScannedFile], decoding: Decoding) -> list[str]:
    if not decoding.intensity or any(one.images[0].levels for one in scanned):
        return []
    return ["data.intensity has no effect, because all images have 8 bits already."]


def _lost_levels(scanned: Sequence[ScannedFile], decoding: Decoding) -> list[str]:
    """A notice if scaling leaves most files few grey levels, in one band or in all."""
    files = [one.images[0].levels for one in scanned if one.images[0].levels]
    if not files:
        return []
    worst = statistics.median_low(map(min, files))
    if worst >= _FEW_LEVELS:
        return []
    best = statistics.median_low(map(max, files))
    if best >= _FEW_LEVELS and not str(decoding.intensity).startswith("band_"):
        return [
            f"The bands share one intensity range, which leaves the weakest about {worst} grey "
            f"level(s). To scale each by itself: {to_paste({'intensity': 'band_percentile'})}"
        ]
    rule = decoding.intensity or ("percentile" if _volumes(scanned) else "")
    if str(rule).endswith("percentile"):
        fix = "A fill value or outliers set their range. Set data.intensity to [low, high]."
    else:
        fix = f"To stretch each: {to_paste({'intensity': 'percentile'})}"
    return [f"Most images are nearly flat: scaling leaves about {worst} grey level(s). {fix}"]


def _dark(scanned: Sequence[ScannedFile]) -> list[str]:
    brightest = max(facts.brightest for one in scanned for facts in one.images)
    if brightest >= DARK:
        return []
    return [
        f"Every image is nearly black (at most {brightest} of 255). Check data.intensity, and "
        "that images and masks are not swapped."
    ]
