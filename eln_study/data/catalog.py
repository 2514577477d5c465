"""A data set after its checks: which images there are, and what their masks mean."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
    """The volume that it is a slice of, for Dice. Empty for a single image."""
    page: int = 0
    """Its position in a file of many slices."""
    shapes: str = field(default="", repr=False)
    """This image's polygons, encoded for `decode.shapes`. Empty if the mask is a picture."""
    classes: tuple[int, ...] = field(default=(), repr=False)
    """Those that its mask holds."""
    specks: tuple[int, ...] = field(default=(), repr=False)
    """Those of them that have under 0.5% of its pixels."""


@dataclass(frozen=True)
class Decoding:
    """How image files become 8-bit RGB. The fields are the settings of the same names."""

    bands: tuple[int, ...] = ()
    intensity: tuple[float, float] | str | None = None
    exif: bool = True
    slice_axis: int | None = None
    nodata: bool = True

    @classmethod
    def of(cls, flat: Mapping[str, Any]) -> Decoding:
        """From the dotted settings of a stored study or model.

        A setting that is missing there did not exist yet, and gets the value that decodes as then.
        """
        intensity = flat.get("data.intensity")
        return cls(
            tuple(flat.get("data.bands", ())),
            (intensity[0], intensity[1]) if isinstance(intensity, list | tuple) else intensity,
            flat.get("data.exif", True),
            flat.get("data.slice_axis"),
            flat.get("data.nodata", False),
        )


@dataclass(frozen=True)
class Coding:
    """How values in mask files become class ids."""

    ids: dict[int, int]
    """From each value that occurs to its class, or to VOID."""
    by_color: bool = False
    """True if the values are colours, packed as 0xRRGGBB."""
    by_brightness: bool = False
    """For `data.binary`: a mask may be any picture, and its brightness is its value."""
    exif: bool = True
    slice_axis: int | None = None
    mask_key: str = ""


@dataclass(frozen=True)
class TrainingImages:
    """What an exported model needs to know of the files that it was trained on."""

    size: tuple[int, int]
    """The median height and width."""
    most_pixels: int
    values: tuple[int | None, ...]
    """Each class's commonest value in the masks, or its colour as in `Coding`."""
    by_color: bool = False
    slice_axis: int | None = None
    span: tuple[float, float, float] | None = None
    """Of deep files: the lowest value, and the highest of the dimmest and of the brightest file."""


class Unused(NamedTuple):
    path: str
    """Relative to the data's folder."""
    why: str


class Taken(NamedTuple):
    """A folder or file, and what it was read as."""

    what: str
    place: str
    files: int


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
    decoding: Decoding = Decoding()
    layout: str = ""
    taken: tuple[Taken, ...] = ()
    unused: tuple[Unused, ...] = ()
    """Every other file under the data's folders."""
    val_is_held_out: bool = False
    """True if the data had no validation split, and `val` was drawn from its training images."""
    training: TrainingImages | None = None
    widths: dict[int, float] = field(default_factory=dict)
    """How wide each class's regions are on average, as a share of their image's shorter side."""
    absent: dict[str, list[int]] = field(default_factory=dict)
    """The classes that no mask of `val` or `test` holds. Its scores leave them out."""

    @property
    def classes(self) -> int:
        return len(self.class_names)


@dataclass(frozen=True)
class Subset:
    """A replicate's training images, as positions in `catalog.train + catalog.extra`."""

    labeled: tuple[int, ...]
    unlabeled: tuple[int, ...]
    notices: tuple[str, ...] = ()
    drawn: str = ""
    """`data.subset`, unless the labelled images are listed, or are all that have masks."""
