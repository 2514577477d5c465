import io
import shutil
import unicodedata

import numpy as np
import pytest
from PIL import Image
from support import catalog_of, plain_data, plan_of, save, settings_of

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.data.ingest.open_data import open_data
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError

MASK, IMAGE = "masks/train/train0.png", "images/train/train0.png"


def through_jpeg(root):
    content = io.BytesIO()
    Image.fromarray(np.uint8(255) * (np.array(Image.open(root / MASK)) > 0)).save(
        content, "JPEG", quality=40
    )
    save(root / MASK, Image.open(content))


FAULTS = {
    "a far label": (
        lambda r: save(r / MASK, np.full((48, 48), 200, np.uint8)),
        r"out of the range.*data\.classes.*train0.png: 200",
    ),
    "a 16-bit label": (
        lambda r: save(r / MASK, np.full((48, 48), 300, np.uint16)),
        r"out of range.*train0.png: 300",
    ),
    "JPEG noise": (through_jpeg, r"JPEG noise.*train0.png"),
    "a JPEG mask": (
        lambda r: Image.open(r / MASK).copy().save(r / MASK, "JPEG"),
        r"train0.png: a JPEG",
    ),
    "transparency": (
        lambda r: save(r / MASK, np.zeros((48, 48, 4), np.uint8)),
        r"train0.png: has transparent",
    ),
    "other size": (
        lambda r: save(r / MASK, np.zeros((20, 48), np.uint8)),
        r"train0.png is 48x20, its image 48x48",
    ),
    "truncated": (
        lambda r: (r / IMAGE).write_bytes((r / IMAGE).read_bytes()[:999]),
        r"train0.png: truncated",
    ),
    "no mask": (lambda r: (r / MASK).unlink(), r"no mask.*data\.maskless.*train0.png"),
    "no val mask": (
        lambda r: (r / "masks/val/val1.png").unlink(),
        r"validation image.*no mask.*val1.png",
    ),
    "other names": (
        lambda r: (r / MASK).rename(r / "masks/train/train0_m.png"),
        r"data\.mask_suffix.*train0_m.png",
    ),
    "two of a name": (
        lambda r: shutil.copy(r / IMAGE, r / "images/train/train0.JPG"),
        r"both 'train0'",
    ),
    "empty split": (lambda r: [p.unlink() for p in r.glob("*/val/*")], r"validation split.*empty"),
    "leak by content": (
        lambda r: save(r / "images/val/val0.png", Image.open(r / IMAGE).convert("RGBA")),
        r"val0.png has the content of.*train0.png",
    ),
    "leak by id": (
        lambda r: [p.rename(p.with_stem("train1")) for p in r.glob("*/val/val0.png")],
        r"data\.ids_repeat.*has the id of",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_refused_with_file_cause_and_mend(tmp_path, fault):
    damage, message = FAULTS[fault]
    catalog_of(plain_data(tmp_path))  # fills the cache, which must not hide the damage
    damage(tmp_path)
    with pytest.raises(InputError, match=f"(?s){message}"):
        catalog_of(tmp_path)


def test_a_label_beyond_data_classes(tmp_path):
    with pytest.raises(InputError, match=r"(?s)out of range for 3 classes.*data\.void"):
        catalog_of(plain_data(tmp_path), classes=3)
    assert catalog_of(tmp_path, void=4).classes == 4


def test_names_and_clutter_change_nothing(tmp_path):
    clean = catalog_of(plain_data(tmp_path / "clean"))
    root = plain_data(tmp_path / "mes données [1]")
    for path in list(root.rglob("*.png")):
        form = "NFD" if "images" in path.parts else "NFC"
        path.rename(path.with_name(unicodedata.normalize(form, f"é {path.stem}.PNG")))
    for name in (".DS_Store", "._a.png", "Thumbs.db", "__MACOSX/a.png", ".ipynb_checkpoints/a.png"):
        (path := root / "images/train" / name).parent.mkdir(exist_ok=True)
        path.write_text("clutter")
    assert (
        catalog_of(root).fingerprint == catalog_of(root / "images").fingerprint == clean.fingerprint
    )


def test_globs_suffixes_and_repeating_names(tmp_path):
    plain_data(tmp_path / "plain")
    for number in range(8):
        for kind, end in (("images", "_sat"), ("masks", "_mask")):
            target = tmp_path / "own" / f"site{number // 2}" / f"{number % 2}{end}.png"
            save(target, Image.open(tmp_path / f"plain/{kind}/train/train{number}.png"))
    globs = {
        kind: tmp_path / "own" / "*" / f"*{end}.png"
        for kind, end in (("images", "_sat"), ("masks", "_mask"))
    }
    catalog = catalog_of(**globs, image_suffix="_sat", mask_suffix="_mask")
    assert all(s.mask == s.image.replace("_sat", "_mask") for s in catalog.train + catalog.val)
    assert (len(catalog.train), len(catalog.val)) == (6, 2) and "held out" in catalog.notices[0]


def test_cvat_export(tmp_path):
    from eln_study.data.classes import palette

    plain_data(tmp_path / "plain")
    for number in range(8):
        save(
            tmp_path / f"cvat/JPEGImages/{number}.jpg",
            Image.open(tmp_path / f"plain/images/train/train{number}.png"),
        )
        mask = np.array(Image.open(tmp_path / f"plain/masks/train/train{number}.png"))
        save(tmp_path / f"cvat/SegmentationClass/{number}.png", palette()[mask])
    lines = [f"c{n}:{r},{g},{b}::" for n, (r, g, b) in enumerate(palette()[:5])]
    (tmp_path / "cvat/labelmap.txt").write_text(
        "\n".join(["# label:color_rgb:parts:actions", *lines])
    )
    catalog = catalog_of(tmp_path / "cvat")
    assert catalog.class_names[4] == "c4" and catalog.coding.ids[128] == 4


def test_the_scan_is_cached(tmp_path):
    settings, calls = settings_of({"data.root": plain_data(tmp_path)}), []
    for _ in range(2):
        open_data(settings, lambda *counts: calls.append(counts))
    assert calls == [(done, 22) for done in range(1, 23)]


def test_subsets_are_nested_and_differ_by_replicate():
    catalog = catalog_of(recipe="demo", labeled=0.05)
    small, large, other = (
        choose_subset(catalog, Data(labeled=r), Streams(0, n))
        for r, n in ((0.05, 0), (0.25, 0), (0.05, 1))
    )
    assert len(small.labeled) == len(catalog.train) // 20 and set(small.labeled) < set(
        large.labeled
    )
    assert small.labeled != other.labeled
    assert sorted(small.labeled + small.unlabeled) == list(range(len(catalog.train)))


def test_unlabelled_images_without_masks(tmp_path):
    root = plain_data(tmp_path / "data")
    assert "1/20" in choose_subset(catalog_of(root), Data(), Streams(0, 0)).notices[0]
    save(root / "images/unlabeled/u.png", np.zeros((30, 30, 3), np.uint8))
    plan = plan_of(
        tmp_path,
        "arms: {eln: {}, oracle: {filter: oracle}}",
        f"data.root={root}",
        recipe="small",
        replicates=1,
    )
    assert [(t.arm.name, len(t.subset.labeled), t.subset.unlabeled) for t in plan.trials] == [
        ("eln", 8, (8,))
    ]
    assert "'oracle' is left out" in plan.notices[0]
    with pytest.raises(InputError, match="oracle reads the masks"):
        plan_of(tmp_path, "set: {filter: oracle}", f"data.root={root}", recipe="small")


@pytest.mark.parametrize(
    "places",
    [
        ("images/training", "annotations/training", "images/validation", "annotations/validation"),
        ("train/images", "train/masks", "valid/images", "valid/masks"),
    ],
)
def test_splits_under_other_names_stay_apart(tmp_path, places):
    clean = catalog_of(plain_data(tmp_path / "clean"))
    for source, target in zip(
        ("images/train", "masks/train", "images/val", "masks/val"), places, strict=True
    ):
        shutil.copytree(tmp_path / "clean" / source, tmp_path / "other" / target)
    assert catalog_of(tmp_path / "other").fingerprint == clean.fingerprint


def test_a_validation_folder_is_never_pooled_into_training(tmp_path):
    clean = catalog_of(plain_data(tmp_path))
    named = catalog_of(images=tmp_path / "images", masks=tmp_path / "masks")
    assert named.fingerprint == clean.fingerprint
    for kind in ("images", "masks"):
        (tmp_path / kind / "val").rename(tmp_path / kind / "train/Validation")
    with pytest.raises(InputError, match="validation or test folder"):
        catalog_of(tmp_path)
