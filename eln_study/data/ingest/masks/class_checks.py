"""Checks of the classes as they are read: absent, painted over, split, merged or too thin."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data.catalog import Catalog
from eln_study.data.ingest.files import meaning
from eln_study.data.ingest.inventory import TITLES
from eln_study.data.ingest.questions import Findings, Question, some
from eln_study.data.ingest.scan import Slice, Splits
from eln_study.data.ingest.splits.by_name import scene, shared_start

_MOST_NAMES = 20
_NUMBERED = re.compile(r"(?<=[^\W\d_])[-_ #.]*[0-9]+$")
_LEAST_WIDTH = 0.2
"""In pixels of the scaled image."""


def check_classes(splits: Splits, catalog: Catalog, data: Data) -> Findings:
    labeled = [one for split in splits.values() for one in split if one.mask]
    as_drawn = bool(labeled[0].sample.shapes) and not (data.values or data.binary)
    return [
        *(_painted_over(labeled, catalog) if as_drawn else []),
        *(_numbered_objects(catalog) if as_drawn and not data.class_names else []),
        *(_merged_folders(labeled) if catalog.classes == 2 and not data.binary else []),
        *_absent(catalog),
        *_all_alike(splits["train"], catalog),
        *too_thin(catalog, data),
    ]


def _absent(catalog: Catalog) -> Findings:
    found: Findings = []
    for split in (split for split in TITLES if split in catalog.pixels):
        trained = catalog.pixels["train"] if split != "train" else range(catalog.classes)
        absent = sorted(set(trained) - catalog.pixels[split].keys() - {VOID})
        if absent:
            names = some([catalog.class_names[number] for number in absent], _MOST_NAMES)
            effect = " Its scores leave that out." * (split != "train")
            found.append(f"No {TITLES[split]} mask holds: {names}.{effect}")
    return found


def _all_alike(train: Sequence[Slice], catalog: Catalog) -> Findings:
    if len(catalog.widths) < 2 and not catalog.pixels["train"].get(VOID):
        evidence = f"Of the values {some([*map(str, catalog.coding.ids)], 6)}, training has one."
    elif len(train) > 2 and len({one.mask.content for one in train if one.mask}) == 1:
        evidence = "Every training mask is the same, as masks of a camera's field of view are."
    else:
        return []
    evidence += " If another folder holds the labels, name it in data.masks_from."
    return [Question("same_masks", evidence, "these are the labels")]


def _painted_over(labeled: Sequence[Slice], catalog: Catalog) -> Findings:
    lost: Counter[int] = Counter()
    for mask in (one.mask for one in labeled if one.mask):
        lost.update(dict(mask.covered))
    losses = []
    for number, name in enumerate(catalog.class_names[1:], start=1):
        kept = sum(split.get(number, 0) for split in catalog.pixels.values())
        if lost[number] > kept:
            losses.append(f"'{name}' loses {lost[number] / (lost[number] + kept):.0%}")
    evidence = f"Where shapes overlap, the last in the file wins: {some(losses, 3)} of its pixels."
    others = [("the smaller shape is on top", {"overlap": "smallest"})]
    return [Question("overlap", evidence, "the last is on top", others)] if losses else []


def _numbered_objects(catalog: Catalog) -> Findings:
    """Labelling tools tell objects apart as cow-1 and cow-2. No image then lacks the first."""
    names = catalog.class_names
    kinds = [_NUMBERED.sub("", name) for name in names]
    first = [kinds.index(kind) for kind in kinds]
    repeated = {kind for kind in kinds if kinds.count(kind) > 1} - {"class"}
    for sample in catalog.train:
        repeated -= {kinds[n] for n in sample.classes if first[n] not in sample.classes}
    if not repeated:
        return []
    merged = [kind if kind in repeated else name for name, kind in zip(names, kinds, strict=True)]
    alike = [name for name, kind in zip(names, kinds, strict=True) if kind in repeated]
    evidence = f"The classes {some(alike, 6)} differ only in a number."
    reading = ("it counts the objects of one class", {"values": dict(enumerate(merged))})
    return [Question("numbered_names", evidence, "each is a class", [reading])]


def _merged_folders(labeled: Sequence[Slice]) -> Findings:
    """Masks of one object in masks/crack and masks/dent may be meant as two classes."""
    marked = [
        s for s, _, mask in labeled if mask and mask.values[1:] and not (s.shapes or s.volume)
    ]
    folders = _subfolders([str(sample.mask) for sample in marked])
    # Numbered folders are scenes.
    if not 2 <= len(folders) <= min(_MOST_NAMES, len(marked) / 2) or re.search("[0-9]", folders[0]):
        return []
    evidence = (
        f"Masks of one value lie in the folders {some(folders, 6)}. If each folder is a class, "
        "save its masks with an id of its own (1, 2, ...) in place of the object's value."
    )
    return [Question("class_folders", evidence, "they show one class")]


def _subfolders(paths: Sequence[str]) -> list[str]:
    """The folders in which the files differ, apart from those that name a split or a role."""
    places = {Path(path).parent.parts for path in paths}
    start = len(shared_start(places))
    names = ([name for name in scene(p[start:]) if not meaning(name).split] for p in places)
    return sorted({"/".join(parts) for parts in names if parts})


def class_widths(train: Sequence[Slice], ids: dict[int, int]) -> dict[int, float]:
    """For `Catalog.widths`: twice each class's area over the length of its outline."""
    areas: dict[int, float] = defaultdict(float)
    outlines: dict[int, float] = defaultdict(float)
    for mask in (one.mask for one in train if one.mask):
        side = min(mask.shape)
        for value, count, inner in zip(mask.values, mask.counts, mask.inner, strict=True):
            areas[ids[value]] += count / side**2
            outlines[ids[value]] += max(1, count - inner) / side
    return {number: 2 * areas[number] / outlines[number] for number in areas if number != VOID}


def too_thin(catalog: Catalog, data: Data) -> Findings:
    """Asks if scaling the masks for training leaves little of a class."""
    side = min(data.resize) if data.resize else data.size
    widths = {catalog.class_names[number]: width for number, width in catalog.widths.items()}
    thin = sorted(
        (width, name) for name, width in widths.items() if side and width * side < _LEAST_WIDTH
    )
    if not thin or not side:
        return []
    evidence = (
        f"At {side} pixels a side, {some([name for _, name in thin], 6)} is at most "
        f"{thin[-1][0] * side:.2f} pixels wide, so at most {thin[-1][0] * side:.0%} of it is left "
        "in the scaled masks."
    )
    larger = 16 * math.ceil(1 / thin[0][0] / 16)
    settings = {"resize": larger, "crop": larger} if data.resize else {"size": larger}
    return [Question("thin_class", evidence, "it may be lost", [("it is to be learnt", settings)])]
