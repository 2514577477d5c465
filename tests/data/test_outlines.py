"""COCO, YOLO and labelme."""

import base64
import io
import json

import numpy as np
import pytest
from data_support import (
    NAMES,
    POOL,
    TRAIN_VAL,
    assert_accounted,
    coco,
    counts,
    labelme,
    lay,
    lines,
    loaded,
    noticed,
    picture,
    read,
    splits,
    to_paste,
    truth,
    yolo,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from make_cases import H, W, put
from PIL import Image
from pycocotools import mask as rle
from pycocotools.coco import COCO

from eln_study.data.decode import DecodeError, shapes
from eln_study.data.ingest.layouts import coco as coco_layout
from eln_study.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pycocotools")
THREE = splits("train", "valid", "test")


def png(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return base64.b64encode(file.getvalue()).decode()


def each(form, content, parts=THREE):
    return {form.format(s=s, n=n): content(n) for s, numbers in parts for n in numbers}


def by_split(form, parts=THREE):
    return {form.format(s=split): coco(numbers) for split, numbers in parts}


YAML = "names: [leaf, stem]\n"
EXPORTS = {
    "Roboflow COCO": ("{s}/s{n}.png", by_split("{s}/_annotations.coco.json")),
    "CVAT COCO": ("images/{s}/s{n}.png", by_split("annotations/instances_{s}.json")),
    "COCO with keypoints": (
        "{s}2017/s{n}.png",
        by_split("annotations/instances_{s}2017.json")
        | by_split("annotations/person_keypoints_{s}2017.json"),
    ),
    "COCO on one folder": ("images/s{n}.png", by_split("{s}.json")),
    "Roboflow YOLO": (
        "{s}/images/s{n}.png",
        each("{s}/labels/s{n}.txt", yolo)
        | {"data.yaml": YAML + "train: ../train/images\nval: ../valid/images"},
    ),
    "YOLO with lists": (
        "images/s{n}.png",
        each("labels/s{n}.txt", yolo)
        | {f"{name}.txt": lines(own, "./images/s{}.png") for name, own in splits("a", "b", "c")}
        | {"set.yaml": YAML + "train: /other/pc/a.txt\nval: b.txt\ntest: c.txt"},
    ),
    "YOLO with older labels": (
        "images/{s}/s{n}.png",
        each("labels/{s}/s{n}.txt", yolo)
        | each("labels_old/{s}/s{n}.txt", lambda n: yolo(0))
        | {"data.yaml": YAML},
    ),
    "COCO with previews": (
        "images/s{n}.png",
        by_split("{s}.json") | each("vis/s{n}.png", lambda n: picture(n + 20)),
    ),
    "YOLO side by side": (
        "{s}/s{n}.png",
        each("{s}/s{n}.txt", yolo) | {"classes.txt": "leaf\nstem"},
    ),
    "labelme": ("{s}/s{n}.png", each("{s}/s{n}.json", labelme)),
    "labelme apart": ("{s}/images/s{n}.png", each("{s}/annotations/s{n}.json", labelme)),
    "labelme alone": (None, each("{s}/s{n}.json", lambda n: labelme(n, imageData=png(picture(n))))),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports_give_the_data_of_plain_masks(tmp_path, export):
    plain = read(lay(tmp_path / "plain", "images/{s}/s{n}.png", "masks/{s}/s{n}.png", THREE))
    images, files = EXPORTS[export]
    catalog = read(
        root := lay(tmp_path / "export", images, None, THREE if images else [], files=files)
    )
    assert (catalog.fingerprint, catalog.class_names) == (plain.fingerprint, NAMES)
    assert np.array_equal(loaded(catalog)["s7"].mask, truth(7))
    assert_accounted(catalog, root)


@pytest.mark.parametrize(
    ("masks", "files"),
    [
        ("{s}.json", by_split("{s}.json", TRAIN_VAL)),
        ("l/{s}", each("l/{s}/s{n}.txt", yolo, TRAIN_VAL) | {"data.yaml": YAML}),
        ("l/{s}", each("l/{s}/s{n}.json", labelme, TRAIN_VAL)),
    ],
)
def test_outlines_that_settings_name(tmp_path, masks, files):
    lay(tmp_path, "i/{s}/s{n}.png", None, files=files)
    named = [f"data.{p}images=i/{s}" for p, s in (("", "train"), ("val_", "val"))]
    named += [f"data.{p}masks={masks.format(s=s)}" for p, s in (("", "train"), ("val_", "val"))]
    catalog = read(tmp_path, *named)
    assert (counts(catalog), catalog.class_names) == ((6, 0, 3, 0), NAMES)
    assert all(np.array_equal(item.mask, truth(int(n[1:]))) for n, item in loaded(catalog).items())


def with_coco(root, change):
    content = json.loads(coco(range(3)))
    change(content)
    return lay(
        root, "images/s{n}.png", None, [("", range(3))], files={"a.json": json.dumps(content)}
    )


def counts_of(mask):
    edges = np.flatnonzero(np.diff(mask.ravel("F"), prepend=0, append=2))
    return np.diff(edges, prepend=0).tolist()


def test_rasterised_coco_equals_pycocotools(tmp_path):
    rng = np.random.default_rng(0)

    def segmentation(kind):
        if kind == 0:
            sizes = rng.integers(3, 12, rng.integers(1, 4))
            return [
                (rng.uniform(-0.2, 1.2, (n, 2)) * (W, H)).round(2).ravel().tolist() for n in sizes
            ]
        mask = np.asfortranarray(rng.random((H, W)) < rng.choice([0.002, 0.3]), np.uint8)
        counts = counts_of(mask.astype(int)) if kind == 1 else rle.encode(mask)["counts"].decode()
        return {"size": [H, W], "counts": counts}

    content = json.loads(coco(range(12)))
    content["annotations"] = [
        {"id": n, "image_id": n % 12, "category_id": (3, 7)[n % 5 % 2], "iscrowd": n % 2}
        | {"segmentation": segmentation(int(rng.integers(3)))}
        for n in range(60)
    ]
    lay(tmp_path, "images/s{n}.png", None, POOL, files={"a.json": json.dumps(content)})
    reference, items = COCO(tmp_path / "a.json"), loaded(read(tmp_path, "data.overlap=last"))
    for n in range(12):
        expected = np.zeros((H, W), np.uint8)
        for annotation in reference.imgToAnns[n]:
            expected[reference.annToMask(annotation) > 0] = annotation["category_id"] // 4 + 1
        assert np.array_equal(items[f"s{n}"].mask, expected)


@pytest.mark.parametrize(
    ("rule", "inside"), [("inner", 1), ("last", 2), ("smallest", 1), ("void", 255)]
)
def test_overlaps(tmp_path, rule, inside):
    whole = {"image_id": 0, "category_id": 7, "segmentation": [[0, 0, W, 0, W, H, 0, H]]}
    catalog = read(
        with_coco(tmp_path, lambda c: c["annotations"].append(whole)), f"data.overlap={rule}"
    )
    assert np.array_equal(loaded(catalog)["s0"].mask, np.where(truth(0) == 1, inside, 2))


def test_a_box_without_an_outline_is_void(tmp_path):
    box = {"image_id": 0, "category_id": 7, "segmentation": [], "bbox": [0, 0, W, 10]}
    catalog = read(with_coco(tmp_path, lambda c: c["annotations"].append(box)))
    expected = truth(0)
    expected[:10][expected[:10] == 0] = 255
    assert np.array_equal(loaded(catalog)["s0"].mask, expected) and noticed(
        catalog, "1 object.* box"
    )
    assert np.array_equal(
        loaded(read(tmp_path, "data.binary=true"))["s0"].mask == 255, expected == 255
    )


def test_roboflows_project_is_no_class(tmp_path):
    def change(content):
        for category in content["categories"]:
            category["supercategory"] = "plants"
        content["categories"].append({"id": 0, "name": "plants", "supercategory": "none"})

    assert read(with_coco(tmp_path, change)).class_names == NAMES


@pytest.mark.parametrize(
    ("files", "empty"),
    [
        ({"a.json": coco(range(11)).replace('"image_id": 10', '"image_id": 9')}, {}),
        (each("s{n}.txt", yolo, [("", range(10))]), {"s10.txt": ""}),
        (each("s{n}.json", labelme, [("", range(10))]), {"s10.json": labelme(10, shapes=[])}),
    ],
)
def test_no_objects_is_told_from_no_labels(tmp_path, files, empty):
    lay(tmp_path, "s{n}.png", None, POOL, files=files | empty)
    with pytest.raises(InputError, match=r"(?s)1 training image.*s11\.png") as refusal:
        read(tmp_path)
    unlabeled, background = (loaded(read(tmp_path, *own)) for own in to_paste(refusal.value))
    assert unlabeled["s11"].mask is None
    assert [m.mask.max() for m in (unlabeled["s10"], background["s10"], background["s11"])] == [
        0
    ] * 3


def first(**changes):
    return lambda content: content["annotations"][0].update(changes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (first(category_id=5), "annotation 1: the file has no category 5"),
        (first(image_id=50), "annotation 1: the file has no image 50"),
        (first(segmentation=[[1, 2, 3, 4, 5, 6, 7]]), "odd number"),
        (first(segmentation=[[0, 0, 1e9, 0, 5, 5]]), "far outside"),
        (first(segmentation=[[0, 0, 500, 0] * 5000]), "2,000,000 pixels long"),
        (first(segmentation={"size": [H, W], "counts": [5, 5]}), "do not add up"),
        (first(segmentation={"size": [W, H], "counts": [H * W]}), "its image is"),
        (lambda c: c["images"][0].update(width=9000, height=9000), "64,000,000 pixels"),
        (lambda c: c["images"][0].update(width=H, height=W), "EXIF"),
        (lambda c: c["images"][0].update(file_name="gone.png"), "'gone.png' was not found"),
        (
            lambda c: [a.update(segmentation=[], bbox=[1, 1, 5, 5]) for a in c["annotations"]],
            "only boxes",
        ),
    ],
)
def test_faults_in_coco(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read(with_coco(tmp_path, change))


def test_a_coco_file_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(coco_layout, "MAX_BYTES", 512)
    with pytest.raises(InputError, match="larger than the limit"):
        read(with_coco(tmp_path, dict))


def test_two_forms_of_the_same_labels_are_both_offered(tmp_path):
    lay(tmp_path, "images/s{n}.png", "masks/s{n}.png", POOL, files={"a.json": coco(range(12))})
    (other,) = to_paste("\n".join(read(tmp_path).notices))
    assert (read(tmp_path).layout, read(tmp_path, *other).layout) == ("folders", "coco")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2 .1 .1 .5 .1 .5 .5", "s0.txt:1: the class 2 has no name"),
        ("0 .1 .1 .5 .1 .5 .5 .93", "s0.txt:1: .*confidences"),
        ("0 10 10 50 10 50 30", "s0.txt:1: coordinates should run from 0 to 1"),
        ("leaf .1 .1 .5 .1 .5 .5", "s0.txt:1: should hold only numbers"),
    ],
)
def test_faults_in_yolo(tmp_path, line, message):
    files = each("s{n}.txt", yolo, POOL) | {"s0.txt": line, "data.yaml": YAML}
    with pytest.raises(InputError, match=message):
        read(lay(tmp_path, "s{n}.png", None, POOL, files=files))


def test_labelmes_other_shapes(tmp_path):
    patch = np.uint8([[255, 0, 255], [0, 255, 0]])
    drawn = [
        {"label": "leaf", "shape_type": "rectangle", "points": [[10, 8], [2, 3]]},
        {"label": "stem", "shape_type": "circle", "points": [[30, 20], [30, 30]]},
        {"label": "leaf", "shape_type": "mask", "points": [[50, 1], [52, 2]], "mask": png(patch)},
        {"label": "__ignore__", "points": [[0, 38], [W, 38], [W, H], [0, H]]},
        {"label": "stem", "shape_type": "linestrip", "points": [[0, 0], [9, 9], [0, 9]]},
    ]
    files = each("s{n}.json", labelme, POOL) | {"s0.json": labelme(0, shapes=drawn)}
    catalog = read(
        lay(tmp_path, "s{n}.png", None, POOL, files=files | {"labels.txt": "stem\nleaf"}),
        "data.accept=lines",
    )
    assert catalog.class_names == ("background", "stem", "leaf")
    expected, (y, x) = np.zeros((H, W), np.uint8), np.mgrid[:H, :W]
    radius = np.hypot(x + 0.5 - 30, y + 0.5 - 20)
    expected[radius < 10], expected[3:8, 2:10], expected[38:] = 1, 2, 255
    expected[1:3, 50:53] = patch // 255 * 2
    clear = np.abs(radius - 10) > 0.3
    assert np.array_equal(loaded(catalog)["s0"].mask[clear], expected[clear])


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("a0/", max_size=3),
    lambda inner: (
        st.lists(inner, max_size=6) | st.dictionaries(st.sampled_from(["size", "counts"]), inner)
    ),
    max_leaves=8,
)


def places(content):
    for key in list(content) if isinstance(content, dict) else range(min(2, len(content))):
        yield content, key
        if isinstance(content[key], dict | list):
            yield from places(content[key])


@settings(max_examples=120)
@given(st.booleans(), st.integers(0, 99), JSON)
def test_any_value_in_a_json_file_is_read_or_refused(tmp_path_factory, is_coco, position, value):
    root = tmp_path_factory.getbasetemp() / f"json {is_coco}"
    if not root.exists():
        files = {} if is_coco else each("s{n}.json", labelme, [("", range(3))])
        lay(root, "s{n}.png", None, [("", range(3))], files=files)
    content = json.loads(coco(range(3)) if is_coco else labelme(0))
    holder, key = (everywhere := list(places(content)))[position % len(everywhere)]
    holder[key] = value
    put(root / "s0.json", json.dumps(content))
    try:
        assert {item.mask.shape for item in loaded(read(root)).values()} == {(H, W)}
    except InputError as error:
        assert "damaged" not in str(error)


@given(st.text(st.characters(min_codepoint=40, max_codepoint=120), max_size=12))
def test_any_string_of_counts_fills_its_mask_or_is_refused(counts):
    try:
        stored = shapes.read(shapes.encode([(1, "runs", counts)], (2, 3), False, "last"), ())
    except DecodeError as error:
        assert "run lengths" in str(error)
    else:
        assert stored.array.shape == (1, 2, 3, 1)
