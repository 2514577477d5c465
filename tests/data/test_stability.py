"""The same data gives the same fingerprint, pixels and score: over releases, formats and time."""

import subprocess
import sys

import make_cases
import numpy as np
import pytest
from data_support import POOL, coco, labelme, lay, loaded, picture, read, truth, yolo
from make_cases import COLORS, TABLE, look, put
from scipy.io import savemat
from support import PUBLIC, catalog_of, needs_public_data, trainer_of

from eln_study.config.data_settings import Data
from eln_study.config.settings import PHASES
from eln_study.data import decode
from eln_study.data.decode import DecodeError
from eln_study.data.decode.summary import image_hash
from eln_study.data.ingest import scan
from eln_study.data.loading import source


@pytest.mark.parametrize(
    ("case", "settings", "released"),
    [
        ("control", [], "83c0802729a9d2d6189e7a100b38d3b8"),
        ("colour_tables", ["data.colors=name_rgb.csv"], "9f0b7904bb9926fe224b104a3eb249ae"),
        ("tiff_rgb_nir", [], "fcca7e8734612ba936bebe3024d05ab3"),
        (
            "misnamed_masks_maskless",
            ["data.maskless=unlabeled", "data.accept=unused_masks"],
            "3e82abf4d94b81830ac4381210318f33",
        ),
        (
            "instance_ids",
            ["data.mask_suffix=_mask", "data.accept=instances"],
            "f4398c3261c5043e7433aeaa052da625",
        ),
        (
            "binary_one_name",
            ["data.images=images/train", "data.masks=masks/train"],
            "40ddd79880989b2ee069bd0de67b10ba",
        ),
    ],
)
def test_fingerprints_are_those_of_the_first_release(tmp_path, case, settings, released):
    make_cases.RNG = np.random.default_rng(0)
    make_cases.CASES[case](tmp_path)
    assert read(tmp_path, *settings).fingerprint == released


@needs_public_data
@pytest.mark.parametrize(
    ("folder", "released"),
    [
        ("horses", "2a38e555a9f85db36779c1acdc7c6547"),
        ("acdc", "f681c8fbb27498a7d3be3bba121946e3"),
        ("camvid", "288f99be3f417dc80ca2ebb7434ed6d9"),
        ("formats/voc_palette", "526c9d9160379bb60831672a91efe5fb"),
        ("formats/labelme", "e715276c69ea41b9c5296e3be06099a9"),
        ("formats/cityscapes_full", "66af5b1a0c85b8321a4ae778431c6049"),
    ],
)
def test_public_data_keeps_its_fingerprint(folder, released):
    assert catalog_of(PUBLIC / folder).fingerprint == released


def test_one_scene_in_every_format_trains_to_one_score(tmp_path):
    every = range(12)
    forms = {
        "png": {f"masks/s{n}.png": truth(n) for n in every},
        "colour": {f"masks/s{n}.png": look(COLORS, truth(n)) for n in every}
        | {"colors.txt": TABLE},
        "from 1": {f"masks/s{n}.tif": truth(n) + 1 for n in every},
        "coco": {"annotations/all.json": coco(every)},
        "yolo": {f"labels/s{n}.txt": yolo(n) for n in every},
        "labelme": {f"images/s{n}.json": labelme(n) for n in every},
        "npy": {"masks/.keep": ""},
        "mat": {"masks/.keep": ""},
    }
    for form, files in forms.items():
        lay(tmp_path / form, "images/s{n}.png", None, POOL, files=files)
    for n in every:
        np.save(tmp_path / f"npy/masks/s{n}.npy", truth(n).astype(int))
        savemat(tmp_path / f"mat/masks/s{n}.mat", {"mask": truth(n)})
    short = {"steps": dict.fromkeys(PHASES, 1), "data.labeled": 0.5}
    scores = [trainer_of(short | {"data.root": tmp_path / form}).fit() for form in forms]
    assert 0 < scores[0]["miou"] < 100
    for other in scores[1:]:
        np.testing.assert_equal(other, scores[0])


def plain(root):
    return lay(root, "images/{s}/s{n}.png", "masks/{s}/s{n}.png")


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr(source, "KEEP_BYTES", 0)


@pytest.mark.parametrize(
    ("file", "pixels"),
    [
        ("images/train/s0.png", picture(50)),
        ("masks/train/s0.png", truth(1)),
        ("masks/train/s0.png", truth(0) + 100),
        ("masks/train/s0.png", b""),
    ],
)
def test_a_file_that_changes_after_planning_is_never_trained_on(tmp_path, streamed, file, pixels):
    catalog = read(plain(tmp_path))
    assert np.array_equal(loaded(catalog)["s0"].mask, truth(0))
    put(tmp_path / file, pixels)
    with pytest.raises(DecodeError, match=file):
        loaded(catalog)


def test_a_file_is_hashed_once_a_process(tmp_path, streamed, monkeypatch):
    catalog, calls, hashed = read(plain(tmp_path)), [], image_hash
    monkeypatch.setattr(source, "image_hash", lambda array: calls.append(1) or hashed(array))
    for _ in range(3):
        source.Source(catalog, Data()).load(catalog.train[0])
    assert len(calls) == 1


def test_decoding_options_show_in_the_contents(tmp_path):
    usual, bands, values = (
        read(plain(tmp_path), *given).train[0]
        for given in ([], ["data.bands=[3,2,1]"], ["data.values={0: 0, 1: 2, 2: 1}"])
    )
    assert bands.content != usual.content == values.content
    assert values.mask_content != usual.mask_content == bands.mask_content


@pytest.mark.parametrize(
    ("module", "name", "other"),
    [(decode, "CODE", "edited"), (scan, "_versions", lambda: ["newer"])],
)
def test_other_decoders_scan_again(tmp_path, monkeypatch, module, name, other):
    samples, calls = read(plain(tmp_path)).train[:1], []

    def count():
        scan.scan(
            samples, decode.Decoding(), decode.Coding({}), lambda *counts: calls.append(counts)
        )
        return len(calls)

    first = count()
    assert count() == first
    monkeypatch.setattr(module, name, other)
    assert count() == first + 2


def test_reading_data_needs_no_torch(tmp_path):
    import imagecodecs

    deep = imagecodecs.png_encode(np.stack([truth(0).astype(np.uint16)] * 3, -1))
    put(plain(tmp_path) / "masks/train/s0.png", deep)
    script = (
        "import sys; from eln_study.config.settings import Settings; "
        "from eln_study.data.ingest.open_data import open_data; "
        "open_data(Settings(data={'root': sys.argv[1]})); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
