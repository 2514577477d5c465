"""What a layout found on disk, before any file is opened."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from eln_study.data.catalog import Sample
from eln_study.data.lists import select


@dataclass
class Listing:
    train: list[Sample]
    val: list[Sample] | None = None
    """`None` where the data has no such split, which differs from an empty one."""
    test: list[Sample] = field(default_factory=list)
    extra: list[Sample] = field(default_factory=list)
    class_names: tuple[str, ...] = ()
    colors: Path | None = None
    ids: dict[int, int] | None = None
    """The class of each mask value, where the layout fixes it."""
    notices: list[str] = field(default_factory=list)


def listed_in(path: str | Path, samples: Sequence[Sample], setting: str) -> list[Sample]:
    return [samples[position] for position in select(Path(path), samples, setting)]
