"""Arrays, volumes and deep or many-banded pictures."""

import gzip
import io
import pickle
import struct
import sys
import zlib

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from data_support import (
    TRAIN_VAL,
    counts,
    lay,
    lines,
    loaded,
    noticed,
    picture,
    read,
    read_image,
    truth,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from make_cases import H, W, put, rotated_jpeg, tiff
from PIL import Image, ImageOps
from scipy.io import savemat

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.data.catalog import Coding, Decoding
from eln_study.data.decode import DecodeError, open_image, open_mask
from eln_study.data.decode.raw import as_stored, upright
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError


def write(path, array, affine=None, **more):
    """(slices, H, W) for a volume."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.name.endswith((".nii", ".gz")):
        nibabel.save(nibabel.Nifti1Image(array.T, np.eye(4) if affine is None else affine), path)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update({"image": array} | more)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, array, **({"photometric": "minisblack"} | more))
    elif path.suffix == ".mat":
        savemat(path, {"mask": array} | more, do_compression=True)
    else:
        np.save(path, array)
    return str(path)


def scan(n):
    return np.stack([picture(3 * n + k)[..., 0] for k in range(3)])


def labels(n):
    return np.stack([truth(n + k) for k in range(3)])


def volumes(root, kind, image=scan):
    for split, numbers in TRAIN_VAL:
        for n in numbers:
            if kind == "h5":
                write(root / split / f"v{n}.h5", np.float32(image(n) / 255), label=labels(n))
            elif kind == "png":
                for k in range(3):
                    put(root / f"images/{split}/v{n}_slice_{k + 1}.png", image(n)[k])
                    put(root / f"masks/{split}/v{n}_slice_{k + 1}.png", labels(n)[k])
            else:
                write(root / f"images/{split}/v{n}.{kind}", image(n))
                write(root / f"masks/{split}/v{n}.{kind}", labels(n).astype(np.float32))
    return root


@pytest.mark.parametrize("kind", ["nii", "nii.gz", "tif", "h5"])
def test_volumes_give_the_data_of_their_slices(tmp_path, kind):
    slices = read(volumes(tmp_path / "png", "png"), r"data.volume=v\d+")
    catalog = read(volumes(tmp_path / "own", kind))
    assert catalog.fingerprint == slices.fingerprint
    assert [(s.id, s.volume, s.group) for s in catalog.val] == [
        (s.id, s.volume, s.group) for s in slices.val
    ]
    item = loaded(catalog)["v7_slice_3"]
    assert np.array_equal(item.image[..., 2], scan(7)[2]) and np.array_equal(item.mask, truth(9))


def test_volumes_stay_whole_and_their_empty_slices_are_no_leak(tmp_path):
    catalog = read(volumes(tmp_path, "nii", lambda n: scan(n) * np.uint8([0, 1, 1])[:, None, None]))
    assert counts(catalog) == (18, 0, 9, 0)
    assert len(choose_subset(catalog, Data(), Streams(0, 0)).labeled) == 3
    (tmp_path / "few.txt").write_text("v1\nv2_slice_2\n")
    subset = choose_subset(catalog, Data(labeled_list=str(tmp_path / "few.txt")), Streams(0, 0))
    assert subset.labeled == (3, 4, 5, 7)
    held = read(tmp_path, "data.images=images/train", "data.masks=masks/train").val
    assert len(held) == 3 and len({sample.volume for sample in held}) == 1


def test_ssl4mis(tmp_path):
    for n in range(4):
        image = np.float32(scan(n) / 255)
        write(tmp_path / f"data/patient{n}_frame01.h5", image, label=labels(n), scribble=labels(n))
        for k in range(3 * (n < 2)):
            write(
                tmp_path / f"data/slices/patient{n}_frame01_slice_{k}.h5",
                image[k],
                label=labels(n)[k],
            )
    put(
        tmp_path / "train_slices.list",
        lines(range(3), "patient0_frame01_slice_{0}\npatient1_frame01_slice_{0}"),
    )
    put(tmp_path / "val.list", "patient2_frame01\n")
    put(tmp_path / "test.list", "patient3_frame01\n")
    for root in (".", "data"):
        catalog = read(tmp_path, f"data.root={root}", r"data.group=patient\d")
        assert counts(catalog) == (6, 0, 3, 3) and noticed(catalog, "scribble")
        assert {(s.group, s.volume) for s in catalog.train} == {
            (f"patient{n}", f"patient{n}_frame01") for n in (0, 1)
        }


def test_a_mask_in_another_orientation_or_of_other_depth_is_refused(tmp_path):
    volumes(tmp_path, "nii")
    write(tmp_path / "images/val/v6.nii", scan(6), np.diag([2, 2, 5, 1]))
    write(tmp_path / "masks/val/v6.nii", labels(6), np.diag([-2, 2, 5, 1]))
    with pytest.raises(InputError, match=r"v6\.nii is LAS, its image RAS"):
        read(tmp_path)
    write(tmp_path / "masks/val/v6.nii", labels(6)[:2])
    with pytest.raises(InputError, match=r"v6\.nii has 2 page.*its image 3"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("intensity", "low", "high"),
    [(None, -995, -5), ("percentile", -995, -5), ("minmax", -1000, 0), ((-500, -100), -500, -100)],
)
def test_intensity_scaling(tmp_path, intensity, low, high):
    values = np.arange(-1000, 1, dtype=np.float32).reshape(7, 11, 13)
    slices = open_image(write(tmp_path / "ct.nii", values), Decoding(intensity=intensity)).slices
    assert np.abs(slices[..., 0] - np.interp(values, (low, high), (0, 255))).max() < 0.51


BANDS = np.random.default_rng(0).integers(256, size=(H, W, 5), dtype=np.uint8)


@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("a.tif", BANDS, {"planarconfig": "contig", "compression": "lzw"}),
        ("a.tif", BANDS.transpose(2, 0, 1), {"planarconfig": "separate"}),
        ("a.tif", BANDS.transpose(2, 0, 1), {"imagej": True, "metadata": {"axes": "CYX"}}),
        ("a.tif", BANDS.transpose(2, 0, 1), {}),
        ("a.tif", BANDS, {}),
        ("a.npy", BANDS, {}),
        ("a.npy", BANDS.transpose(2, 0, 1), {}),
    ],
)
def test_bands_are_chosen(tmp_path, name, array, options):
    path = write(tmp_path / name, array, **options)
    assert np.array_equal(read_image(path, Decoding(bands=(5, 1, 2))), BANDS[..., [4, 0, 1]])
    with pytest.raises(DecodeError, match=r"5 band.*lacks band 6"):
        read_image(path, Decoding(bands=(6,)))


@pytest.mark.parametrize("encode", [imagecodecs.png_encode, tiff])
@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_deep_colour_keeps_eight_bits(tmp_path, encode, bits):
    lay(tmp_path, "images/{s}/s{n}.png", "masks/{s}/s{n}.png", [("train", [0]), ("val", [1])])
    for n, path in enumerate(sorted(tmp_path.glob("images/*/*"))):
        path.write_bytes(encode((picture(n).astype(np.uint16) << (bits - 8)) + 1))
    catalog = read(tmp_path)
    assert np.array_equal(loaded(catalog)["s1"].image, picture(1))
    assert noticed(catalog, f"from 0 to {2**bits - 1}") == (bits < 16)


def test_a_narrow_range_high_in_16_bits_keeps_its_contrast(tmp_path):
    lay(tmp_path, "images/{s}/s{n}.png", "masks/{s}/s{n}.png")
    for n, path in enumerate(tmp_path.glob("images/*/*")):
        put(path, picture(n)[..., 0] * np.uint16(4) + np.uint16(29000))
    assert len(np.unique(loaded(read(tmp_path))["s0"].image)) > 250


@pytest.mark.parametrize("turn", range(1, 9))
def test_orientations_are_pillows(turn):
    stored = Image.open(io.BytesIO(rotated_jpeg(picture(0), turn)))
    turned = upright(np.asarray(stored)[None], turn)
    assert np.array_equal(turned[0], ImageOps.exif_transpose(stored))
    assert np.array_equal(as_stored(turned, turn)[0], stored)


def test_masks_drawn_on_the_stored_pixels(tmp_path):
    lay(tmp_path, "images/{s}/s{n}.jpg", "masks/{s}/s{n}.png")
    put(path := tmp_path / "images/val/s6.jpg", rotated_jpeg(picture(6), 6))
    with pytest.raises(InputError, match=r"data\.exif=false"):
        read(tmp_path)
    assert np.array_equal(loaded(read(tmp_path, "data.exif=false"))["s6"].image, Image.open(path))


@pytest.mark.parametrize("name", ["a.npy", "a.mat", "a.tif"])
@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "i8", "f8"])
def test_masks_as_arrays(tmp_path, name, dtype):
    path = write(tmp_path / name, truth(0).astype(dtype))
    assert np.array_equal(open_mask(path, Coding({})).slices, [truth(0)])


@pytest.mark.parametrize(
    ("name", "array", "more", "message"),
    [
        ("a.npy", np.eye(3, dtype="u1")[truth(0)], {}, "one band for each class"),
        ("a.npy", truth(0) / 3, {}, "fractions"),
        ("a.npy", np.zeros(9), {}, r"shape \(9,\)"),
        ("a.npy", truth(0).astype(complex), {}, "not plain numbers"),
        ("a.mat", truth(0), {"other": truth(1)}, "2 matrices.*mask, other"),
        ("a.h5", truth(0), {}, "without 'label'"),
    ],
)
def test_arrays_that_are_no_masks(tmp_path, name, array, more, message):
    with pytest.raises(DecodeError, match=message):
        open_mask(write(tmp_path / name, array, **more), Coding({}))


def test_further_frames_and_pages_are_named(tmp_path):
    small = Image.new("RGB", (5, 5))
    Image.fromarray(picture(0)).save(tmp_path / "a.tif", save_all=True, append_images=[small])
    Image.fromarray(picture(0)).save(tmp_path / "a.gif", save_all=True, append_images=[small])
    for name, note in (("a.tif", "further pages"), ("a.gif", "several frames")):
        assert note in open_image(str(tmp_path / name)).source.notes[0]


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


def test_nothing_in_a_file_is_run_or_followed(tmp_path):
    mark = Touch(str(tmp_path / "ran"))
    np.save(tmp_path / "objects.npy", np.array([[mark]]), allow_pickle=True)
    put(tmp_path / "pickle.npy", pickle.dumps(mark))
    put(tmp_path / "program.png", "%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n")
    write(tmp_path / "link.h5", h5py.ExternalLink(write(tmp_path / "other.h5", scan(0)), "image"))
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file.create_dataset("image", (2, 2), "u1", external=str(tmp_path / "program.png"))
    for name, message in {
        "objects.npy": "never loaded",
        "pickle.npy": "damaged",
        "program.png": "PostScript",
        "link.h5": "a link",
        "raw.h5": "other files",
    }.items():
        with pytest.raises(DecodeError, match=message):
            open_image(str(tmp_path / name))
    assert not (tmp_path / "ran").exists()


def test_sizes_are_refused_from_the_header(tmp_path):
    """None of these files holds the pixels that it announces."""
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "u1", "fortran_order": False, "shape": (9000, 9000)}
        )
    (header := nibabel.Nifti1Header()).set_data_shape((2000, 2000, 2000))
    put(tmp_path / "a.nii.gz", gzip.compress(header.binaryblock + bytes(4)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("label", (2000, 2000, 2000), "u1")
    small = tiff(np.zeros((3, 5), np.float32), 1)
    for tag, side in ((256, 5), (257, 3)):
        small = small.replace(
            struct.pack("<HHIH", tag, 3, 1, side), struct.pack("<HHIH", tag, 3, 1, 60000)
        )
    put(tmp_path / "a.tif", small)
    variable = zlib.compress(struct.pack("<II", 14, 2**31))
    put(
        tmp_path / "a.mat",
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(variable)) + variable,
    )
    for path in tmp_path.iterdir():
        with pytest.raises(DecodeError, match=r"more than [0-9,]+ (pixels|values|bytes)"):
            open_mask(str(path), Coding({}))


@pytest.mark.parametrize(("name", "library"), [("a.nii", "nibabel"), ("a.h5", "h5py")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, library):
    path = write(tmp_path / name, scan(0))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(DecodeError, match=r"eln-study\[volumes\]"):
        open_image(path)


@settings(max_examples=150)
@given(
    st.sampled_from(["a.npy", "a.nii", "a.nii.gz", "a.tif", "a.mat", "a.h5"]), st.integers(0, 999)
)
def test_a_cut_file_is_refused_or_whole(tmp_path_factory, name, share):
    path = tmp_path_factory.getbasetemp() / name
    whole = labels(0)[:1] if name in ("a.npy", "a.mat") else labels(0)
    write(path, whole.squeeze(), **({"label": whole} if name == "a.h5" else {}))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * share // 1000])
    try:
        assert np.array_equal(open_mask(str(path), Coding({})).slices, whole)
    except DecodeError as error:
        assert str(error)
