"""The settings under `data`: where the files are, what they mean, and their size in training."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from eln_study.config import data_values as d
from eln_study.config import values as v
from eln_study.config.values import Section

_MOST_GENERATED = 1_000_000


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
    labeled: v.Ratio | None = None
    """Share of the training masks to use. Unset: all if there are unlabelled images, else 1/20."""
    size: v.Pixels | None = None
    """Scale images so that the shorter side has this length. Unset: keep their size."""
    resize: v.Shape | None = None
    """Scale images to exactly [height, width]. Overrides `data.size`."""
    crop: v.Shape = (512, 512)
    """Size of the random training crop, [height, width]. Smaller images are padded."""
    classes: v.ClassCount | None = None
    """Number of classes. Unset: from the class names, or else from the masks."""
    class_names: v.PathText = None
    """A file of class names: one a line in the order of the ids, numbered, CSV, JSON or YAML."""
    values: d.ValueMap = ()
    """What each mask value means: `{0: void, 29: leaf, 100-255: stem}`, or with class ids."""
    void: Annotated[tuple[d.MaskValue, ...], v.one_or_many] = ()
    """Mask values to ignore, besides 255."""
    binary: v.Switch | None = None
    """Is every value but 0 the object, even 255? Unset: yes if the masks hold only 0 and 255."""
    colors: v.PathText = None
    """Colour table for colour masks: `name:R,G,B` or `R G B name` lines, in the order of ids."""
    overlap: Literal["last", "smallest", "void"] = "last"
    """Where polygons of different classes overlap: which one wins, or that neither does."""
    bands: d.Bands = ()
    """The bands that give red, green and blue, counted from 1, or one band for grey."""
    intensity: d.Intensity = None
    """The [range that is scaled to 8 bits](formats.md#intensity). 8-bit images ignore it."""
    nodata: v.Switch = True
    """Use a GeoTIFF's no-data tag: that value is void in masks, and ignored in scaling."""
    slice_axis: d.Axis | None = None
    """The axis that volumes are cut along: 1, 2 or 3. Unset: 3 for NIfTI, else 1."""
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
    generated: Generated = Generated()
