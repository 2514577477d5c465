"""What a file says of itself: its polarity, no-data value, slice axis, modality and variables."""

import h5py
import numpy as np
import pytest
import tifffile
from data_support import TRAIN_VAL, advice, lay, loaded, noticed, picture, read, truth
from hypothesis import given, settings
from hypothesis import strategies as st
from make_cases import H, W, geotiff, made, nifti, put
from PIL import Image
from scipy.io import savemat

from eln_study.data.catalog import Coding, Decoding
from eln_study.data.decode import DecodeError, open_image, open_mask
from eln_study.data.decode.volumes import suggested_axis


def write_each(root, pattern, write):
    for split, numbers in TRAIN_VAL:
        for n in numbers:
            write(made(root / pattern.format(s=split, n=n)), n)
    return root


def with_masks(root, kind, write):
    lay(root, "images/{s}/s{n}.png", None)
    return write_each(root, "masks/{s}/s{n}." + kind, write)


def with_images(root, write):
    write_each(root, "masks/{s}/s{n}.png", lambda path, n: put(path, truth(n)))
    return write_each(root, "images/{s}/s{n}.tif", write)


@pytest.mark.parametrize(
    "write",
    [
        lambda path, mask: tifffile.imwrite(path, mask),
        lambda path, mask: tifffile.imwrite(path, mask, metadata=None, compression="zlib"),
        lambda path, mask: tifffile.imwrite(path, mask, photometric="minisblack"),
        lambda path, mask: tifffile.imwrite(path, mask * np.uint8(255), photometric="miniswhite"),
        lambda path, mask: Image.fromarray(mask).save(path, compression="group4"),
        lambda path, mask: tifffile.imwrite(path, ~mask, metadata=None, software="Paint"),
    ],
)
def test_two_valued_tiff_masks_keep_their_object(tmp_path, write):
    catalog = read(with_masks(tmp_path, "tif", lambda path, n: write(path, truth(n) == 1)))
    assert np.array_equal(loaded(catalog)["s1"].mask, truth(1) == 1)


def test_an_unknown_writer_of_white_as_zero_is_noticed(tmp_path):
    def write(path, n):
        tifffile.imwrite(path, truth(n) == 1, metadata=None, software="Mine")

    catalog = read(tmp_path, *advice(with_masks(tmp_path, "tif", write), "% of the pixels")[0])
    assert noticed(catalog, "store white as 0")
    assert np.array_equal(loaded(catalog)["s1"].mask, truth(1) == 1)


@pytest.mark.parametrize(("nodata", "dtype"), [(3, "u1"), (99, "u1"), (-9999, "i2"), (-1, "f4")])
def test_no_data_in_masks_is_void(tmp_path, nodata, dtype):
    def mask(n, gap):
        return np.where(np.arange(W) < 50, truth(n).astype(int), gap)

    with_masks(tmp_path, "tif", lambda p, n: geotiff(p, mask(n, nodata).astype(dtype), nodata))
    catalog = read(tmp_path)
    assert catalog.classes == 3 and noticed(catalog, f"tag says {nodata}")
    assert np.array_equal(loaded(catalog)["s1"].mask, mask(1, 255))


def test_a_no_data_tag_of_zero_offers_both_readings(tmp_path):
    with_masks(tmp_path, "tif", lambda path, n: geotiff(path, truth(n), 0))
    void, kept = (read(tmp_path, *offered) for offered in advice(tmp_path, "no-data tag"))
    assert void.coding.ids == {0: 255, 1: 0, 2: 1}
    assert kept.coding.ids == {0: 0, 1: 1, 2: 2}


def with_margin(n, fill, dtype):
    tile = picture(n).astype(dtype) * 10
    tile[:, -8:] = fill
    return tile


@settings(max_examples=30)
@given(
    st.sampled_from([(-32768, "i2"), (65535, "u2"), (-9999, "f4"), (np.finfo("f4").min, "f4")]),
    st.sampled_from(["minmax", "percentile", "band_minmax", "band_percentile"]),
    st.integers(0, 99),
)
def test_no_data_does_not_change_how_the_rest_is_scaled(tmp_path_factory, nodata, rule, n):
    whole, cut = (tmp_path_factory.getbasetemp() / name for name in ("whole.tif", "cut.tif"))
    geotiff(whole, with_margin(n, *nodata), float(nodata[0]))
    tifffile.imwrite(cut, with_margin(n, *nodata)[:, :-8], photometric="rgb")
    scaled, right = (open_image(str(p), Decoding(intensity=rule)).slices for p in (whole, cut))
    assert np.array_equal(scaled[:, :, :-8], right) and not scaled[:, :, -8:].any()


def test_no_data_does_not_hide_a_depth_of_twelve_bits(tmp_path):
    with_images(tmp_path, lambda path, n: geotiff(path, with_margin(n, 32767, "u2"), 32767))
    assert read(tmp_path).decoding.intensity == (0, 4095)


def test_models_from_before_the_setting_scale_with_their_no_data(tmp_path):
    geotiff(path := tmp_path / "a.tif", tile := with_margin(0, -32768, "i2"), -32768)
    tifffile.imwrite(untagged := tmp_path / "b.tif", tile, photometric="rgb")
    older = Decoding.of({"data.intensity": "minmax"})
    newer = Decoding.of({"data.intensity": "minmax", "data.nodata": True})
    assert np.array_equal(open_image(str(path), older).slices, open_image(str(untagged), newer)[0])
    assert len(np.unique(open_image(str(path), newer).slices)) > 200


def test_an_untagged_fill_value_gets_a_second_message(tmp_path):
    with_images(tmp_path, lambda path, n: geotiff(path, with_margin(n, -32768, "i2"), ""))
    offered = advice(tmp_path, "nearly flat", "data.intensity=minmax")[0]
    assert advice(tmp_path, r"(?s)fill value.*\[low, high\]", *offered) == [
        ["data.accept=[intensity]"]
    ]
    assert not read(tmp_path, "data.intensity=[0,2550]").notices


def test_a_range_for_8_bit_images_is_said_to_do_nothing(tmp_path):
    with_images(tmp_path, lambda path, n: tifffile.imwrite(path, picture(n)))
    assert noticed(read(tmp_path, "data.intensity=minmax"), "no effect")
    assert not read(tmp_path).notices


def test_a_weak_band_is_scaled_by_itself_as_offered(tmp_path):
    def write(path, n):
        tifffile.imwrite(path, picture(n) * np.float32([20, 20, 1]), photometric="rgb")

    with_images(tmp_path, write)
    (offered,) = advice(tmp_path, "weakest about 14 grey", "data.intensity=minmax")
    catalog = read(tmp_path, *offered)
    assert np.abs(loaded(catalog)["s1"].image - picture(1).astype(int)).max() <= 2
    assert not catalog.notices


def stack(n, of=lambda n: picture(n)[..., 0]):
    return np.stack([of(5 * n + k) for k in range(5)])


@pytest.mark.parametrize(
    ("kind", "axis"), [("nii", 1), ("nii", 2), ("h5", 3), ("h5", 2), ("tif", 2)]
)
def test_volumes_are_cut_along_the_offered_axis(tmp_path, kind, axis):
    for n in range(3):
        image, mask = (
            np.moveaxis(array, 0, axis - 1)
            for array in (stack(n), stack(n, lambda k: truth(k % 9)))
        )
        if kind == "h5":
            with h5py.File(tmp_path / f"v{n}.h5", "w") as file:
                file.update({"image": image, "label": mask})
            continue
        for folder, array in (("images", image), ("masks", mask)):
            path = made(tmp_path / f"{folder}/v{n}.{kind}")
            if kind == "nii":
                nifti(path, array, np.eye(4))
            else:
                tifffile.imwrite(path, array, photometric="minisblack")
    offered = advice(tmp_path, f"along axis {axis}")[0]
    catalog = read(tmp_path, *offered)
    item = loaded(catalog)["v1_slice_3"]
    turn = np.transpose if (kind, axis) == ("nii", 2) else np.asarray
    assert np.array_equal(turn(item.image[..., 0]), stack(1)[2])
    assert np.array_equal(turn(item.mask), truth(7)) and not noticed(catalog, "axis")


@pytest.mark.parametrize(
    ("shape", "spacing", "axis"),
    [
        ((611, 512, 512), (0.5, 0.92, 0.92), 1),
        ((512, 512, 512), (0.8, 5, 0.8), 2),
        ((216, 256, 10), (1.56, 1.56, 10), 3),
        ((240, 240, 155), (1, 1, 1), 3),
        ((182, 218, 170), (1, 1, 1), 0),
        ((9, 9, 9), (0, np.nan, 1), 0),
    ],
)
def test_the_axis_that_a_header_suggests(shape, spacing, axis):
    assert suggested_axis(shape, spacing) == axis


@pytest.mark.parametrize(("lowest", "is_ct"), [(-1024, True), (-300, False)])
def test_ct_is_offered_a_window(tmp_path, lowest, is_ct):
    for n in range(3):
        nifti(tmp_path / f"imagesTr/v{n}.nii", stack(n).T.astype(np.int16) * 8 + lowest)
        nifti(tmp_path / f"labelsTr/v{n}.nii", stack(n, lambda k: truth(k % 9)).T)
    assert noticed(read(tmp_path), "Hounsfield") == is_ct
    if is_ct:
        catalog = read(tmp_path, *advice(tmp_path, "Hounsfield")[0])
        right = np.interp(stack(1)[0] * 8.0 + lowest, (-160, 240), (0, 255))
        assert np.abs(loaded(catalog)["v1_slice_1"].image[..., 0] - right).max() <= 1
        assert not noticed(catalog, "Hounsfield")


def test_one_of_two_matrices_is_chosen(tmp_path):
    def write(path, n):
        savemat(path, {"type_map": truth(n), "inst_map": truth(n + 1)})

    offered = advice(with_masks(tmp_path, "mat", write), "2 matrices .type_map, inst_map")[0]
    assert np.array_equal(loaded(read(tmp_path, *offered))["s1"].mask, truth(1))
    assert np.array_equal(loaded(read(tmp_path, "data.mask_key=inst_map"))["s1"].mask, truth(2))


@settings(max_examples=40)
@given(st.sets(st.sampled_from(["a", "b", "s.a", "s.c", "t.c"])), st.sampled_from(["", "a", "s.c"]))
def test_a_mat_file_gives_the_matrix_that_is_meant_or_is_refused(tmp_path_factory, names, key):
    path, names, content = tmp_path_factory.getbasetemp() / "any.mat", sorted(names), {"text": "hi"}
    for number, name in enumerate(names):
        struct, _, field = name.rpartition(".")
        (content.setdefault(struct, {}) if struct else content)[field] = np.full((H, W), number)
    savemat(path, content)
    plain = [name for name in names if "." not in name]
    meant = [key] if key in names else [name for name in names if name.endswith(f".{key}")]
    meant = meant if key else plain or names
    if len(meant) == 1:
        assert (
            open_mask(str(path), Coding({}, mask_key=key)).slices == names.index(meant[0])
        ).all()
    else:
        with pytest.raises(DecodeError, match=r"data\.mask_key|without a 2-D matrix"):
            open_mask(str(path), Coding({}, mask_key=key))
