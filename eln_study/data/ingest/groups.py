"""Images that belong together: those of one patient, video or scene, and a volume's slices."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.errors import InputError, listed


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
