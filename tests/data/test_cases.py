"""Data in the forms that users bring. `make_cases.py` states the right result of each."""

import re
from typing import NamedTuple

import make_cases
import numpy as np
import pytest
from data_support import NAMES, assert_accounted, counts, loaded, noticed, read
from PIL import Image

from eln_study.errors import InputError


class Read(NamedTuple):
    classes: int | tuple[str, ...] = 3
    counts: tuple[int, ...] = (6, 0, 3, 0)
    notice: str = ""
    ids: dict | None = None


POOLED = (7, 0, 2, 0)
FROM_ONE = Read(("wall", "sky", "floor"), ids={0: 255, 1: 0, 2: 1, 3: 2})
PET = {1: 0, 2: 1, 3: 2}
BINARY = {0: 0, 255: 1}
LEAF = ("background", "leaf")

# For each attempt of a case, its result, or a pattern for its refusal.
RIGHT = {
    "control": [Read()],
    "zero_ignored_with_names": [
        r"class_names: .*names.txt do not fit.*data.void=\[0\]",
        FROM_ONE,
        FROM_ONE,
        "data.classes is 4, but the data names 3",
    ],
    "zero_ignored_last_class_absent": [FROM_ONE._replace(ids={0: 255, 1: 0, 2: 1})],
    "mmseg_img_dir_ann_dir": [Read()] * 3,
    "pet_trimaps": [Read(3, (5, 0, 1, 3), "test.txt, trainval.txt", PET)] * 2 + [Read(ids=PET)],
    "soft_edged_binary": [
        "data.binary=true",
        Read(2, notice="from 128 up"),
        "data.binary=true",
        "stray_ids: ",
    ],
    "jpeg_binary_masks": ["a JPEG.*data.binary=true", Read(2, notice="from 128 up")],
    "resized_ids": ["ids 1, 2, 3 occur only as thin lines"],
    "grey_0_29_255": ["data.values={0: 0, 29: 1, 255: 2}"],
    "binary_one_name": [Read(("background", "polyp"), ids=BINARY)],
    "binary_one_stray_pixel": ["stray pixels.*s2.png: 3"],
    "colour_tables": [Read(NAMES, ids={0: 0, 128 << 16: 1, 128 << 8: 2})] * 6,
    "class_name_files": [Read(NAMES, ids={0: 0, 1: 1, 2: 2})] * 4,
    "nodata_negative": [r"data.void=\[-100\]", Read(ids={-100: 255, 0: 0, 1: 1, 2: 2})],
    "exif_180_stored_mask": ["exif: 9 image.*turned.*masks are not"],
    "csv_list_with_header": [Read(counts=(4, 0, 3, 0))],
    "class_absent_from_validation": [Read(notice="No validation mask holds: class 2")],
    "transparent_background": [Read(("background", "object"), notice="Transparent")] * 2,
    "labelme_per_image_ids": ["number their classes differently.*apple.*pea"] * 3,
    "instance_ids": ["instances: ", Read(2, POOLED), "data.binary=true"],
    "second_mask_of_an_image": [r"unused_masks: 1 mask.*\(4\)_mask_1"] * 4,
    "misnamed_masks_maskless": ["unused_masks: 3 mask.*letter case"],
    "capitalised_splits_pooled": [Read(counts=(6, 0, 3, 3))],
    "cvat_project_subsets": [Read(NAMES, (5, 0, 2, 2))],
    "voc_train_and_test_lists": [Read(NAMES, (5, 0, 2, 2))],
    "roboflow_png_masks": [Read(NAMES), Read(NAMES, (5, 0, 1, 0))],
    "yolo_polygons": [Read(LEAF)] * 2,
    "coco_polygons": [Read(LEAF, POOLED)] * 2,
    "labelme_json_beside_png": [Read(LEAF, POOLED)],
    "label_studio_brush": ["Label Studio"],
    "kaggle_rle": ["run-length CSV"] * 2,
    "npy_masks": [Read()],
    "parquet": ["Parquet.*unpack"],
    "tiff_rgb_nir": [Read(notice="band 4 .* is dropped")],
    "tiff_many_bands": ["has 12 bands.*data.bands"],
    "tiff_float_rgb": ["floating-point.*data.intensity"],
    "twelve_bit_with_hot_pixel": [Read(notice="0 to 4095")],
    "tiff_stacks": [Read(counts=(30, 0, 15, 0))],
    "drive_field_of_view": [
        Read(2, POOLED, "taken from '1st_manual'. 'mask' fits too"),
        "same_masks: ",
    ],
    "per_scene_folders": [Read(counts=(6, 0, 3, 0))] * 2,
    "augmented_copies_held_out": [Read(counts=(15, 0, 3, 0))],
    "suffix_differs_by_split": ["data.image_suffix leaves out"],
    "placeholder_masks": [
        Read(3, (6, 30, 3, 0), "30 training mask.* are blank"),
        Read(3, (6, 30, 3, 0), "30 training mask.* are blank"),
    ],
    "nodata_mask": ["nodata: .*tag says 0"],
    "nodata_image": [Read(3, (6, 0, 3, 0), "no-data value")],
    "own_cityscapes": [Read(("background", "crop", "weed"), (6, 0, 3, 0))],
    "patient_held_out": [Read(3, (64, 0, 16, 0), "2 of 10 whole")],
    "slice_axis": [Read(3, (25, 0, 5, 0), "along axis 1")],
    "instance_labels": ["cow-1, cow-2, cow-3 differ only in a number"],
    "class_folders_merged": ["class_folders: .*crack, dent"],
    "figure_as_sample": [Read(2, (10, 0, 2, 0), "not used, such as overview.jpg")],
    "buried_class": [Read(3, (19, 0, 5, 0))],
    "binary_advice": ["inverted: 100% of the pixels"],
    "modalities": ["one for each channel.*data.image_suffix=_0000"],
    "lists_per_export": [Read(3, (18, 0, 9, 0))],
    "nested_masks_from": [Read(3, (7, 4, 2, 0))],
    "mat_struct": [Read(2, (7, 0, 2, 0))],
    "nnunet_folds": [Read(3, (16, 0, 8, 0), "Fold 0 is read")] * 2,
    "panoptic_unnamed": ["COCO panoptic"],
}


def make(name, folder):
    make_cases.RNG = np.random.default_rng(0)
    return make_cases.CASES[name](folder)


@pytest.mark.parametrize("name", make_cases.CASES)
def test_each_case_gives_its_right_result(tmp_path, name):
    for attempt, right in zip(make(name, tmp_path), RIGHT[name], strict=True):
        if isinstance(right, str):
            with pytest.raises(InputError, match=f"(?s){right}") as refusal:
                read(tmp_path, *attempt)
            assert "damaged" not in str(refusal.value)
            continue
        catalog = read(tmp_path, *attempt)
        assert right.classes in (catalog.classes, catalog.class_names)
        assert counts(catalog) == right.counts
        assert right.ids in (None, catalog.coding.ids)
        assert not right.notice or noticed(catalog, right.notice), catalog.notices
        if "data.root=." in attempt:
            assert_accounted(catalog, tmp_path)


def scene(name):
    return int(re.search("[0-9]+", name)[0])


def test_soft_edges_are_cut_at_128(tmp_path):
    make("soft_edged_binary", tmp_path)
    for name, item in loaded(read(tmp_path, "data.binary=true")).items():
        stored = np.array(Image.open(next(tmp_path.glob(f"masks/*/{name}.png"))))
        assert np.array_equal(item.mask, stored >= 128)


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("jpeg_binary_masks", "data.binary=true"),
        ("binary_one_stray_pixel", "data.binary=true"),
        ("transparent_background", "data.binary=true"),
        ("transparent_background", "data.colors=colors.txt"),
        ("drive_field_of_view", "data.root=training"),
    ],
)
def test_the_object_is_where_it_was_drawn(tmp_path, name, setting):
    make(name, tmp_path)
    for own, item in loaded(read(tmp_path, setting)).items():
        assert np.array_equal(item.mask, make_cases.ids(scene(own), 2))


def test_twelve_bits_keep_their_grey_levels(tmp_path):
    make("twelve_bit_with_hot_pixel", tmp_path)
    for name, item in loaded(read(tmp_path)).items():
        stored = np.array(Image.open(next(tmp_path.glob(f"images/*/{name}.png"))))
        assert np.array_equal(item.image[..., 0], np.minimum(stored // 16, 255))


def test_copies_of_a_photo_stay_on_one_side(tmp_path):
    make("augmented_copies_held_out", tmp_path)
    for seed in range(4):
        catalog = read(tmp_path, f"seed={seed}")
        assert not {scene(s.id) for s in catalog.train} & {scene(s.id) for s in catalog.val}
