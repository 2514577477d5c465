"""Keeps the images that are scored, and their copies, out of training."""

from __future__ import annotations

import re
from collections import Counter

from eln_study.config.settings import Settings
from eln_study.data.catalog import Sample
from eln_study.data.ingest.finding.inventory import TITLES, Inventory
from eln_study.data.ingest.groups import check_apart
from eln_study.data.ingest.scan import Seen, Splits
from eln_study.data.ingest.wording import PLACE, to_paste
from eln_study.errors import InputError, listed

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


def original_name(sample: Sample) -> str:
    """The name that an image shares with its augmented copies."""
    return _AUGMENTED.sub("", sample.id)


def has_content(seen: Seen) -> bool:
    """False for an empty slice, which looks the same in every volume."""
    return not (seen.sample.volume and seen.image.flat)


def check_leaks(splits: Splits, inventory: Inventory, settings: Settings) -> None:
    training = [*splits["train"], *splits["unlabeled"]]
    by_content = {seen.image.content: seen.sample for seen in training if has_content(seen)}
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
    _notice_copies([seen.sample for seen in training], splits, inventory, settings)


def _notice_copies(
    training: list[Sample], splits: Splits, inventory: Inventory, settings: Settings
) -> None:
    origins = {original_name(sample): sample for sample in training}
    for split in ("val", "test"):
        near = [(s.sample, origins.get(original_name(s.sample))) for s in splits[split]]
        if copies := [(own, twin) for own, twin in near if twin and twin.id != own.id]:
            inventory.notice(
                f"By their names, {len(copies)} {TITLES[split]} image(s) have an augmented copy in "
                f"training, which inflates the score: {copies[0][0].id} and {copies[0][1].id}."
            )
    counts = Counter(
        original_name(sample) for sample in training if re.search(_ROBOFLOW, sample.id)
    )
    if max(counts.values(), default=0) > 1 and not settings.data.group:
        inventory.notice(
            f"{counts.total()} training images are Roboflow's copies of {len(counts)} photos. To "
            "label all copies of a photo or none: " + to_paste({"group": r"(.*)\.rf\."})
        )
    scored = {seen.image.content for seen in splits["val"] if has_content(seen)}
    if both := [seen.sample for seen in splits["test"] if seen.image.content in scored]:
        inventory.notice(f"{len(both)} test image(s), such as {both[0].id}, are in validation too.")
