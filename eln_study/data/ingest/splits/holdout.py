"""Draws a validation split for data that has none, and keeps scored images out of training."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.config.settings import Settings
from eln_study.data.catalog import Sample
from eln_study.data.ingest.inventory import TITLES, Inventory, Reason
from eln_study.data.ingest.questions import PLACE, readings, to_paste
from eln_study.data.ingest.scan import Slice, Splits
from eln_study.errors import InputError, listed

_MOST_WORDS = 5
_LEAST_GROUPS = 3
_YEAR = re.compile(r"(?:19|20)[0-9]{2}")


def hold_out(splits: Splits, inventory: Inventory, settings: Settings) -> None:
    """Move `data.holdout` of the training split to validation. Copies and groups stay whole."""
    train = splits["train"]

    def ties(seen: Slice) -> list[Hashable]:
        own: list[Hashable] = [("name", original_name(seen.sample))]
        if seen.sample.group:
            own.append(("group", seen.sample.group))
        if has_content(seen):
            own.append(seen.image.content)
        return own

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
    inventory.notice(
        f"The data has no validation split, so {len(splits['val'])} image(s) are held out, drawn "
        f"from seed {settings.seed} (data.holdout)."
    )
    if not settings.data.group:
        _offer_groups(splits, inventory)
    groups = {seen.sample.group for seen in splits["val"]} - {""}
    if taken := [seen.sample for seen in splits["unlabeled"] if seen.sample.group in groups]:
        inventory.drop(taken, Reason("its group is held out for validation", "unlabelled image"))
        splits["unlabeled"] = [s for s in splits["unlabeled"] if s.sample.group not in groups]
    masks = {seen.mask.content for seen in splits["train"] if seen.mask and seen.mask.values[1:]}
    same = [seen.sample for seen in splits["val"] if seen.mask and seen.mask.content in masks]
    if same and not groups:
        inventory.notice(
            f"{len(same)} held-out image(s), such as {same[0].id}, have the very mask of a "
            "training image. If they are copies of one photo, keep them together with data.group."
        )


def _offer_groups(splits: Splits, inventory: Inventory) -> None:
    """Offer `data.group` if names on both sides begin alike, as p7_frame1 and p7_frame12 do."""
    train, val = ([seen.sample.id for seen in splits[split]] for split in ("train", "val"))
    choices: dict[int, tuple[str, dict[str, str]]] = {}
    for before in range(_MOST_WORDS):
        pattern = f"^(?:[^_/-]+[_/-]){{{before}}}[^_/-]+" if before else "^[^_/-]+"
        matches = [match for name in (*train, *val) if (match := re.match(pattern, name))]
        if len(matches) < len(train) + len(val):
            break
        starts = [match[0] for match in matches]
        shared = sorted(set(starts[: len(train)]) & set(starts[len(train) :]))
        if shared and len(set(starts)) >= _LEAST_GROUPS and all(map(_could_be_group, matches)):
            what = f"{len(set(starts))} groups like '{shared[0]}', {len(shared)} on both sides"
            choices.setdefault(len(set(starts)), (what, {"group": pattern}))
    if choices:
        inventory.notice(
            "Held-out and training images have names that begin alike. If that part names a "
            "patient, video or scene, it is on both sides, which inflates the score. To keep each "
            f"on one side:{readings(*choices.values())}"
        )


def _could_be_group(start: re.Match[str]) -> bool:
    """True if this start of a name is a folder, or ends in a word with a number that is no year."""
    word = re.split("[_/-]", start[0])[-1]
    is_folder = start.string[start.end() :].startswith("/")
    return is_folder or bool(re.search("[0-9]", word) and not _YEAR.fullmatch(start[0]))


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


def has_content(seen: Slice) -> bool:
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


def with_groups(samples: Sequence[Sample], data: Data) -> list[Sample]:
    """Fill `group` and `volume`. Without a pattern, each stands in for the other."""
    groups = _found(samples, data.group, "data.group")
    volumes = _found(samples, data.volume, "data.volume")
    return [
        replace(s, group=group or volume or s.volume, volume=volume or s.volume or group)
        for s, group, volume in zip(samples, groups, volumes, strict=True)
    ]


def _found(samples: Sequence[Sample], pattern: str | None, setting: str) -> list[str]:
    if pattern is None:
        return [""] * len(samples)
    names = [_matched(re.search(pattern, sample.id)) for sample in samples]
    if missed := [sample.id for sample, name in zip(samples, names, strict=True) if not name]:
        raise InputError(
            f"{setting} is '{pattern}', which finds nothing in {len(missed)} name(s). Correct the "
            f"pattern, or rename the files.{listed(missed)}",
            setting,
        )
    return names


def _matched(match: re.Match[str] | None) -> str:
    if match is None:
        return ""
    return "/".join(filter(None, match.groups())) if match.groups() else match[0]


def check_apart(splits: Mapping[str, Sequence[Sample]]) -> None:
    """Refuse a group that has images in two of the splits."""
    members = {name: {s.group: s for s in split if s.group} for name, split in splits.items()}
    shared = [
        f"{group}: {members[one][group].id} in {one}, {members[other][group].id} in {other}"
        for one, other in combinations(members, 2)
        for group in sorted(members[one].keys() & members[other].keys())
    ]
    if shared:
        raise InputError(
            f"{len(shared)} group(s) lie on both sides of a split, which would inflate the score. "
            f"Move each to one side, or correct data.group.{listed(shared)}",
            "data.group",
        )


def units(ties: Sequence[Iterable[Hashable]]) -> list[int]:
    """Number the sets that must stay together, in the order in which they first appear.

    Two items are in one set if they share a tie, directly or through others.
    """
    leader = list(range(len(ties)))

    def first(position: int) -> int:
        while leader[position] != position:
            leader[position] = leader[leader[position]]
            position = leader[position]
        return position

    seen: dict[Hashable, int] = {}
    for position, own in enumerate(ties):
        for tie in own:
            low, high = sorted((first(position), first(seen.setdefault(tie, position))))
            leader[high] = low
    numbers: dict[int, int] = {}
    return [numbers.setdefault(first(position), len(numbers)) for position in range(len(ties))]
