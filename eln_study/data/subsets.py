"""Which training images a replicate sees with their masks."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.data.catalog import Catalog, Sample, Subset
from eln_study.data.ingest.questions import some
from eln_study.data.ingest.splits.groups import units
from eln_study.data.ingest.splits.list_file import select
from eln_study.errors import InputError, listed

DEFAULT_RATIO = 1 / 20


def choose_subset(catalog: Catalog, data: Data, streams: Streams) -> Subset:
    """Read the subset from lists, or draw it. A drawn subset contains those of smaller ratios."""
    pool = catalog.train + catalog.extra
    labeled_list, unlabeled_list = subset_lists(data, streams.replicate)
    notices: list[str] = []
    if labeled_list:
        labeled = _listed(labeled_list, catalog, "data.labeled_list", notices)
        if bare := [pool[position].image for position in labeled if pool[position].mask is None]:
            message = f"{labeled_list} names images without a mask. Add the masks.{listed(bare)}"
            raise InputError(message, "data.labeled_list")
    else:
        ratio = data.labeled or (1 if catalog.extra else DEFAULT_RATIO)
        labeled = _drawn(catalog.train, ratio, streams)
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
    return Subset(tuple(labeled), tuple(sorted(rest)), tuple(notices))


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


def _drawn(samples: Sequence[Sample], ratio: float, streams: Streams) -> list[int]:
    """That share of the groups, rounded up. An image without a group is one of its own."""
    unit = units([(sample.group or position,) for position, sample in enumerate(samples)])
    total = max(unit) + 1
    count = max(1, math.ceil(round(total * ratio, 6)))
    chosen = set(np.random.default_rng(streams("subset")).permutation(total)[:count].tolist())
    return [position for position, number in enumerate(unit) if number in chosen]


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
