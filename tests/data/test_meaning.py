"""Class names, colour tables, and what mask values stand for."""

import io
import json

import numpy as np
import pytest
from data_support import NAMES, lay, lines, loaded, noticed, read, to_paste, truth
from hypothesis import given, settings
from hypothesis import strategies as st
from make_cases import H, W
from PIL import Image

from eln_study.config.data_settings import Data
from eln_study.data.ingest.masks.class_table import read_colors, read_names
from eln_study.errors import InputError

COLORS = [(0, 0, 0), (128, 0, 0), (1, 128, 255)]
# File, header, line.
NAME_FORMS = [
    ("a.txt", "", "{name}"),
    ("a.txt", "name", "{name}"),
    ("a.txt", "", "{n} {name}"),
    ("a.txt", "", "{n}: {name}"),
    ("a.txt", "", "{n}. {name}"),
    ("a.txt", "", "{name}={n}"),
    ("a.txt", "", "{name} {n}"),
    ("a.txt", "id name", "{n} {name}"),
    ("a.txt", "Idx\tRatio\tName", "{n}\t0.1\t{name}"),
    ("a.csv", "Pixel Value, Class", "{n}, {name}"),
    ("a.csv", 'sep=;\n"label";"id"', '"{name}";{n}.0'),
    ("a.csv", "My classes,,\n,,\n,class_name,class_id", ",{name},{n}"),
    ("a.csv", "Nr;Klasse", "{n};{name}"),
    ("a.csv", "idx,description", "{n},{name}"),
    ("a.csv", ",name", "{n},{name}"),
    ("a.csv", "", "{name},,"),
    ("a.yaml", "nc: 3\nnames:", "  {n}: {name}"),
    ("a.yaml", "", "- {name}"),
]
COLOR_FORMS = [
    ("a.txt", "# label:color_rgb:parts:actions", "{name}:{r},{g},{b}::"),
    ("a.txt", "", "{r} {g} {b}\t\t{name}"),
    ("a.txt", "", "{name} {r} {g} {b}"),
    ("a.txt", "", "{n} {r} {g} {b} {name}"),
    ("a.txt", "", '{n} {r} {g} {b} 1 1 1 "{name}"'),
    ("a.txt", "", "{r} {g} {b} 255 {name}"),
    ("a.txt", "", "{name}: ({r}, {g}, {b})"),
    ("a.txt", "", "#{r:02x}{g:02x}{b:02x} {name}"),
    ("a.csv", "", "{n},{name},{r},{g},{b}"),
    ("a.csv", "", "{name};{r};{g};{b};{n}"),
    ("a.csv", "Class;Blue;Green;Red", "{name};{b};{g};{r}"),
    ("a.csv", "id,name,color", '{n},{name},"({r}, {g}, {b})"'),
    ("a.csv", "name,hex", "{name},#{r:02X}{g:02X}{b:02X}"),
    ("a.yaml", "", "{name}: [{r}, {g}, {b}]"),
]
SOME_NAMES = st.lists(
    st.sampled_from(["sky", "traffic light", "crème", "no", "tv/monitor", "T-cell", "c2"]),
    min_size=3,
    max_size=3,
    unique=True,
)
SAVED = st.tuples(
    st.sampled_from(["\n", "\r\n", "\n\n"]), st.sampled_from(["utf-8-sig", "utf-16", "cp1252"])
)


def table(folder, form, names, saved):
    (file, header, line), (ending, encoding) = form, saved
    rows = [line.format(n=n, name=names[n], r=r, g=g, b=b) for n, (r, g, b) in enumerate(COLORS)]
    (folder / file).write_bytes("\n".join([header, *rows]).replace("\n", ending).encode(encoding))
    return folder / file


@pytest.mark.parametrize("form", NAME_FORMS + COLOR_FORMS)
@settings(max_examples=6)
@given(SOME_NAMES, SAVED)
def test_every_way_of_writing_classes(tmp_path_factory, form, names, saved):
    path = table(tmp_path_factory.getbasetemp(), form, names, saved)
    assert read_names(path)[:2] == (tuple(names), None)
    if form in COLOR_FORMS:
        assert read_colors(path)[:2] == (tuple(names), {0: 0, 0x800000: 1, 0x0180FF: 2})


@pytest.mark.parametrize(
    "content",
    [
        NAMES,
        {"2": "stem", "0": "background", "1": "leaf"},
        {"id2label": dict(enumerate(NAMES))},
        {"name": "set", "labels": {name: n for n, name in enumerate(NAMES)}},
        {"categories": [{"id": 2 - n, "name": name} for n, name in enumerate(NAMES[::-1])]},
        {"classes": [{"title": name, "color": "#000000"} for name in NAMES]},
    ],
)
def test_names_in_json(tmp_path, content):
    (tmp_path / "a.json").write_text(json.dumps(content))
    assert read_names(tmp_path / "a.json")[:2] == (NAMES, None)


@pytest.mark.parametrize(
    "names",
    [
        ["class 0", "class 1", "class 2"],
        ["1 euro", "2 euro", "5 euro"],
        ["0", "1", "2"],
        ["wall", "building, edifice", "person, individual, someone"],
        ["background", "name", "label"],
        ["road", "car", "void"],
    ],
)
def test_names_that_only_look_like_a_table_stay_whole(tmp_path, names):
    (tmp_path / "a.txt").write_text("\n".join(names))
    assert read_names(tmp_path / "a.txt")[:2] == (tuple(names), None)


@given(
    st.binary(max_size=40) | st.text('ab01 ,;:\t\n"#-[]{}', max_size=40).map(str.encode),
    st.sampled_from(["txt", "json", "yaml"]),
)
def test_any_bytes_are_classes_or_refused_by_name(tmp_path_factory, content, kind):
    (path := tmp_path_factory.getbasetemp() / f"any.{kind}").write_bytes(content)
    for reader in (read_names, read_colors):
        try:
            legend = reader(path)
        except InputError as error:
            assert path.name in str(error)
        else:
            assert set((legend.ids or {}).values()) <= {*range(len(legend.names)), 255}


def with_values(root, values, files=()):
    """The three regions of each scene get these values."""
    return lay(
        root,
        "images/{s}/s{n}.png",
        "masks/{s}/s{n}.png",
        mask=lambda n: values[truth(n)],
        files=files,
    )


@pytest.mark.parametrize(
    "text",
    [
        "This data set holds leaves and stems.\nThanks\nBye",
        "lr: 0.1\nsteps: 5\nname: run",
        lines(range(3), "s{}.png"),
        lines(range(3)),
        "0 0.5 0.5 0.1 0.1\n1 0.2 0.2 0.1 0.1\n2 0.3 0.3 0.1 0.1",
        "0,a\n1,b\n1,c",
    ],
)
def test_other_text_does_not_pass_as_names(tmp_path, text):
    with pytest.raises(InputError, match=r"a\.txt"):
        read(with_values(tmp_path, np.uint8([0, 1, 2]), {"a.txt": text}), "data.class_names=a.txt")


@pytest.mark.parametrize(
    ("values", "names", "given_", "classes", "right"),
    [
        ([10, 20, 30], "", "values={10: a, 20: b, 30: void}", ("a", "b"), [0, 1, 255]),
        ([10, 20, 30], "", "values={10:1,20-30:0}", 2, [1, 0, 0]),
        ([10, 20, 3000], "", "values={20: 1, other: 0}", 2, [0, 1, 0]),
        ([0, 29, 255], "a\nb\nc", "values={0: 0, 29: 1, 255: 2}", ("a", "b", "c"), [0, 1, 2]),
        ([0, 1, 2], "a\nb\nc", "values={0: 0, 1: 1, 2: 1}", ("a", "b + c"), [0, 1, 1]),
        ([0, 29, 255], "0 a\n29 b\n255 c", "", ("a", "b", "c"), [0, 1, 2]),
        ([0, 1, 2], "0,ignore\n1,a\n2,b", "", ("a", "b"), [255, 0, 1]),
        ([0, 1, 2], "1. background\n2. a\n3. b", "", ("background", "a", "b"), [0, 1, 2]),
        ([0, 1, 3], "background\na\nb", "void=0", ("background", "a", "b"), [255, 0, 2]),
        ([1, 2, 3], "a\nb\nc", "", ("a", "b", "c"), [0, 1, 2]),
        ([0, 1, 2], "background\na\nb", "void=0", ("background", "a", "b"), [255, 1, 2]),
        ([0, 1, 255], "", "", 2, [0, 1, 255]),
        ([0, 38, 38], "", "binary=true", 2, [0, 1, 1]),
        ([0, 1, 255], "", "binary=true", 2, [0, 1, 1]),
        ([0, 3, 4000], "", "binary=true", 2, [0, 1, 1]),
    ],
)
def test_what_values_mean(tmp_path, values, names, given_, classes, right):
    with_values(tmp_path, np.uint16(values), {"class_names.txt": names} if names else {})
    catalog = read(tmp_path, *[f"data.{given_}"] * bool(given_))
    assert classes in (catalog.classes, catalog.class_names)
    assert np.array_equal(loaded(catalog)["s0"].mask, np.array(right)[truth(0)])


@pytest.mark.parametrize(
    ("values", "names", "readings"),
    [
        ([0, 128, 255], "", [[0, 1, 2], [0, 1, 255], [0, 1, 1], [0, 128, 255]]),
        ([0, 1, 2], "it's, odd\nnull", [[255, 0, 1], [0, 1, 2]]),
        ([0, 29, 255], "a\nb\nc", [[0, 1, 2]]),
    ],
)
def test_each_offered_reading_can_be_pasted(tmp_path, values, names, readings):
    with_values(tmp_path, np.uint8(values), {"class_names.txt": names} if names else {})
    with pytest.raises(InputError) as refusal:
        read(tmp_path)
    found = [read(tmp_path, *own).coding.ids for own in to_paste(refusal.value)]
    assert found == [dict(zip(values, own, strict=True)) for own in readings]


@pytest.mark.parametrize(
    ("given_", "message"),
    [
        ("values={0: 0, 1: 1}", r"(?s)does not name.*s0\.png: 2"),
        ("values={0-1: 0, 1-2: 1}", "the value 1 twice"),
        ("values={0: 0, 1: a}", "all classes by id"),
        ("values={a: 0}", "the key 'a'"),
        ("values={0: 300}", "from 0 to 254"),
        ("bands=[1, 2]", "one band or three"),
        ("intensity=[5, 5]", r"\[low, high\]"),
    ],
)
def test_bad_settings(tmp_path, given_, message):
    with pytest.raises(InputError, match=message):
        read(with_values(tmp_path, np.uint8([0, 1, 2])), f"data.{given_}")


def test_settings_survive_being_stored():
    data = Data(values={-1: "void", "0-9": "a", "other": "b"}, intensity=[0, 4095], bands=2)
    assert Data(**json.loads(data.model_dump_json())) == data


def test_negative_values_and_nan(tmp_path):
    values = np.float32([-9999, np.nan, 7])
    lay(tmp_path, "images/{s}/s{n}.png", "masks/{s}/s{n}.tif", mask=lambda n: values[truth(n)])
    catalog = read(tmp_path, "data.values={-10000..-1: sea, 7: land}")
    assert np.array_equal(loaded(catalog)["s0"].mask, np.array([0, 255, 1])[truth(0)])
    assert noticed(catalog, "NaN")


def through_jpeg(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=90, subsampling=0)
    return np.asarray(Image.open(file))


def cells(n):
    """200 instances, each too small to have an inside."""
    mask = np.zeros((H, W), np.uint8)
    mask[n : n + 20, :40] = np.arange(1, 201).reshape(10, 20).repeat(2, 0).repeat(2, 1)
    return mask


@pytest.mark.parametrize(
    ("stored", "right"),
    [
        (lambda n: through_jpeg(np.uint8(255) * (truth(n) > 0)), truth),
        (lambda n: through_jpeg(np.uint8([[0, 0, 0], [200, 0, 0], [200, 0, 0]])[truth(n)]), truth),
        (lambda n: np.uint8([1, 255])[n % 2] * (truth(n) > 0), truth),
        (lambda n: np.uint8([1, 255])[n % 2] * np.eye(H, W, n, bool), lambda n: np.eye(H, W, n)),
        (cells, cells),
    ],
)
def test_binary_takes_any_object(tmp_path, stored, right):
    lay(tmp_path, "images/{s}/s{n}.png", "masks/{s}/s{n}.png", mask=stored)
    for name, item in loaded(read(tmp_path, "data.binary=true")).items():
        assert np.array_equal(item.mask, right(int(name[1:])) > 0)


def speckled(n, white, speck):
    mask = np.uint8(white) * (truth(n) > 0)
    mask[0, 0] = speck
    return mask


@pytest.mark.parametrize(
    "stored",
    [
        lambda n: speckled(n, 255, 1),
        lambda n: speckled(n, 255, 254 * (n == 7)),
        lambda n: speckled(n, 255 if n % 2 else 1, 0),
    ],
)
def test_objects_never_turn_void_for_another_value(tmp_path, stored):
    with pytest.raises(InputError, match=r"data\.binary=true|data\.void=\[1\]"):
        read(lay(tmp_path, "images/{s}/s{n}.png", "masks/{s}/s{n}.png", mask=stored))
