"""Images that belong together: a patient's or a video's, and the copies of one photograph."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from eln_study.config.data_settings import Data
from eln_study.data.catalog import Sample
from eln_study.data.ingest.scan import Slice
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
_NAMED_GROUP = re.compile(
    r"^.*?(?<![a-z])(?:patient|pat|subject|subj?|case|video|vid|clip|seq|sequence|scene)[-_ ]?\d+"
    r"|^.*\d.*?(?=[-_ /](?:frame|slice|tile|patch|crop)[-_ ]?\d)",
    re.IGNORECASE,
)
_NUMBERED_START = re.compile(r"(?!class|label|categ|grade|type)\D*\d[^_/ -]*(?=[_/ -])", re.I)
_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[01]\d[0-3]\d)?$")
_NUMBERED = re.compile(r"(.*?)([0-9]{1,18})[^0-9]*")
_COPY_DISTANCE = 0.06
"""Between thumbnails, of which unrelated ones are about 1.4 apart."""
_NEIGHBOURS = 8
_MOST_COMPARED = 500


def with_groups(images: Sequence[Slice], data: Data) -> list[Slice]:
    """Fill `group` and `volume`. Without a pattern, each stands in for the other."""
    samples = [one.sample for one in images]
    groups = _found(samples, data.group, "data.group")
    volumes = _found(samples, data.volume, "data.volume")
    return [
        Slice(replace(s, group=g or v or s.volume, volume=v or s.volume or g), image, mask)
        for (s, image, mask), g, v in zip(images, groups, volumes, strict=True)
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


def original_name(sample: Sample) -> str:
    """The name that an image shares with its augmented copies."""
    return _AUGMENTED.sub("", sample.id)


def has_content(seen: Slice) -> bool:
    """False for an empty slice, which looks the same in every volume."""
    return not (seen.sample.volume and seen.image.flat)


def named_group(sample: Sample) -> str:
    """`patient7` for `patient7_b`, and `p7` for `p7_frame3`. Empty if the name does not say."""
    return _matched(_NAMED_GROUP.match(sample.id))


def likely_groups(samples: Sequence[Sample]) -> list[str]:
    """Also `P17` for `P17_3`, if three or more such starts occur. A year or a date is no group."""
    starts = [_matched(_NUMBERED_START.match(sample.id)) for sample in samples]
    starts = ["" if _DATE.search(start) else start for start in starts]
    enough = len(set(starts) - {""}) > 2
    return [named_group(one) or start * enough for one, start in zip(samples, starts, strict=True)]


def _thumbnails(images: Sequence[Slice]) -> NDArray[np.float32]:
    """(images, 256), each of mean 0 and length 1, so that brightness and contrast play no part."""
    joined = bytes.fromhex("".join(one.image.thumbnail for one in images))
    rows = np.frombuffer(joined, np.uint8).reshape(len(images), -1).astype(np.float32)
    rows -= rows.mean(1, keepdims=True)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1)
    return rows


def resaved_copies(images: Sequence[Slice]) -> list[tuple[int, int]]:
    """The positions of pairs that show one picture, at any size or compression.

    A fixed camera makes all images alike, so a pair must also be far closer than the next ones.
    """
    from scipy.spatial import KDTree

    rows = _thumbnails(images)
    shown = np.flatnonzero(rows.any(1))
    if not len(shown):
        return []
    # Block sums are never further apart than the thumbnails, and are quick to search.
    blocks = rows[shown].reshape(-1, 4, 4, 4, 4).sum((2, 4)).reshape(-1, 16) / 4
    gaps, near = KDTree(blocks).query(blocks, _NEIGHBOURS, 1, 2, 3 * _COPY_DISTANCE)
    pairs = []
    for row in np.flatnonzero(gaps[:, 1] < _COPY_DISTANCE):
        one, others = shown[row], shown[near[row][near[row] < len(shown)]]
        distances = np.linalg.norm(rows[others] - rows[one], axis=1)
        crowd = distances.max() if len(others) == _NEIGHBOURS else np.inf
        close = others[(distances < min(_COPY_DISTANCE, crowd / 3)) & (others != one)]
        pairs += [(int(one), int(n)) for n in close if _same_shares(images[one], images[n])]
    return pairs


def _same_shares(one: Slice, other: Slice) -> bool:
    """False if their masks give some value clearly different shares of the image."""
    if not one.mask or not other.mask:
        return True
    ours, theirs = [np.divide(mask.counts, sum(mask.counts)) for mask in (one.mask, other.mask)]
    return one.mask.values == other.mask.values and np.allclose(ours, theirs, rtol=0.2, atol=0)


def videos(images: Sequence[Slice]) -> list[list[int]]:
    """The positions of each video's frames, in order.

    Names such as bear_4 and bear_5 may be frames or unrelated photographs. They are frames if most
    of them look more like the next or the previous one than like any other image.
    """
    numbered = defaultdict(list)
    for position, (sample, _, _) in enumerate(images):
        match = _NUMBERED.fullmatch(original_name(sample))
        if match and not sample.volume:
            numbered[match[1]].append((int(match[2]), position))
    series = [[p for _, p in sorted(own)] for own in numbered.values() if len(own) > 1]
    adjacent = {frozenset(pair) for own in series for pair in pairwise(own)}
    members = [position for own in series for position in own]
    if len(members) < 2 * _NEIGHBOURS:  # among so few, it may be chance
        return []
    compared = members[:: len(members) // _MOST_COMPARED + 1]
    rows = _thumbnails(images)
    likeness = rows[compared] @ rows.T
    likeness[range(len(compared)), compared] = -2
    nearest = zip(compared, likeness.argmax(1).tolist(), strict=True)
    votes = {one: frozenset((one, other)) in adjacent for one, other in nearest}
    found, mostly = [], 2 * sum(votes.values()) > len(votes)
    for own in series:
        own_votes = [votes[position] for position in own if position in votes]
        if 2 * sum(own_votes) > len(own_votes) if len(own_votes) >= _NEIGHBOURS else mostly:
            found.append(own)
    return found
