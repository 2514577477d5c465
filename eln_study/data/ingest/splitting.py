"""Holding out a validation split, and keeping what is scored away from what is trained on."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from eln_study.config.seeds import Streams
from eln_study.config.settings import Settings
from eln_study.data.catalog import Sample
from eln_study.data.decode.facts import Facts
from eln_study.data.ingest.finding.listing import TITLES, Listing, Reason
from eln_study.data.ingest.finding.words import Split
from eln_study.data.ingest.groups import check_apart, units
from eln_study.data.ingest.wording import to_paste
from eln_study.errors import InputError, listed

PLACE = ("data.root", "data.images")
_ROBOFLOW = r"\.rf\.[0-9A-Za-z]{16,}"
# Only an angle may follow rot, and no number mirror or copy: leaf_rot_7 is a photo of its own.
_CHANGE = (
    r"aug(?:mented)?(?:[-_ ]?[0-9]{1,3})?|[hv]?flip(?:ped)?_?(?:lr|ud|[hvxy])?|mirror(?:ed)?|copy"
    r"|rot(?:ated?)?[-_]?(?:15|30|45|60|90|135|180|225|270|315)"
)
_AUGMENTED = re.compile(
    rf"{_ROBOFLOW}$|(?:[-_ ]{{1,3}}\(?(?:{_CHANGE})\)?)+$|(?<![^/])aug[-_](?:[0-9]{{1,2}}[-_])?",
    re.IGNORECASE,
)


class Seen(NamedTuple):
    """A sample of one slice, with the facts of its files."""

    sample: Sample
    image: Facts
    mask: Facts | None


Splits = dict[Split, list[Seen]]


def _origin(sample: Sample) -> str:
    """The name that an image shares with its augmented copies."""
    return _AUGMENTED.sub("", sample.id)


def hold_out(splits: Splits, listing: Listing, settings: Settings) -> None:
    """Copies of one image stay on one side, and so do groups."""
    train = splits["train"]

    def ties(seen: Seen) -> list[Hashable]:
        # Empty slices are alike in every volume, and must not join the volumes.
        own = [("group", seen.sample.group)] * bool(seen.sample.group)
        return [*own, ("name", _origin(seen.sample)), *[seen.image.content] * _telling(seen)]

    unit = units([ties(seen) for seen in train])
    total, kind = max(unit) + 1, "group" if train[0].sample.group else "image"
    count = max(1, round(total * settings.data.holdout))
    if count >= total:
        raise InputError(
            f"there is no validation split, and holding out {count} of {total} {kind}(s) "
            "leaves the training split empty. Add images, or set data.val_images or data.holdout.",
            "data.holdout",
            *PLACE,
        )
    order = np.random.default_rng(Streams(settings.seed, 0)("holdout")).permutation(total)
    held, pairs = set(order[:count].tolist()), list(zip(train, unit, strict=True))
    splits["val"] = [seen for seen, number in pairs if number in held]
    splits["train"] = [seen for seen, number in pairs if number not in held]
    listing.notice(
        f"The data has no validation split, so {len(splits['val'])} image(s) are held out, drawn "
        f"from seed {settings.seed} (data.holdout)."
    )
    groups = {seen.sample.group for seen in splits["val"]} - {""}
    if taken := [seen.sample for seen in splits["unlabeled"] if seen.sample.group in groups]:
        listing.drop(taken, Reason("its group is held out for validation", "unlabelled image"))
        splits["unlabeled"] = [s for s in splits["unlabeled"] if s.sample.group not in groups]
    masks = {seen.mask.content for seen in splits["train"] if seen.mask and seen.mask.values[1:]}
    same = [seen.sample for seen in splits["val"] if seen.mask and seen.mask.content in masks]
    if same and not groups:
        listing.notice(
            f"{len(same)} held-out image(s), such as {same[0].id}, have the very mask of a "
            "training image. If they are copies of one photo, keep them together with data.group."
        )


def _telling(seen: Seen) -> bool:
    return not (seen.sample.volume and seen.image.flat)


def check_leaks(splits: Splits, listing: Listing, settings: Settings) -> None:
    training = [*splits["train"], *splits["unlabeled"]]
    by_content = {seen.image.content: seen.sample for seen in training if _telling(seen)}
    by_id = {} if settings.data.ids_repeat else {seen.sample.id: seen.sample for seen in training}
    for split in ("val", "test"):
        leaks = []
        for sample, image, _ in splits[split]:
            if twin := by_content.get(image.content):
                cause = (
                    "is in both splits" if twin == sample else f"has the content of {twin.image}"
                )
                leaks.append(f"{sample.image} {cause}")
            elif twin := by_id.get(sample.id):
                leaks.append(f"{sample.image} has the id of {twin.image}")
        if leaks:
            raise InputError(
                f"{len(leaks)} {TITLES[split]} image(s) are also in training, which would inflate "
                "the score. Remove them, or choose the splits with data.train_list and "
                "data.val_list. Where different images merely share a name, set "
                f"data.ids_repeat=true.{listed(list(dict.fromkeys(leaks)))}",
                *PLACE,
            )
    if settings.data.group or settings.data.volume:
        sides = {"training": training, "validation": splits["val"], "test": splits["test"]}
        check_apart({name: [seen.sample for seen in side] for name, side in sides.items()})
    _notice_copies([seen.sample for seen in training], splits, listing, settings)


def _notice_copies(
    training: list[Sample], splits: Splits, listing: Listing, settings: Settings
) -> None:
    origins = {_origin(sample): sample for sample in training}
    for split in ("val", "test"):
        near = [(s.sample, origins.get(_origin(s.sample))) for s in splits[split]]
        if copies := [(own, twin) for own, twin in near if twin and twin.id != own.id]:
            listing.notice(
                f"By their names, {len(copies)} {TITLES[split]} image(s) have an augmented copy in "
                f"training, which inflates the score: {copies[0][0].id} and {copies[0][1].id}."
            )
    counts = Counter(_origin(sample) for sample in training if re.search(_ROBOFLOW, sample.id))
    if max(counts.values(), default=0) > 1 and not settings.data.group:
        listing.notice(
            f"{counts.total()} training images are Roboflow's copies of {len(counts)} photos. To "
            "label all copies of a photo or none: " + to_paste({"group": r"(.*)\.rf\."})
        )
    scored = {seen.image.content for seen in splits["val"] if _telling(seen)}
    if both := [seen.sample for seen in splits["test"] if seen.image.content in scored]:
        listing.notice(f"{len(both)} test image(s), such as {both[0].id}, are in validation too.")
