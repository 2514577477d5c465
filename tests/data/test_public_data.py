"""The public files: each is read or refused as it should be."""

import shutil

import numpy as np
import pytest
from data_support import read_mask
from PIL import Image
from scipy.io import loadmat
from support import PUBLIC, catalog_of, needs_public_data, save, trainer_of

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.config.settings import PHASES
from eln_study.data.catalog import Catalog, Sample
from eln_study.data.ingest.layouts import list_files
from eln_study.data.ingest.splits.list_file import select
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError

pytestmark = needs_public_data
FORMATS, SPLITS = PUBLIC / "formats", PUBLIC / "splits"


def copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


def test_horses():
    catalog = catalog_of(PUBLIC / "horses")
    assert (len(catalog.train), len(catalog.val), catalog.classes) == (278, 49, 2)
    assert len(choose_subset(catalog, Data(), Streams(0, 0)).labeled) == 14
    (repeated,) = catalog.notices
    assert "horse294.jpg and" in repeated


@pytest.mark.parametrize("name", ["suim", "clothing", "camvid", "acdc"])
def test_sound_data_is_told_only_of_absent_classes(name):
    assert all(" mask holds: " in notice for notice in catalog_of(PUBLIC / name).notices)


def test_camvid():
    catalog = catalog_of(PUBLIC / "camvid")
    assert (len(catalog.train), len(catalog.val), len(catalog.test), catalog.classes) == (
        367,
        101,
        233,
        11,
    )
    assert catalog.coding.ids[11] == 255
    lists = {f"{split}_list": PUBLIC / "camvid" / f"{split}.txt" for split in ("train", "val")}
    assert catalog_of(PUBLIC / "camvid", **lists).fingerprint == catalog.fingerprint


@pytest.mark.parametrize(("folder", "images"), [("voc_palette", 4), ("labelme", 3)])
def test_palette_masks_give_their_ids(folder, images):
    catalog = catalog_of(FORMATS / folder)
    assert len(catalog.train + catalog.val) == images
    for sample in catalog.train + catalog.val:
        assert np.array_equal(read_mask(sample.mask, catalog.coding), Image.open(sample.mask))
    assert (catalog.class_names[0] == "_background_") == (folder == "labelme")


def test_voc_aug_leaks_until_its_lists_are_mended(tmp_path):
    with pytest.raises(InputError, match=r"10 validation image\(s\) are also in training"):
        catalog_of(FORMATS / "voc_aug")
    lines = (FORMATS / "voc_aug/train.txt").read_text().splitlines()
    (tmp_path / "train.txt").write_text("\n".join(lines[:7]))
    (tmp_path / "val.txt").write_text("\n".join(lines[7:]))
    catalog = catalog_of(
        FORMATS / "voc_aug", train_list=tmp_path / "train.txt", val_list=tmp_path / "val.txt"
    )
    assert (len(catalog.train), len(catalog.val), catalog.classes) == (7, 3, 21)


def test_sbd_has_an_empty_list():
    with pytest.raises(InputError, match=r"train\.txt is empty"):
        catalog_of(FORMATS / "sbd")


def test_binary_masks_of_the_wrong_size(tmp_path):
    root = FORMATS / "binary_0_255"
    with pytest.raises(InputError, match=r"6 mask\(s\) differ in size"):
        catalog_of(root)
    fitting = [
        p.stem
        for p in root.glob("Ground_Truth/*")
        if Image.open(p).size == Image.open(root / f"Training_Images/{p.stem}.jpg").size
    ]
    (tmp_path / "list.txt").write_text("\n".join(fitting))
    assert catalog_of(root, train_list=tmp_path / "list.txt").coding.ids == {0: 0, 255: 1}


def test_cityscapes_label_ids_map_to_the_train_ids(tmp_path):
    with pytest.raises(InputError, match="leaves the training split empty"):
        catalog_of(FORMATS / "cityscapes_small")
    for path in (FORMATS / "cityscapes_small").rglob("*.png"):
        copy(path, tmp_path / path.parent.name / "val/frankfurt" / path.name)
        save(
            tmp_path / path.parent.name / "train/ulm" / path.name.replace("frankfurt", "ulm"),
            np.array(Image.open(path))[::-1],
        )
    catalogs = [
        catalog_of(tmp_path / "gtFine", "cityscapes", mask_suffix=s) for s in ("", "_labelTrainIds")
    ]
    mapped, given = (read_mask(c.val[0].mask, c.coding) for c in catalogs)
    assert catalogs[0].val[0].mask.endswith("labelIds.png")
    assert (mapped == given).mean() == pytest.approx(0.9977, abs=1e-4)


@pytest.fixture
def voc_tree(tmp_path):
    """VOC and SBD as they unpack. SBD holds one training and one validation id."""
    voc = tmp_path / "VOCdevkit/VOC2012"
    for path in (FORMATS / "voc_palette").glob("2*"):
        copy(
            path, voc / ("JPEGImages" if path.suffix == ".jpg" else "SegmentationClass") / path.name
        )
    for path in (FORMATS / "sbd").glob("*/*"):
        copy(path, tmp_path / "benchmark_RELEASE/dataset" / path.parent.name / path.name)
    for path in [*(FORMATS / "sbd/img").iterdir(), FORMATS / "voc_aug/JPEGImages/2007_000032.jpg"]:
        copy(path, voc / "JPEGImages" / path.name)
    (lists := voc / "ImageSets/Segmentation").mkdir(parents=True)
    (lists / "train.txt").write_text("2007_004189\n2007_006449\n2008_002536\n")
    (lists / "val.txt").write_text("2010_005582\n2008_000195\n")
    return tmp_path


@pytest.mark.parametrize(
    "below", ["", "VOCdevkit", "VOCdevkit/VOC2012", "VOCdevkit/VOC2012/JPEGImages"]
)
def test_voc_with_sbd_from_any_usual_root(voc_tree, below):
    catalog = catalog_of(voc_tree / below, "voc")
    assert [s.id for s in catalog.train] == [
        "2007_004189",
        "2007_006449",
        "2008_000051",
        "2008_002536",
    ]
    expected = loadmat(FORMATS / "sbd/cls/2008_000051.mat")["GTcls"][0, 0]["Segmentation"]
    assert np.array_equal(read_mask(catalog.train[2].mask, catalog.coding), expected)


@pytest.mark.parametrize("recipe", ["voc", "cityscapes"])
def test_real_steps_with_the_paper_recipes(voc_tree, recipe):
    data = {"root": voc_tree, "resize": 64}
    if recipe == "cityscapes":
        for kind in ("leftImg8bit", "gtFine"):
            for path in (FORMATS / "cityscapes_full" / kind).rglob("*.png"):
                copy(path, voc_tree / "city" / path.relative_to(FORMATS / "cityscapes_full"))
            for path in (FORMATS / "cityscapes_small" / kind).iterdir():
                copy(path, voc_tree / "city" / kind / "val/frankfurt" / path.name)
        data = {"root": voc_tree / "city"}
    small = {"data": data | {"crop": 64}, "batch": {"labeled": 2, "unlabeled": 2}, "log.every": 2}
    trainer = trainer_of(small | {"model.weights": None, "eln.weights": None}, recipe)
    for phase in PHASES:
        trainer.begin(phase)
        trainer.train_step()
        trainer.train_step()
        assert 0 < trainer.rows[0]["loss/sup"] < 10
    assert trainer.networks.classes == {"voc": 21, "cityscapes": 19}[recipe]


def empty_files(folder, ids, ending):
    for name in ids:
        (path := folder / f"{name}{ending}").parent.mkdir(parents=True, exist_ok=True)
        path.touch()


def catalog_from(inventory):
    return Catalog("", "", (), tuple(inventory.splits["train"]), (), tuple(inventory.splits["val"]))


@pytest.fixture(scope="module")
def full_voc(tmp_path_factory):
    """Every name of VOC with SBD, as empty files."""
    root = tmp_path_factory.mktemp("voc") / "VOC2012"
    train, val = (
        (SPLITS / "eln/voc" / name).read_text().split() for name in ("trainaug.txt", "val.txt")
    )
    empty_files(root / "JPEGImages", [*train, *val, "2012_000001"], ".jpg")
    empty_files(root / "SegmentationClassAug", train + val, ".png")
    copy(SPLITS / "eln/voc/val.txt", root / "ImageSets/Segmentation/val.txt")
    copy(SPLITS / "unimatch/pascal/1464/labeled.txt", root / "ImageSets/Segmentation/train.txt")
    return catalog_from(list_files(Data(root=str(root))))


def subset(catalog, replicate=0, **data):
    return choose_subset(
        catalog, Data(**{k: str(v) for k, v in data.items()}), Streams(0, replicate)
    )


def test_the_papers_voc_subsets(full_voc):
    assert (len(full_voc.train), len(full_voc.val)) == (10582, 1449)
    for replicate in range(3):
        found = subset(full_voc, replicate, labeled="1/20", labeled_list=SPLITS / "eln/voc")
        assert (len(found.labeled), len(found.unlabeled)) == (530, 10052)
        assert {full_voc.train[n].id for n in found.labeled} == set(
            (SPLITS / f"eln/voc/20_labeled_{replicate}.txt").read_text().split()
        )
    with pytest.raises(InputError, match=r"replicate 3 needs .*20_labeled_3\.txt"):
        subset(full_voc, 3, labeled="1/20", labeled_list=SPLITS / "eln/voc")


def test_unimatch_lists(full_voc):
    for name, sizes in (("92", (92, 10490)), ("1_16", (662, 9920)), ("1464", (1464, 9118))):
        found = subset(full_voc, labeled_list=SPLITS / "unimatch/pascal" / name)
        assert (len(found.labeled), len(found.unlabeled)) == sizes
    assert len(select(SPLITS / "unimatch/pascal/val.txt", full_voc.val, "data.val_list")) == 1449


def test_cps_lists_warn_of_the_id_in_both(full_voc):
    found = subset(
        full_voc,
        **{f"{k}_list": SPLITS / f"cps/pseudoseg_{k}_1-16.txt" for k in ("labeled", "unlabeled")},
    )
    assert "1 id(s)" in found.notices[0] and not set(found.labeled) & set(found.unlabeled)


def test_cityscapes_lists():
    ids = (SPLITS / "eln/cityscapes/train.txt").read_text().split()
    samples = tuple(
        Sample(name, f"/x/leftImg8bit/train/{name}_leftImg8bit.png", "mask") for name in ids
    )
    catalog = Catalog("", "", (), samples, (), ())
    assert (
        len(subset(catalog, 2, labeled="1/8", labeled_list=SPLITS / "eln/cityscapes").labeled)
        == 371
    )
    assert len(subset(catalog, labeled_list=SPLITS / "unimatch/cityscapes/1_16").labeled) == 186
