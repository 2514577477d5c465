"""Medical, satellite and polygon data, and what comes of following the advice that is printed."""

import json
import shutil

import make_cases
import numpy as np
import pytest
from data_support import (
    NAMES,
    POOL,
    advice,
    counts,
    lay,
    lines,
    loaded,
    outcome,
    picture,
    read,
    subset_of,
    to_paste,
    truth,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from make_cases import look, nifti, put, scan
from support import plan_of

from eln_study.data.catalog import Sample
from eln_study.data.classes import CITYSCAPES
from eln_study.data.ingest.splits.list_file import select
from eln_study.errors import InputError
from eln_study.study.checks import scores_of

PLAIN = ("images/{s}/s{n}.png", "masks/{s}/s{n}.png")


def make(name, folder):
    make_cases.RNG = np.random.default_rng(0)
    return make_cases.CASES[name](folder)


@pytest.mark.parametrize("name", make_cases.CASES)
def test_no_advice_leads_back_to_its_own_message(tmp_path, name):
    attempt = make(name, tmp_path)[0]
    for message in outcome(tmp_path, *attempt):
        for offered in to_paste(message):
            keys = {text.partition("=")[0] for text in offered}
            kept = [text for text in attempt if text.partition("=")[0] not in keys]
            assert message not in outcome(tmp_path, *kept, *offered)


def test_fillers_neither_score_a_filter_nor_feed_the_oracle(tmp_path):
    make("placeholder_masks", root := tmp_path / "set")
    study = "replicates: 1\narms:\n  a: {filter: threshold}\n  b: {filter: oracle}\n"
    (trial,) = plan_of(tmp_path, study, f"data.root={root}", "data.labeled=1").trials
    assert counts(trial.catalog) == (6, 30, 3, 0)
    assert not [score for score in scores_of(trial) if score.startswith("filter/")]
    assert counts(read(root, "data.blank_masks=background")) == (36, 0, 3, 0)


def test_each_arm_finds_fillers_by_its_own_lists(tmp_path):
    make("placeholder_masks", tmp_path / "set")
    arms = "  a: {data.blank_masks: background}\n  b: {data.labeled_list: set/labeled.txt}\n"
    plan = plan_of(tmp_path, f"replicates: 1\narms:\n{arms}", f"data.root={tmp_path / 'set'}")
    assert {t.arm.name: len(t.catalog.extra) for t in plan.trials} == {"a": 0, "b": 30}


def test_lists_are_followed_where_validation_is_held_out(tmp_path):
    make("placeholder_masks", tmp_path)
    for kind in ("images", "masks"):
        shutil.rmtree(tmp_path / kind / "val")
    catalog, subset = subset_of(tmp_path, "data.labeled_list=labeled.txt")
    assert counts(catalog) == (5, 30, 1, 0) and len(subset.labeled) == 5
    assert "1 of the 6 images in labeled.txt are held out" in subset.notices[0]


def test_true_blank_masks_stay_labels(tmp_path):
    files = {"labeled.txt": lines(range(3))}
    lay(tmp_path, *PLAIN, mask=lambda n: truth(n) * (n % 2 == 1), files=files)
    catalog = read(tmp_path, "data.labeled_list=labeled.txt")
    assert counts(catalog) == (6, 0, 3, 0) and not catalog.notices


@pytest.mark.parametrize(
    ("name", "held_out"),
    [
        ("TCGA_CS_49{k}_{n}", 4),
        ("video{k}/{n}", 4),
        ("scene-{k}-tile-{n}", 4),
        ("photo_{n}", 2),
        ("200{k}_{n}", 2),
        ("IMG_2019030{k}_{n}", 2),
        ("class{k}_{n}", 2),
        ("cju{k}x{n}", 2),
    ],
)
def test_groups_are_found_by_names(tmp_path, name, held_out):
    assert len(read(lay(tmp_path, f"images/{name}.png", f"masks/{name}.png", POOL)).val) == held_out


def test_numbered_objects_are_merged_as_offered(tmp_path):
    make("instance_labels", tmp_path)
    catalog = read(tmp_path, *advice(tmp_path, "only in a number")[0])
    assert catalog.class_names == ("background", "cow")
    assert loaded(catalog)["s1"].mask.sum() == 3 * 200


def test_a_shape_inside_another_stays_on_top(tmp_path):
    make("buried_class", tmp_path)
    assert all((item.mask == 2).sum() == 64 for item in loaded(read(tmp_path)).values())


def blob(n):
    return np.uint8(truth(n) == 1)


@pytest.mark.parametrize(
    ("kind", "mask"),
    [
        ("png", lambda n: look([(68, 1, 84), (253, 231, 36)], blob(n))),
        ("png", lambda n: look([(255, 255, 255), (200, 0, 0)], blob(n))),
        ("png", lambda n: look([30, 215], blob(n))),
        ("png", lambda n: look([255, 0], blob(n))),
        ("png", lambda n: blob(n) + 1),
        ("jpg", lambda n: look([255, 0], blob(n))),
    ],
)
def test_binary_on_a_background_that_is_not_black(tmp_path, kind, mask):
    lay(tmp_path, PLAIN[0], "masks/{s}/s{n}." + kind, mask=mask)
    offered = advice(tmp_path, "% of the pixels", "data.binary=true")[0]
    assert np.array_equal(loaded(read(tmp_path, *offered))["s1"].mask, blob(1))


def test_binary_with_a_black_margin_is_refused(tmp_path):
    def mask(n):
        return np.uint8(look([84, 253], blob(n)) * (np.arange(make_cases.W) < 53))

    with pytest.raises(InputError, match="95% of the pixels"):
        read(lay(tmp_path, *PLAIN, mask=mask), "data.binary=true")


def test_binary_does_not_take_opacity_for_the_object_of_a_painted_mask(tmp_path):
    def mask(n, margin):
        pixels = look([(0, 0, 0, 255), (255, 0, 0, 255)], blob(n))
        pixels[:, -2:, 3] = margin
        return pixels

    lay(tmp_path, *PLAIN, mask=lambda n: mask(n, 128))
    assert np.array_equal(loaded(read(tmp_path, "data.binary=true"))["s1"].mask, blob(1))
    with pytest.raises(InputError, match=r"transparent.*data\.colors"):
        read(lay(tmp_path, *PLAIN, mask=lambda n: mask(n, 0)), "data.binary=true")


def test_binary_finds_the_background_of_a_colour_table(tmp_path):
    table = {"colors.txt": "leaf:128,0,0\nstem:0,128,0\nbackground:0,0,0\n"}
    lay(tmp_path, *PLAIN, mask=lambda n: look(make_cases.COLORS, truth(n)), files=table)
    catalog = read(tmp_path, "data.colors=colors.txt", "data.binary=true")
    assert np.array_equal(loaded(catalog)["s1"].mask, truth(1) > 0)


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("leftImg8bit/{s}/a/s{n}_leftImg8bit.png", "gtFine/{s}/a/s{n}_gtFine_labelIds.png"),
        ("leftImg8bit/{s}/a/s{n}_leftImg8bit.png", "gtFine/{s}/a/s{n}_gtFine_labelTrainIds.png"),
        ("{s}/s{n}.png", "{s}annot/s{n}.png"),
    ],
)
def test_own_classes_in_the_folders_of_a_public_set(tmp_path, images, masks):
    lay(tmp_path, images, masks, files={"mine.txt": "\n".join(NAMES)})
    assert read(tmp_path, *advice(tmp_path, "classes are your own")[0]).classes == 3
    stated = read(tmp_path, "data.class_names=mine.txt")
    (tmp_path / "mine.txt").rename(tmp_path / "classes.txt")
    for catalog in (stated, read(tmp_path)):
        assert catalog.class_names == NAMES and catalog.coding.ids == {0: 0, 1: 1, 2: 2}


def test_the_names_of_cityscapes_leave_its_ids_mapped(tmp_path):
    names = {"class_names.txt": "\n".join(["unlabeled", *CITYSCAPES.values()])}
    images, masks = "leftImg8bit/{s}/s{n}_leftImg8bit.png", "gtFine/{s}/s{n}_gtFine_labelIds.png"
    lay(tmp_path, images, masks, mask=lambda n: look([1, 7, 8], truth(n)), files=names)
    assert read(tmp_path, "data.accept=public_classes").coding.ids == {1: 255, 7: 0, 8: 1}


def test_a_figure_is_no_sample(tmp_path):
    make("figure_as_sample", tmp_path)
    assert counts(read(tmp_path)) == (10, 0, 2, 0)


@pytest.mark.parametrize(
    ("image", "mask", "channels"),
    [
        ("imagesTr/c_{n}_{c}", "labelsTr/c_{n}", ("0000", "0001", "0002")),
        ("B_{n}/B_{n}_{c}", "B_{n}/B_{n}_seg", ("flair", "t1", "t1ce", "t2")),
        ("B-{n}-000/B-{n}-000-{c}", "B-{n}-000/B-{n}-000-seg", ("t1c", "t2f")),
    ],
)
def test_one_channel_loads_as_offered(tmp_path, image, mask, channels):
    for n in range(4):
        nifti(tmp_path / f"{mask.format(n=n)}.nii", scan(n, 2)[1])
        for channel in channels:
            nifti(tmp_path / f"{image.format(n=n, c=channel)}.nii", scan(n, 2)[0])
    for channel, offered in zip(channels, advice(tmp_path, "each channel"), strict=True):
        catalog = read(tmp_path, *offered)
        assert counts(catalog) == (6, 0, 2, 0)
        assert all(sample.image.endswith(f"{channel}.nii") for sample in catalog.train)


def test_another_fold(tmp_path):
    make("nnunet_folds", tmp_path)
    assert {s.volume for s in read(tmp_path, "data.fold=2").val} == {"case_4_0000", "case_5_0000"}
    with pytest.raises(InputError, match="folds 0 to 2"):
        read(tmp_path, "data.fold=3")
    (tmp_path / "splits_final.json").unlink()
    with pytest.raises(InputError, match="no list of folds"):
        read(tmp_path, "data.fold=1")


@settings(max_examples=60)
@given(
    st.recursive(
        st.sampled_from(["a", "b", 1, None]),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(st.sampled_from(["train", "val", "x"]), inner)
        ),
        max_leaves=8,
    ),
    st.integers(0, 2),
)
def test_any_json_names_images_or_is_refused(tmp_path_factory, content, fold):
    (path := tmp_path_factory.getbasetemp() / "folds.json").write_text(json.dumps([content]))
    pool = [Sample(name, f"/set/{name}.png", None) for name in "ab"]
    try:
        chosen = select(path, pool, "data.val_list", fold)
    except InputError as error:
        assert "folds.json" in str(error)
    else:
        assert chosen and all(f'"{pool[n].id}"' in path.read_text() for n in chosen)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 2), min_size=2, max_size=4))
def test_each_export_follows_its_own_list(tmp_path_factory, held_out):
    root = tmp_path_factory.mktemp("exports")
    for task, held in enumerate(held_out):
        put(root / f"t{task}/{('val', 'valid')[task % 2]}.txt", lines([held]))
        for n in range(3):
            put(root / f"t{task}/images/s{n}.png", picture(3 * task + n))
            put(root / f"t{task}/masks/s{n}.png", truth(n))
    catalog = read(root)
    assert [s.id for s in catalog.val] == [f"t{task}/s{n}" for task, n in enumerate(held_out)]
    assert len(catalog.train) == 2 * len(held_out)


def test_the_colour_tables_of_exports_must_agree(tmp_path):
    tables = {"t0/labelmap.txt": make_cases.TABLE}
    tables["t1/labelmap.txt"] = "background:0,0,0\nstem:128,0,0\nleaf:0,128,0\n"
    paths = "t{k}/images/s{n}.png", "t{k}/masks/s{n}.png"
    lay(tmp_path, *paths, POOL, lambda n: look(make_cases.COLORS, truth(n)), tables)
    with pytest.raises(InputError, match="number their classes differently"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("images", "masks", "setting"),
    [
        ("images/{s}/s{n}.png", "gt/fine/{s}/s{n}.png", "masks_from=fine"),
        ("{s}/images/s{n}.png", "{s}/gt/v2/fine/s{n}.png", "masks_from=v2/fine"),
        ("raw/day/{s}/s{n}.png", "masks/{s}/s{n}.png", "images_from=day"),
    ],
)
def test_a_nested_folder_is_chosen(tmp_path, images, masks, setting):
    lay(tmp_path, images, masks)
    other = [path.replace("fine", "coarse").replace("day", "night") for path in (images, masks)]
    for source, copy in zip((images, masks), other, strict=True):
        if source != copy:
            lay(tmp_path, copy, None)
    catalog = read(tmp_path, f"data.{setting}")
    assert counts(catalog) == (6, 0, 3, 0)
    assert not [s for s in catalog.train if "coarse" in s.mask or "night" in s.image]


def test_a_folder_of_unusable_masks_is_named(tmp_path):
    make("nested_masks_from", tmp_path)
    with pytest.raises(InputError, match=r"image-level/0009\.mat: a \.mat without a 2-D matrix"):
        read(tmp_path)


def test_a_misspelt_folder_is_named(tmp_path):
    make("nested_masks_from", tmp_path)
    with pytest.raises(InputError, match=r"no such folder\. Did you mean 'pixel-level'"):
        read(tmp_path, "data.masks_from=pixel-levl")


def test_panoptic_is_named_behind_a_long_list_of_images(tmp_path):
    make("panoptic_unnamed", tmp_path)
    for path in tmp_path.glob("annotations/*.json"):
        path.write_text(json.dumps({"info": "x" * 70_000} | json.loads(path.read_text())))
    named = ["data.images=images/train", "data.masks=annotations/panoptic_train"]
    for attempt in ([], ["data.binary=true"], named):
        with pytest.raises(InputError, match="COCO panoptic"):
            read(tmp_path, *attempt)
