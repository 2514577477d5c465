"""Which training images a replicate sees with their masks."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.data.catalog import Catalog, Subset
from eln_study.data.generated import classes_in
from eln_study.data.ingest.questions import some
from eln_study.data.ingest.splits.groups import units
from eln_study.data.ingest.splits.list_file import select
from eln_study.errors import InputError, listed

DEFAULT_RATIO = 1 / 20
_EXAMPLES = 3
"""Of each class, in a covering subset."""


def choose_subset(catalog: Catalog, data: Data, streams: Streams) -> Subset:
    """Read the subset from lists, or draw it. A drawn subset contains the smaller ones."""
    pool = catalog.train + catalog.extra
    labeled_list, unlabeled_list = subset_lists(data, streams.replicate)
    notices: list[str] = []
    if labeled_list:
        labeled = _listed(labeled_list, catalog, "data.labeled_list", notices)
        if bare := [pool[position].image for position in labeled if pool[position].mask is None]:
            message = f"{labeled_list} names images without a mask. Add the masks.{listed(bare)}"
            raise InputError(message, "data.labeled_list")
    else:
        labeled = _drawn(catalog, data, streams)
        if data.labeled is None and not catalog.extra:
            notices.append(
                f"There are no unlabelled images, so 1/20 of the masks are kept ({len(labeled)} "
                f"of {len(catalog.train)}) and the rest hidden. Set data.labeled to change that."
            )
    rest = set(range(len(pool)))
    if unlabeled_list:
        rest = set(_listed(unlabeled_list, catalog, "data.unlabeled_list", notices))
    if labeled_list and unlabeled_list and (both := sorted(rest.intersection(labeled))):
        notices.append(
            f"{len(both)} id(s), such as {pool[both[0]].id}, are in both {labeled_list.name} and "
            f"{unlabeled_list.name}. They count as labelled only."
        )
    rest.difference_update(labeled)
    hidden = {pool[position].group for position in rest if pool[position].mask}
    if parted := sorted(hidden & {pool[position].group for position in labeled} - {""}):
        notices.append(
            f"data.labeled_list names only a part of {len(parted)} group(s), such as {parted[0]}. "
            "Their other images are unlabelled."
        )
    drawn = "" if labeled_list or len(labeled) == len(catalog.train) else data.subset
    return Subset(tuple(labeled), tuple(sorted(rest)), tuple(notices), drawn)


def _listed(path: Path, catalog: Catalog, setting: str, notices: list[str]) -> list[int]:
    """The positions that a list names. Images that were held out for validation are skipped."""
    pool = catalog.train + catalog.extra
    named = select(path, pool + catalog.val if catalog.val_is_held_out else pool, setting)
    kept = [position for position in named if position < len(pool)]
    if not kept:
        message = f"every image of {path} is held out for validation. Set data.val_list."
        raise InputError(message, setting)
    if len(kept) < len(named):
        notices.append(
            f"{len(named) - len(kept)} of the {len(named)} images in {path.name} are held out for "
            "validation, and so not trained on."
        )
    return kept


def _drawn(catalog: Catalog, data: Data, streams: Streams) -> list[int]:
    """So many of the groups, a share being rounded up. An image without one is its own group."""
    unit = units([(sample.group or position,) for position, sample in enumerate(catalog.train)])
    total, amount = max(unit) + 1, data.labeled or (1 if catalog.extra else DEFAULT_RATIO)
    count = int(amount) if amount > 1 else max(1, math.ceil(round(total * amount, 6)))
    if count > total:
        what = "images" if total == len(unit) else "groups"
        message = f"data.labeled is {count}, but only {total} training {what} have masks."
        raise InputError(message, "data.labeled")
    order = np.random.default_rng(streams("subset")).permutation(total).tolist()
    if data.subset == "covering" and count < total:
        shown = np.zeros((total, catalog.classes), np.int8)
        for number, sample in zip(unit, catalog.train, strict=True):
            held = classes_in(catalog.generated, sample.id) if catalog.generated else sample.classes
            for one in held:
                shown[number, one] |= 1 if one in sample.specks else 3
        order = [order[row] for row in _covering(shown[order], count)] + order
    chosen = set(list(dict.fromkeys(order))[:count])
    return [position for position, number in enumerate(unit) if number in chosen]


def _covering(shown: NDArray[np.int8], count: int) -> list[int]:
    """The rows that go first. `shown` is (groups, classes): 0 is absent, 1 a speck, and 3 more.

    From the rarest on, each class gets the first row that shows it well, then a second and a third.
    That order is the same for any `count`, unless so few can hold every class only if the rows
    with the most classes go first.
    """
    shown = shown[:, shown.any(0)]
    best = shown == shown.max(0)
    rows: list[int] = []
    for examples in range(1, _EXAMPLES + 1):
        for column in best.T[best.sum(0).argsort(kind="stable")]:
            if column[rows].sum() < min(examples, column.sum()):
                rows.append(next(int(row) for row in np.flatnonzero(column) if row not in rows))
    if shown[rows[:count]].any(0).all():
        return rows
    fullest, lacking = [], np.ones(shown.shape[1], bool)
    while lacking.any():
        fullest.append(int(np.count_nonzero(shown[:, lacking], axis=1).argmax()))
        lacking &= shown[fullest[-1]] == 0
    return fullest + rows if len(fullest) <= count else rows


def unseen_classes(draws: Iterable[tuple[int, Catalog, Subset]]) -> list[str]:
    """A notice of the classes that the labelled images of some of these replicates lack."""
    lacking: dict[str, set[int]] = {}
    for replicate, catalog, subset in draws:
        seen = {number for position in subset.labeled for number in catalog.train[position].classes}
        for number in sorted(catalog.widths.keys() - seen):
            lacking.setdefault(catalog.class_names[number], set()).add(replicate)
    lines = [
        f"{name} (replicate {some([*map(str, sorted(own))], 8)})" for name, own in lacking.items()
    ]
    text = f"No labelled image holds: {some(lines, 6)}. There the class cannot be learnt."
    return [text] if lines else []


def subset_lists(data: Data, replicate: int) -> tuple[Path | None, Path | None]:
    """The files that list a replicate's labelled and unlabelled images, where they are set."""
    labeled, unlabeled = (Path(p) if p else None for p in (data.labeled_list, data.unlabeled_list))
    if labeled is None or not labeled.is_dir():
        return labeled, unlabeled
    folder = labeled
    if (folder / "labeled.txt").is_file():
        name = "{}.txt"
    elif data.labeled == 1:
        return None, unlabeled
    elif (data.labeled or 0) > 1:
        message = f"the lists in {folder} go by share, but data.labeled is a count."
        raise InputError(message, "data.labeled", "data.labeled_list")
    else:
        name = f"{1 / (data.labeled or DEFAULT_RATIO):g}_{{}}_{replicate}.txt"
    labeled, beside = folder / name.format("labeled"), folder / name.format("unlabeled")
    if not labeled.is_file():
        there = ", ".join(sorted(path.name for path in folder.glob("*_labeled_*.txt"))) or "none"
        raise InputError(
            f"replicate {replicate} needs {labeled}, which is missing (there: {there}). Change "
            "data.labeled or the replicates, or unset data.labeled_list to draw subsets.",
            "data.labeled_list",
        )
    return labeled, unlabeled or (beside if beside.is_file() else None)
