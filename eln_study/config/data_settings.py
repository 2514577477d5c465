"""The settings under `data`: where the files are, what they mean, and their size in training."""

import re
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from eln_study.config import value_types as v
from eln_study.config.value_types import Section, parse_integer, parse_number

OTHER = "other"
"""In `data.values`, stands for every value that no other key names."""
_SPAN = re.compile(r"(-?[0-9]{1,10})(?:\s*(?:-|\.\.)\s*(-?[0-9]{1,10}))?")
_RULES = ("minmax", "percentile", "band_minmax", "band_percentile")


def span(key: str) -> tuple[int, int]:
    """The first and the last mask value that a key of `data.values` stands for."""
    match = _SPAN.fullmatch(key)
    if not match or int(match[1]) > int(match[2] or match[1]):
        raise ValueError(
            f"has the key '{key}', which should be a value, a range such as 1-9, or {OTHER}"
        )
    return int(match[1]), int(match[2] or match[1])


def _value_map(given: Any) -> Any:
    """Returns (key, class) pairs, since a mapping would be read as a section of settings."""
    pairs = list(given.items()) if isinstance(given, dict) else given or []
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise ValueError("should map mask values to classes, as in {0: void, 1: wall, 2: sky}")
    # YAML reads {0:1} as the key "0:1" without a value.
    pairs = [str(k).split(":", 1) if to is None and ":" in str(k) else (k, to) for k, to in pairs]
    pairs = [(str(key).strip(), _target(to)) for key, to in pairs]
    spans = sorted(span(key) for key, _ in pairs if key != OTHER)
    for (_, end), (start, _) in pairwise(spans):
        if start <= end:
            raise ValueError(f"names the value {start} twice")
    if len({type(to) for _, to in pairs if to != "void"}) > 1:
        raise ValueError("should give all classes by id, or all by name")
    return pairs


def _target(to: Any) -> int | str:
    if isinstance(to, str) and not re.fullmatch(r"\s*(-?[0-9]+)?\s*", to):
        return "void" if to.strip().lower() in ("void", "ignore") else to.strip()
    if isinstance(to, bool) or not isinstance(to, int | str) or not 0 <= parse_integer(to) <= 255:
        raise ValueError("should give each value a class id from 0 to 254, a name, or void")
    return "void" if int(to) == 255 else int(to)


def _bands(given: Any) -> Any:
    bands = given if isinstance(given, list | tuple) else [] if given is None else [given]
    bands = [parse_integer(band) for band in bands]
    if len(bands) not in (0, 1, 3) or min(bands, default=1) < 1:
        raise ValueError("should be one band or three, counted from 1, as in [3, 2, 1]")
    return bands


def _intensity(given: Any) -> Any:
    if given is None or given in _RULES:
        return given
    ends = [parse_number(end) for end in given] if isinstance(given, list | tuple) else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"should be [low, high], or one of {', '.join(_RULES)}")
    return ends


def _amount(given: Any) -> float:
    number = parse_number(given)
    if number <= 0 or (number > 1 and (not number.is_integer() or "%" in str(given))):
        raise ValueError("should be a share above 0 and up to 1, or a whole number of images")
    return int(number) if number > 1 else number


_SHARE = {"type": "number", "exclusiveMinimum": 0, "maximum": 1}
_RANGE = {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2}

MaskValue = Annotated[int, Field(ge=-(2**31), lt=2**31), BeforeValidator(parse_integer)]
ValueMap = Annotated[
    tuple[tuple[str, int | str], ...],
    BeforeValidator(_value_map),
    WithJsonSchema({"type": "object"}),
]
Amount = Annotated[
    float | int,
    BeforeValidator(_amount),
    WithJsonSchema({"anyOf": [_SHARE, {"type": "integer", "minimum": 2}]}),
]
Axis = Annotated[int, Field(ge=1, le=3), BeforeValidator(parse_integer)]
Bands = Annotated[tuple[int, ...], BeforeValidator(_bands)]
Intensity = Annotated[
    tuple[float, float] | str | None,
    BeforeValidator(_intensity),
    WithJsonSchema({"anyOf": [_RANGE, {"enum": list(_RULES)}, {"type": "null"}]}),
]


_MOST_GENERATED = 1_000_000


QuestionName = Literal[
    "blank_masks", "class_folders", "class_names", "copies", "editions", "exif", "groups",
    "instances", "intensity", "inverted", "lines", "mask_folder", "masks_as_images", "nodata",
    "numbered_names", "overlap", "public_classes", "same_masks", "slice_axis", "split_folder",
    "stray_ids", "thin_class", "unused_masks", "void_255", "zero",
]  # fmt: skip


class Generated(Section):
    train: Annotated[v.Count, Field(le=_MOST_GENERATED)] = 0
    """Training images to generate when no files are given. 0: the recipe needs files."""
    val: Annotated[v.PositiveCount, Field(le=_MOST_GENERATED)] = 100
    """Validation images to generate."""
    size: v.Pixels = 48
    """Side of a generated image."""
    seed: v.Count = 0
    """Seed of the generated set. It is the same set in every replicate."""


class Data(Section):
    root: v.PathText = None
    """The data set's folder."""
    layout: Literal[
        "auto", "plain", "voc", "cityscapes", "camvid", "folders", "coco", "yolo", "labelme", "hdf5"
    ] = "auto"
    """How the files are arranged under `data.root`."""
    labeled: Amount | None = None
    """Share or count of the masks to use. Unset: all if there are unlabelled images, else 1/20."""
    subset: Literal["random", "covering"] = "random"
    """How they are drawn. `covering` subsets hold every class, where their size allows."""
    size: v.Pixels | None = None
    """Scale images so that the shorter side has this length. Unset: keep their size."""
    resize: v.Shape | None = None
    """Scale images to exactly [height, width]. Overrides an earlier `data.size`."""
    crop: v.Shape = (512, 512)
    """Size of the random training crop, [height, width]. Smaller images are padded."""
    classes: v.ClassCount | None = None
    """Number of classes. Unset: from the class names, or else from the masks."""
    class_names: v.PathText = None
    """A file of class names: one a line in the order of the ids, numbered, CSV, JSON or YAML."""
    values: ValueMap = ()
    """What each mask value means: `{0: void, 29: leaf, 100-255: stem}`, or with class ids."""
    void: Annotated[tuple[MaskValue, ...], v.one_or_many] = ()
    """Mask values to ignore, besides 255."""
    binary: v.Switch | None = None
    """Is every value but 0 the object, even 255? Unset: yes if the masks hold only 0 and 255."""
    colors: v.PathText = None
    """Colour table for colour masks: `name:R,G,B` or `R G B name` lines, in the order of ids."""
    overlap: Literal["inner", "last", "smallest", "void"] = "inner"
    """Which of two overlapping polygons wins. `inner`: one inside the other, else the last."""
    bands: Bands = ()
    """The bands that give red, green and blue, counted from 1, or one band for grey."""
    intensity: Intensity = None
    """The [range that is scaled to 8 bits](formats.md#intensity). 8-bit images ignore it."""
    nodata: v.Switch = True
    """Use a GeoTIFF's no-data tag: that value is void in masks, and ignored in scaling."""
    slice_axis: Axis | None = None
    """The axis that volumes are cut along: 1, 2 or 3. Unset: by the header in NIfTI, else 1."""
    mask_key: Annotated[str, v.Text] = ""
    """Where a `.mat` file holds several matrices, the name of the mask, or `struct.field`."""
    exif: v.Switch = True
    """Rotate images and masks by their EXIF orientation."""
    images_from: Annotated[str, v.Text] = ""
    """Where several folders under `data.root` could hold the images, the name of the right one."""
    masks_from: Annotated[str, v.Text] = ""
    """Like `data.images_from`, for the masks' folder or a COCO file."""
    images: v.PathText = None
    """Training images, as a folder or a glob, in place of `data.root`."""
    masks: v.PathText = None
    """Their masks, as a folder, a glob or a COCO file."""
    val_images: v.PathText = None
    """Validation images, as a folder or a glob."""
    val_masks: v.PathText = None
    """Their masks."""
    test_images: v.PathText = None
    """Test images, as a folder or a glob."""
    test_masks: v.PathText = None
    """Their masks."""
    unlabeled_images: v.PathText = None
    """Further images that have no masks, as a folder or a glob."""
    image_suffix: Annotated[str, v.Text] = ""
    """The end of an image's stem that its mask lacks, such as `_sat`."""
    mask_suffix: Annotated[str, v.Text] = ""
    """The end of a mask's stem that its image lacks, such as `_mask`."""
    image_prefix: Annotated[str, v.Text] = ""
    """The start of an image's stem that its mask lacks, such as `img_`."""
    mask_prefix: Annotated[str, v.Text] = ""
    """The start of a mask's stem that its image lacks, such as `gt_`."""
    sbd: v.PathText = None
    """SBD's folder, where it is not beside VOC."""
    train_list: v.PathText = None
    """A list of the training images."""
    val_list: v.PathText = None
    """A list of the validation images."""
    test_list: v.PathText = None
    """A list of the test images."""
    fold: v.Count = 0
    """The fold to take from a list of folds, such as nnU-Net's `splits_final.json`."""
    labeled_list: v.PathText = None
    """A list of the labelled images, or a folder of the paper's or UniMatch's lists."""
    unlabeled_list: v.PathText = None
    """A list of the unlabelled images. Unset: every training image that is not labelled."""
    group: v.Pattern = None
    """A regular expression that finds the patient, video or scene in a name. Groups stay whole."""
    volume: v.Pattern = None
    """Like `data.group`, for the volume of a Dice score. Unset: a slice's file, or its group."""
    holdout: v.Ratio = 0.2
    """Share held out for validation, from `seed`, where the data has no validation split."""
    maskless: Literal["refuse", "unlabeled", "background"] = "refuse"
    """What an image without a mask is: a mistake, an unlabelled image, or one without objects."""
    blank_masks: Literal["auto", "unlabeled", "background"] = "auto"
    """What a blank training mask is: a placeholder for an unlabelled image, or a real label."""
    ids_repeat: v.Switch = False
    """Different images in different splits may share a name. Their content is still compared."""
    accept: Annotated[tuple[QuestionName, ...], v.one_or_many] = ()
    """The [questions](data.md#questions) to answer with "as it is read"."""
    generated: Generated = Generated()
