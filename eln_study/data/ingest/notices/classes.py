"""Classes that are absent, painted over, split in several or merged into one."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data.catalog import Coding
from eln_study.data.ingest.finding.inventory import TITLES
from eln_study.data.ingest.finding.split_by_name import scene, shared_start
from eln_study.data.ingest.finding.words import Split, meaning
from eln_study.data.ingest.scan import Seen, Splits
from eln_study.data.ingest.wording import some, to_paste

_MOST_NAMES = 20
_NUMBERED = re.compile(r"(?<=[^\W\d_])[-_ #.]*[0-9]+$")
_OVERLAPS = {
    "last": "the shape that comes last in the file wins",
    "smallest": "the smallest shape wins",
    "void": "those pixels are void",
}

Pixels = dict[Split, dict[int, int]]
"""For each split with masks, its pixels by class id."""


def notices(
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


def _all_alike(train: Sequence[Seen]) -> list[str]:
    masks = [seen.mask.content for seen in train if seen.mask]
    if len(masks) < 3 or len(set(masks)) > 1:
        return []
    return [
        "Every training mask is the same, as masks of a camera's field of view are. Check that "
        "their folder holds the labels."
    ]


def _painted_over(
    labelled: Sequence[Seen], pixels: Pixels, coding: Coding, names: Sequence[str], data: Data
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


def _merged_folders(labelled: Sequence[Seen], data: Data) -> list[str]:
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
