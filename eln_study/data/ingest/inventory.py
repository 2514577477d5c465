"""What a layout found on disk, before any picture is opened."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from eln_study.data.catalog import Sample
from eln_study.data.decode.shapes import Kind
from eln_study.data.ingest.files import FileTree, Split
from eln_study.data.ingest.masks.class_table import ClassTable

TITLES: dict[Split, str] = {
    "train": "training",
    "val": "validation",
    "test": "test",
    "unlabeled": "unlabelled",
}


class Reason(NamedTuple):
    """Why a file is not used."""

    why: str
    noun: str = "file"
    expected: bool = False
    """True for a usual part of the layout, which is listed but gets no notice."""


NO_IMAGE = Reason("no image has its name", "mask")
OTHER_CASE = Reason("its name differs from an image's in letter case; rename it", "mask")


class Drawing(NamedTuple):
    """The shapes on one image, each with the name of its class."""

    shapes: list[tuple[str, Kind, Any]]
    size: tuple[int, int] | None = None
    relative: bool = False


@dataclass
class Inventory:
    layout: str
    splits: dict[Split, list[Sample]] = field(default_factory=dict)
    """A split that the data lacks is absent, which differs from being empty."""
    legend: ClassTable | None = None
    """The classes, if the layout itself names them."""
    colors: Path | None = None
    drawings: dict[str, Drawing] = field(default_factory=dict)
    """By image, where masks are outlines."""
    trees: list[FileTree] = field(default_factory=list)
    """Every file in these is used or named."""
    taken: dict[str, str] = field(default_factory=dict)
    """The files other than images and masks that are read, and for what."""
    left: dict[str, Reason] = field(default_factory=dict)
    twins: list[str] = field(default_factory=list)
    """Files whose names differ only in their type. They are refused if this reading is taken."""
    doubtful: bool = False
    """True if its pairs could be chance. Any other layout that fits is then preferred."""
    notices: list[str] = field(default_factory=list)

    @property
    def samples(self) -> list[Sample]:
        return [sample for split in self.splits.values() for sample in split]

    @property
    def paired(self) -> int:
        return sum(sample.mask is not None for sample in self.samples)

    def leave(self, paths: Iterable[str], reason: Reason) -> None:
        self.left |= dict.fromkeys(paths, reason)

    def drop(self, samples: Iterable[Sample], reason: Reason) -> None:
        self.leave((path for s in samples for path in (s.image, s.mask) if path), reason)

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)
