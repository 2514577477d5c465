"""IoU and Dice from a trial's pixel counts. Each mean is over the classes that the masks hold.

A trial has these arrays for each of `SPLITS` that it was scored on, named with that prefix:

    counts  a row (volume, class, overlap, predicted + true) for each class that is true or
            predicted in a volume. Without volumes, each image is one.
    held    for each row, whether the volume's masks hold the class. Version 0.2.0 kept none.
    groups  the number of each volume's group

`background` is the class that Dice leaves out, or -1.
"""

import re
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

Counts = Mapping[str, NDArray[Any]]
SPLITS = {"": "val", "test_": "test", "teacher_": "val"}
"""By the prefix of a score, the split that it is computed on."""
COUNTED = re.compile(r"(test_|teacher_|)(miou|iou|dice)(?:/(\d+))?")
"""The scores that follow from the counts: their prefix, their kind, and any single class."""


def class_ious(counts: Counts, prefix: str) -> dict[int, float]:
    """In percent."""
    ious = {}
    for number, rows in _by_class(counts, prefix).items():
        overlap, sizes = rows.sum(0).tolist()
        ious[number] = 100 * overlap / (sizes - overlap)
    return ious


def scores_from(counts: Counts, prefix: str) -> dict[str, float]:
    """mIoU and Dice. The student's on the validation split also come by class."""
    ious = class_ious(counts, prefix)
    dices = {
        number: (200 * rows[:, 0] / rows[:, 1]).tolist()
        for number, rows in _by_class(counts, prefix).items()
        if number != counts["background"][0]
    }
    terms = {"miou": list(ious.values()), "dice": [one for own in dices.values() for one in own]}
    if not prefix:
        terms |= {f"iou/{number}": [iou] for number, iou in ious.items()}
        terms |= {f"dice/{number}": own for number, own in dices.items()}
    return {prefix + name: fmean(values) for name, values in terms.items() if values}


def recounted(scores: Mapping[str, float], counts: Counts) -> dict[str, float]:
    """Stored scores, with those that follow from the counts computed anew."""
    found = {name: value for name, value in scores.items() if not COUNTED.fullmatch(name)}
    for prefix in prefixes(counts):
        found |= scores_from(counts, prefix)
    return found


def prefixes(counts: Counts) -> list[str]:
    return [prefix for prefix in SPLITS if f"{prefix}counts" in counts]


def held_rows(counts: Counts, prefix: str) -> NDArray[np.bool_]:
    """Where that was not kept, any row may be."""
    return counts.get(f"{prefix}held", np.ones(len(counts[f"{prefix}counts"]), bool))


def background_array(background: int | None) -> dict[str, NDArray[Any]]:
    return {"background": np.array([-1 if background is None else background])}


def _by_class(counts: Counts, prefix: str) -> dict[int, NDArray[np.int64]]:
    """Rows of overlap and predicted + true, for each class that the masks hold."""
    rows = counts[f"{prefix}counts"].astype(np.int64)
    held = np.unique(rows[held_rows(counts, prefix), 1])
    return {number: rows[rows[:, 1] == number, 2:] for number in held.tolist()}
