"""On random trees: every file and every mask value is used or named, and splits stay apart."""

import numpy as np
from data_support import assert_accounted, loaded, read, samples
from hypothesis import given, settings
from hypothesis import strategies as st
from make_cases import put

from eln_study.errors import InputError

SHAPES = (
    "{role}/{split}/{scene}",
    "{split}/{role}/{scene}",
    "{split}_{role}/{scene}",
    "{split}/{scene}{role}/",
)
SPLIT_NAMES = {
    "train": ("train", "Training", "TRAIN", "train2017", "train_set"),
    "val": ("val", "Valid", "VALIDATION", "dev", "val_set"),
    "test": ("test", "Testing", "TEST", "testA"),
}
CLUTTER = (
    *("README.md", ".DS_Store", "notes.json", "sheet.csv", "photo.heic", "cover.png", "x.npy"),
    *("__MACOSX/._a.png", "backup.zip", "Thumbs.db", "old/notes.txt"),
)


def image(n):
    return np.random.default_rng(n).integers(256, size=(6, 8, 3), dtype=np.uint8)


def mask(n, values=(0, 1, 2)):
    pixels = np.resize(np.repeat(values, 8), 48).reshape(6, 8)
    return np.roll(pixels, n, 0)


@settings(max_examples=40)
@given(
    st.sampled_from(SHAPES),
    st.fixed_dictionaries({split: st.sampled_from(names) for split, names in SPLIT_NAMES.items()}),
    st.sampled_from([("images", "masks"), ("img", "gt"), ("JPEGs", "Labels"), ("photos", "ann")]),
    st.sampled_from([("", ""), ("", "_mask"), ("gt_", ""), ("", "-seg")]),
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 99), st.sampled_from(CLUTTER)), max_size=5),
)
def test_a_sound_tree_is_read_rightly_whatever_else_it_holds(
    tmp_path_factory, shape, names, roles, affixes, scenes, clutter
):
    root, wanted = tmp_path_factory.mktemp("tree"), {}
    for n in range(9):
        split = ("train", "val", "test")[n % 3]
        own = {"split": names[split], "scene": f"site {n % 2}/" * scenes}
        path = root / shape.format(role=roles[0], **own) / f"s{n}.png"
        put(path, image(n))
        mask_name = f"{affixes[0]}s{n}{affixes[1]}.png"
        put(root / shape.format(role=roles[1], **own) / mask_name, np.uint8(np.roll(mask(n), n)))
        wanted[str(path)] = split, n
    folders = sorted({root, *(path for path in root.rglob("*") if path.is_dir())})
    for position, name in clutter:
        put(folders[position % len(folders)] / name, image(99) if name == "cover.png" else b"?")
    try:
        catalog = read(root)
    except InputError as error:
        assert "cover.png" in str(error) and "no mask" in str(error)
        return
    items = loaded(catalog)
    for split in SPLIT_NAMES:
        for sample in getattr(catalog, split):
            own, n = wanted.pop(sample.image)
            assert own == split and np.array_equal(items[sample.id].mask, np.roll(mask(n), n))
    assert not wanted
    assert_accounted(catalog, root)


FOLDERS = ("images", "masks", "labels", "train", "Val", "test", "unlabeled", "a", "JPEGImages")
FILES = (
    "a.png",
    "a.jpg",
    "b.png",
    "b_mask.png",
    "c.png",
    "a.txt",
    "a.json",
    "val.txt",
    "classes.txt",
)
TEXTS = (
    b"",
    b"a\n",
    b"0 .1 .1 .9 .1 .9 .9\n",
    b'{"shapes": []}',
    b'{"images": [], "categories": 1}',
)


@settings(max_examples=120)
@given(
    st.booleans(),
    st.dictionaries(
        st.tuples(
            st.lists(st.sampled_from(FOLDERS), max_size=3).map(tuple), st.sampled_from(FILES)
        ),
        st.sampled_from(TEXTS),
        max_size=10,
    ),
)
def test_any_tree_is_accounted_for_or_refused(tmp_path_factory, with_data, files):
    root = tmp_path_factory.mktemp("any")
    for n in range(4 * with_data):
        put(root / f"images/s{n}.png", image(n))
        put(root / f"masks/s{n}.png", np.uint8(mask(n)))
    for n, ((folders, name), text) in enumerate(files.items(), start=9):
        content = image(n) if name.endswith(".jpg") else np.uint8(mask(n))
        put(root.joinpath(*folders, name), content if name.endswith(("png", "jpg")) else text)
    try:
        catalog = read(root, "data.maskless=unlabeled")
    except InputError:
        assert files or not with_data
        return
    assert_accounted(catalog, root)
    trained = [sample.image.removeprefix(str(root)) for sample in catalog.train + catalog.extra]
    assert not [path for path in trained if path.startswith(("/Val/", "/test/", "/images/Val/"))]
    assert len({sample.image for sample in samples(catalog)}) == len(samples(catalog))


VALUES = st.sampled_from([0, 1, 2, 3, 29, 128, 254, 255, 300, -1, -9999])


@settings(max_examples=60)
@given(st.lists(VALUES, min_size=1, max_size=5, unique=True), st.sets(VALUES, max_size=2))
def test_every_value_has_a_class_of_its_own_or_is_named(tmp_path_factory, values, void):
    root = tmp_path_factory.mktemp("values")
    for n, split in enumerate(("train", "val")):
        put(root / f"images/{split}/s{n}.png", image(n))
        (root / f"masks/{split}").mkdir(parents=True)
        np.save(root / f"masks/{split}/s{n}.npy", mask(n, values))
    try:
        catalog = read(root, f"data.void={sorted(void)}")
    except InputError as error:
        assert any(str(value) in str(error) for value in values)
        return
    ids = catalog.coding.ids
    scored = [value for value in sorted(values) if ids[value] != 255]
    assert set(values) - set(scored) <= {*void, 255} and not void & set(scored)
    assert [ids[value] for value in scored] == sorted({ids[value] for value in scored})
    assert catalog.classes <= 2 * len(scored) + 4
    assert np.array_equal(loaded(catalog)["s0"].mask, np.vectorize(ids.get)(mask(0, values)))
