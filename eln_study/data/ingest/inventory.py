"""What a layout found on disk, before any picture is opened."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from eln_study.data.catalog import Sample
from eln_study.data.decode.shapes import Kind
from eln_study.data.ingest.files import FileTree, Split
from eln_study.data.ingest.masks.class_table import ClassTable
from eln_study.data.ingest.questions import Findings, Question
from eln_study.data.ingest.scan import Slice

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
    lost_label: bool = False
    """True if the file may hold labels that training then lacks, which is a question."""


NO_IMAGE = Reason("no image has its name", "mask")
UNSCORED = Reason("test images without masks cannot be scored", "image")
OTHER_CASE = Reason(
    "its name and an image's differ in letter case; rename it", "mask", lost_label=True
)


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
    findings: Findings = field(default_factory=list)

    @property
    def samples(self) -> list[Sample]:
        return [sample for split in self.splits.values() for sample in split]

    @property
    def paired(self) -> int:
        return sum(sample.mask is not None for sample in self.samples)

    def add(self, finding: str | Question) -> None:
        self.findings.append(finding)

    def leave(self, paths: Iterable[str], reason: Reason) -> None:
        self.left |= dict.fromkeys(paths, reason)

    def drop(self, samples: Iterable[Sample], reason: Reason) -> None:
        self.leave((path for s in samples for path in (s.image, s.mask) if path), reason)

    def set_aside(self, split: list[Slice], samples: Collection[Sample], reason: Reason) -> None:
        """Take these samples out of a split that has been scanned."""
        self.drop((one.sample for one in split if one.sample in samples), reason)
        split[:] = [one for one in split if one.sample not in samples]
