"""A data set after its checks: which images there are, and what their masks mean."""

from __future__ import annotations

from dataclasses import dataclass, field

from eln_study.config.data_settings import Generated


@dataclass(frozen=True)
class Sample:
    id: str
    image: str
    """The file, or nothing for a generated image."""
    mask: str | None
    """The file. `None` if the image has no mask."""
    content: str = ""
    """A hash of the decoded image. Phase keys are made from it, so it never changes form."""
    mask_content: str = ""
    """The same for the mask, together with the class that each of its values stands for."""
    group: str = ""
    """Its patient, video or scene, if the data has groups."""
    volume: str = ""
    """The volume that it is a slice of, for Dice. Empty: it stands alone."""


@dataclass(frozen=True)
class Coding:
    """How values in mask files become class ids."""

    ids: dict[int, int]
    """From each value that occurs to its class, or to VOID."""
    by_color: bool = False
    """Are the values colours, packed as 0xRRGGBB?"""


@dataclass(frozen=True)
class Catalog:
    name: str
    fingerprint: str
    """A hash of the decoded images and masks, in order. Paths play no part."""
    class_names: tuple[str, ...]
    train: tuple[Sample, ...]
    """The images that a labelled subset is drawn from. All have masks."""
    extra: tuple[Sample, ...]
    """Training images without masks."""
    val: tuple[Sample, ...]
    test: tuple[Sample, ...] = ()
    coding: Coding = field(default_factory=lambda: Coding({}))
    generated: Generated | None = None
    notices: tuple[str, ...] = ()
    pixels: dict[str, dict[int, int]] = field(default_factory=dict)
    """For each split of files, its pixels by class id."""

    @property
    def classes(self) -> int:
        return len(self.class_names)


@dataclass(frozen=True)
class Subset:
    """A replicate's training images, as positions in `catalog.train + catalog.extra`."""

    labeled: tuple[int, ...]
    unlabeled: tuple[int, ...]
    notices: tuple[str, ...] = ()
