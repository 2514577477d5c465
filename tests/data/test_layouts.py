"""Folders, names and lists as public data sets and tools have them."""

import json
import os
import re

import numpy as np
import pytest
from data_support import (
    POOL,
    TRAIN_VAL,
    advice,
    assert_accounted,
    counts,
    lay,
    lines,
    loaded,
    noticed,
    picture,
    questions,
    read,
    samples,
    splits,
    to_paste,
    truth,
)

from eln_study.data.ingest import files as tree
from eln_study.errors import InputError

THREE = splits("train", "val", "test")


def scene(path):
    return int(re.findall("[0-9]+", os.path.splitext(path)[0].removesuffix("_0000"))[-1])


def assert_read_as(catalog, root, parts):
    """Each scene lies in its own split and has its own mask. Held-out images were training's."""
    wanted = {"train": (), "val": (), "test": ()} | parts
    found = {name: {scene(s.image) for s in getattr(catalog, name)} for name in wanted}
    if "val" not in parts:
        found |= {"train": found["train"] | found["val"], "val": set()}
    assert found == {name: set(numbers) for name, numbers in wanted.items()}
    items = loaded(catalog)
    assert all(np.array_equal(items[s.id].mask, truth(scene(s.image))) for s in samples(catalog))
    assert_accounted(catalog, root)


SPLIT_FOLDERS = {
    "LoveDA": ("{s}/Urban/images_png/{n}.png", "{s}/Urban/masks_png/{n}.png", "Train Val"),
    "Carvana": ("{s}/c{n}.jpg", "{s}_masks/c{n}_mask.gif", "train val test"),
    "ISIC": (
        "ISIC2018_Task1-2_{s}_Input/ISIC_{n}.jpg",
        "ISIC2018_Task1_{s}_GroundTruth/ISIC_{n}_segmentation.png",
        "Training Validation Test",
    ),
    "DeepGlobe": ("{s}/{n}_sat.jpg", "{s}/{n}_mask.png", "train valid"),
    "dev": ("{s}/img/s{n}.png", "{s}/gt/s{n}.png", "TRAINING dev Testing"),
    "glued": ("{s}/Images/s{n}.png", "{s}/Masks/s{n}.png", "TrainDataset valset TestDataset"),
    "years": ("images/{s}/s{n}.png", "annotations/{s}/s{n}.png", "train2017 val2017"),
    "eval": ("images/{s}/s{n}.png", "masks/{s}/s{n}.png", "train_set Eval"),
    "wrapped": ("Mask Data/images/{s}/s{n}.png", "Mask Data/masks/{s}/s{n}.png", "train val"),
    "a folder a case": ("{s}/case{n}/imaging.png", "{s}/case{n}/segmentation.png", "train val"),
    "images pooled": ("images/s{n}.jpg", "masks/{s}/s{n}.png", "train val test"),
    "masks pooled": ("images/{s}/s{n}.jpg", "masks/s{n}.png", "train val"),
    "in the names": ("{s}_{n}.bmp", "{s}_{n}_anno.bmp", "train val testA"),
}


@pytest.mark.parametrize("form", SPLIT_FOLDERS)
def test_splits_in_folders(tmp_path, form):
    images, masks, names = SPLIT_FOLDERS[form]
    lay(tmp_path, images, masks, splits(*names.split()))
    assert_read_as(read(tmp_path), tmp_path, dict(THREE[: len(names.split())]))


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("images/img_{n}.png", "masks/mask_{n}.png"),
        ("img_{n}.png", "label_{n}.png"),
        ("images/images/s{n}.png", "masks/masks/s{n}.png"),
        ("imagesTr/a_{n}_0000.png", "labelsTr/a_{n}.png"),
        ("T{k}/T{k}_{n}.tif", "T{k}/T{k}_{n}_mask.tif"),
        ("images/s{n}.jpg", "masks/s{n}.jpg.png"),
        ("photos/s{n}.jfif", "vessels/s{n}.png"),
        ("train_station/images/s{n}.png", "train_station/masks/s{n}.png"),
    ],
)
def test_pairing(tmp_path, images, masks):
    lay(tmp_path, images, masks, POOL, files={"README.md": "Hello"})
    assert_read_as(read(tmp_path), tmp_path, {"train": range(12)})


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("images/cat_{n}.png", "masks/dog_{n}.png"),
        ("images/p1_img_{n}.png", "masks/p2_mask_{n}.png"),
        ("images/a{k}/s{n}.png", "masks/b{k}/s{n}.png"),
    ],
)
def test_names_that_only_end_alike_are_not_paired(tmp_path, images, masks):
    with pytest.raises(InputError, match=r"12 training image\(s\) have no mask"):
        read(lay(tmp_path, images, masks, POOL))


def test_stated_prefixes(tmp_path):
    lay(tmp_path, "images/x_{n}.png", "masks/y_{n}.png", POOL)
    catalog = read(tmp_path, "data.image_prefix=x_", "data.mask_prefix=y_")
    assert_read_as(catalog, tmp_path, {"train": range(12)})


ROWS = [(n, name) for name, numbers in THREE for n in numbers]
SPLIT_LISTS = {
    "any case": {
        "splits/Training.txt": lines(range(6)),
        "splits/VALID.TXT": lines(range(6, 9), "s{}.jpg"),
        "splits/testing.csv": "id\n" + lines(range(9, 12)),
    },
    "no training list": {"val_ids.txt": lines(range(6, 9)), "test.lst": lines(range(9, 12))},
    "trainval": {
        "trainval.txt": lines(range(9)),
        "val.txt": lines(range(6, 9)),
        "test.txt": lines(range(9, 12)),
    },
    "JSON": {"splits.json": json.dumps({name: [f"s{n}" for n in own] for name, own in THREE})},
    "YAML": {"split.yaml": "".join(f"{k}:\n" + lines(own, "  - s{}.jpg") for k, own in THREE)},
    "a column": {"metadata.csv": ",id,split\n" + "".join(f"{n},s{n},{k}\n" for n, k in ROWS)},
}


@pytest.mark.parametrize("form", SPLIT_LISTS)
def test_splits_in_lists(tmp_path, form):
    lay(tmp_path, "images/s{n}.jpg", "masks/s{n}.png", POOL, files=SPLIT_LISTS[form])
    catalog = read(tmp_path)
    assert_read_as(catalog, tmp_path, dict(THREE))
    assert noticed(catalog, "The splits follow")


def test_lists_of_videos(tmp_path):
    files = {"ImageSets/2017/train.txt": "v0\nv1\n", "ImageSets/2017/val.txt": "v2\n"}
    lay(
        tmp_path, "JPEGImages/480p/v{k}/{n}.jpg", "Annotations/480p/v{k}/{n}.png", POOL, files=files
    )
    assert_read_as(
        read(tmp_path), tmp_path, {"train": [0, 1, 3, 4, 6, 7, 9, 10], "val": range(2, 12, 3)}
    )


def test_a_validation_list_with_a_wrong_line_is_not_passed_over(tmp_path):
    lay(tmp_path, "images/s{n}.jpg", "masks/s{n}.png", POOL, files={"val.txt": "s1\ns99\n"})
    with pytest.raises(InputError, match=r"val.txt:2: 's99' was not found"):
        read(tmp_path)


def test_each_of_two_folds_can_be_pasted(tmp_path):
    files = {"f0/val.txt": lines(range(3)), "f1/val.txt": lines(range(3, 6))}
    lay(tmp_path, "images/s{n}.jpg", "masks/s{n}.png", POOL, files=files)
    with pytest.raises(InputError, match="several lists") as refusal:
        read(tmp_path)
    held = [[s.id for s in read(tmp_path, *own).val] for own in to_paste(refusal.value)]
    assert held == [["s0", "s1", "s2"], ["s3", "s4", "s5"]]


@pytest.mark.parametrize(("first", "second"), [("gt", "my mask"), ("masks/leaf", "masks/stem")])
def test_each_of_two_mask_folders_can_be_pasted(tmp_path, first, second):
    for folder in (first, second):
        lay(tmp_path, "images/s{n}.jpg", folder + "/s{n}.png", POOL)
    with pytest.raises(InputError, match="several folders") as refusal:
        read(tmp_path)
    masks = [read(tmp_path, *own).train[0].mask for own in to_paste(refusal.value)]
    assert sorted(map(os.path.dirname, masks)) == [str(tmp_path / f) for f in (first, second)]


def test_a_folder_that_is_passed_over_can_be_taken(tmp_path):
    lay(tmp_path, "{s}/images/s{n}.jpg", "{s}/labels/s{n}.png")
    lay(tmp_path, "{s}/images/s{n}.jpg", "{s}/masks/s{n}.png", mask=lambda n: truth(0))
    assert questions(tmp_path) == ["mask_folder", "same_masks"]
    other = advice(tmp_path, "fits too")[0]
    assert_read_as(read(tmp_path, *other), tmp_path, dict(TRAIN_VAL))


def test_what_lies_outside_the_splits_is_named(tmp_path):
    files = {
        "unlabeled/more/u.png": picture(20),
        "images/test/t.png": picture(21),
        "images/train/phone.heic": b"",
        "masks/train/lost.png": truth(0),
    }
    lay(
        tmp_path,
        "images/{s}/s{n}.png",
        "masks/{s}/s{n}.png",
        splits("train", "val", "spare"),
        files=files,
    )
    catalog = read(tmp_path)
    assert counts(catalog) == (6, 1, 3, 0)
    for pattern in (
        "6 file.*spare.*no split",
        "t.png.*without masks",
        "HEIC",
        "lost.png: no image",
    ):
        assert noticed(catalog, pattern)
    assert_accounted(catalog, tmp_path)


def test_a_second_observer_is_never_an_unlabelled_image(tmp_path):
    lay(tmp_path, "s{n}.jpg", "s{n}_1stHO.png", POOL)
    lay(tmp_path, "s{n}.jpg", "s{n}_2ndHO.png", POOL, mask=lambda n: truth(0))
    with pytest.raises(InputError, match=r"data\.mask_suffix"):
        read(tmp_path)
    given = ["data.mask_suffix=_1stHO", "data.maskless=unlabeled", "data.accept=unused_masks"]
    catalog = read(tmp_path, *given)
    assert_read_as(catalog, tmp_path, {"train": range(12)})


def test_augmented_copies_across_given_splits_are_a_question(tmp_path):
    lay(tmp_path, "images/{s}/p{k}_aug{n}.png", "masks/{s}/p{k}_aug{n}.png")
    assert questions(tmp_path) == ["copies"]


def test_a_workspace_inside_the_data_changes_nothing(tmp_path):
    before = read(lay(tmp_path, "s{n}.jpg", "s{n}.png", POOL))
    after = read(lay(tmp_path, "", "", [], files={"runs/overlays.png": picture(0)}))
    assert (after.fingerprint, after.notices) == (before.fingerprint, before.notices)
    assert [unused.path for unused in after.unused] == ["runs"]


def test_links_that_loop_end(tmp_path):
    lay(tmp_path, "images/{s}/s{n}.png", "masks/{s}/s{n}.png")
    (tmp_path / "images/train/up").symlink_to(tmp_path)
    (tmp_path / "self").symlink_to(tmp_path / "self")
    assert counts(read(tmp_path)) == (6, 0, 3, 0)


def test_too_many_files_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tree, "MAX_FILES", 10)
    with pytest.raises(InputError, match="more than 10 files"):
        read(lay(tmp_path, "images/{s}/s{n}.png", "masks/{s}/s{n}.png"))


@pytest.mark.parametrize(
    ("name", "content", "true_name"),
    [
        ("scans/1.dcm", "", "DICOM.*NIfTI"),
        ("labels/s0.nrrd", "", "NRRD"),
        ("Annotations/s0.xml", "<annotation><bndbox>", "boxes, not outlines"),
        ("annotations.xml", "<annotations><version>", "CVAT's XML"),
        ("ann/s0.jpg.json", '{"objects": [{"classTitle": "a"}]}', "Supervisely"),
        ("project.json", '[{"annotations": [{"result": [{"from_name": "a"}]}]}]', "Label Studio"),
        ("via.json", '{"s0": {"regions": [{"shape_attributes": {}}]}}', "VIA"),
        ("masks.zip", "", "archive; unpack"),
        ("masks.pkl", "", "never loaded"),
    ],
)
def test_other_forms_are_refused_by_their_true_name(tmp_path, name, content, true_name):
    with pytest.raises(InputError, match=true_name):
        read(lay(tmp_path, "images/s{n}.jpg", None, splits(""), files={name: content}))


def test_a_few_labels_beat_a_full_folder_of_predictions(tmp_path):
    lay(tmp_path, "images/s{n}.png", "pseudo_labels/s{n}.png", POOL, mask=lambda n: truth(0))
    lay(tmp_path, "images/s{n}.png", "masks/s{n}.png", [("", range(4))])
    catalog = read(tmp_path, "data.maskless=unlabeled")
    assert counts(catalog) == (3, 8, 1, 0) and "/masks/" in catalog.train[0].mask
    for path in (tmp_path / "masks").iterdir():
        path.rename(path.with_stem(f"x{path.stem}y"))
    with pytest.raises(InputError, match=r"12 training image.* no mask"):
        read(tmp_path)


def test_numbered_photos_are_not_taken_for_copies(tmp_path):
    lay(tmp_path, "images/leaf_rot_{n}.png", "masks/leaf_rot_{n}.png", POOL)
    assert counts(read(tmp_path)) == (10, 0, 2, 0)


def test_lists_of_labelled_subsets_do_not_choose_the_training_split(tmp_path):
    files = {"train_1_4.txt": lines(range(3)), "train_1_2.txt": lines(range(6))}
    lay(tmp_path, "images/s{n}.png", "masks/s{n}.png", POOL, files=files)
    assert counts(read(tmp_path)) == (10, 0, 2, 0)


def test_a_note_on_one_image_is_no_list(tmp_path):
    files = {f"images/val_{n}.txt": f"val_{n}\n" for n in range(12)}
    lay(tmp_path, "images/val_{n}.png", "masks/val_{n}.png", POOL, files=files)
    assert counts(read(tmp_path)) == (10, 0, 2, 0)
