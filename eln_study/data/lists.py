"""Split lists: bare ids, paths, or `image mask` lines, as other projects write them."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eln_study.config.text import read_text
from eln_study.data.catalog import Sample
from eln_study.data.files import IMAGE_TYPES, canonical
from eln_study.errors import InputError, listed

_EXTENSION = "|".join(re.escape(extension) for extension in IMAGE_TYPES)
_FIRST_PATH = re.compile(rf"(.*?)(?:{_EXTENSION})[\"']?(?:$|[\s,;])", re.IGNORECASE)


class Entry(NamedTuple):
    line: int
    name: str
    """The image's id or path, without an extension."""


def read_list(path: Path) -> list[Entry]:
    """The image on each line. A mask after it is passed over: masks are paired by name."""
    entries = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        line = canonical(line).strip()
        if line and not line.startswith("#"):
            first = _FIRST_PATH.match(line)
            name = first[1] if first else line.split("\t")[0]
            entries.append(Entry(number, name.strip().strip("\"'")))
    return entries


def select(path: Path, samples: Sequence[Sample], setting: str) -> list[int]:
    """The positions in `samples` of the images that a list names, in ascending order.

    A line names the image whose id or path shares the longest ending with it, so paths from
    another machine work. A line that names no image, or could name several, is an error.
    """
    by_ending: dict[tuple[str, ...], set[int]] = defaultdict(set)
    by_id: dict[str, set[int]] = defaultdict(set)
    for position, sample in enumerate(samples):
        by_id[sample.id].add(position)
        for name in (sample.id, os.path.splitext(canonical(sample.image))[0]):
            for ending in _endings(name):
                by_ending[ending].add(position)
    chosen: set[int] = set()
    faults = []
    for line, name in read_list(path):
        endings = (by_ending[ending] for ending in _endings(name) if ending in by_ending)
        matches = by_id.get(name) or next(endings, set())
        matches = {position for position in matches if _same_folder(name, samples[position], by_id)}
        if len(matches) == 1:
            chosen |= matches
        else:
            cause = (
                f"could be {len(matches)} images; add its folder" if matches else "was not found"
            )
            faults.append(f"{path}:{line}: '{name[:120]}' {cause}")
    if faults:
        raise InputError(
            f"{len(faults)} line(s) of a list name none of the {len(samples)} images that it "
            f"chooses from. Correct the list or {setting}.{listed(faults)}",
            setting,
        )
    if not chosen:
        raise InputError(f"{path} is empty, so its split is. Fill it, or set {setting}.", setting)
    return sorted(chosen)


def _endings(name: str) -> list[tuple[str, ...]]:
    parts = tuple(part for part in name.split("/") if part not in ("", "."))
    return [parts[start:] for start in range(len(parts))]


def _same_folder(name: str, sample: Sample, by_id: dict[str, set[int]]) -> bool:
    """`b/001` must not stand for `a/001` just because no other image is called 001."""
    wanted, found = name.split("/")[-2::-1], sample.id.split("/")[-2::-1]
    return name in by_id or all(one == other for one, other in zip(wanted, found, strict=False))
