import struct
import zlib

import numpy as np
import pytest
from data_support import read_image, read_mask
from PIL import Image
from support import catalog_of, plain_data, save

from eln_study.config.data_settings import Data
from eln_study.data import decode
from eln_study.data.catalog import Coding
from eln_study.data.classes import palette
from eln_study.data.loading.source import Source, scale_mask
from eln_study.errors import InputError


def loaded(catalog):
    return [Source(catalog, Data()).load(sample) for sample in catalog.train + catalog.val]


def rewrite(root, kind, change):
    for path in sorted((root / kind).rglob("*.png")):
        picture = change(np.array(Image.open(path)))
        path.write_bytes(picture) if isinstance(picture, bytes) else save(path, picture)


def with_palette(ids, colors):
    picture = Image.fromarray(ids.astype(np.uint8))
    picture.putpalette(np.uint8(colors).tobytes())
    return picture


def optimised(mask):
    greys, ids = np.unique(mask, return_inverse=True)
    return with_palette(len(greys) - 1 - ids, np.repeat(greys[::-1, None], 3, 1))


def deep_rgba(mask):
    pixels = np.stack([mask, mask, mask, np.full(mask.shape, 65535)], -1).astype(">u2")
    chunks = [
        (b"IHDR", struct.pack(">IIBBBBB", *mask.shape[::-1], 16, 6, 0, 0, 0)),
        (b"IDAT", zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))),
        (b"IEND", b""),
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(d)) + k + d + struct.pack(">I", zlib.crc32(k + d)) for k, d in chunks
    )


MASKS = {
    "palette": lambda m: with_palette(m, palette()),
    "palette of display greys": lambda m: with_palette(
        m, np.repeat(np.arange(5)[:, None] * 63, 3, 1)
    ),
    "palette from an optimiser": optimised,
    "16-bit": lambda m: m.astype(np.uint16),
    "16-bit RGBA": deep_rgba,
    **{
        mode: lambda m, mode=mode: Image.fromarray(m).convert(mode)
        for mode in ("RGB", "RGBA", "LA")
    },
}


@pytest.mark.parametrize("form", MASKS)
def test_mask_forms_give_the_same_data(tmp_path, form):
    clean = catalog_of(plain_data(tmp_path / "clean"))
    rewrite(plain_data(tmp_path / "other"), "masks", MASKS[form])
    other = catalog_of(tmp_path / "other")
    assert other.fingerprint == clean.fingerprint and other.classes == 5
    for sample in other.train:
        expected = Image.open(tmp_path / "clean/masks/train" / f"{sample.id}.png")
        assert np.array_equal(read_mask(sample.mask, other.coding), expected)


@pytest.mark.parametrize("line", ["c{n}:{r},{g},{b}::", "{r} {g} {b}\tc{n}", "c{n},{r},{g},{b}"])
def test_colour_masks_with_a_table(tmp_path, line):
    clean = loaded(catalog_of(plain_data(tmp_path)))
    rewrite(tmp_path, "masks", lambda m: palette()[m])
    with pytest.raises(InputError, match=r"colour mask.*data\.colors"):
        catalog_of(tmp_path)
    lines = [line.format(n=n, r=r, g=g, b=b) for n, (r, g, b) in enumerate(palette()[:5])]
    (table := tmp_path / "table.txt").write_text("\n".join(["# comment", *lines]))
    catalog = catalog_of(tmp_path, colors=table)
    assert catalog.class_names == ("c0", "c1", "c2", "c3", "c4")
    assert all(np.array_equal(a.mask, b.mask) for a, b in zip(clean, loaded(catalog), strict=True))
    table.write_text("\n".join(lines[:4]))
    with pytest.raises(InputError, match=r"(?s)colours that are not in.*\.png: \(0,0,128\)"):
        catalog_of(tmp_path, colors=table)


@pytest.mark.parametrize(
    "form",
    [lambda m: m > 0, lambda m: np.uint8(255) * (m > 0), lambda m: np.uint16(65535) * (m > 0)],
)
def test_two_valued_masks_have_two_classes(tmp_path, form):
    clean = loaded(catalog_of(plain_data(tmp_path)))
    rewrite(tmp_path, "masks", form)
    catalog = catalog_of(tmp_path)
    assert catalog.classes == 2
    assert all(
        np.array_equal(a.mask > 0, b.mask) for a, b in zip(clean, loaded(catalog), strict=True)
    )


def test_255_as_the_object_is_noticed_and_can_be_overruled(tmp_path):
    rewrite(plain_data(tmp_path), "masks", lambda m: np.uint8(255) * (m > 0))
    assert "data.binary=false" in catalog_of(tmp_path).notices[0]
    assert catalog_of(tmp_path, binary=False, classes=2).coding.ids == {0: 0, 255: 255}
    assert catalog_of(tmp_path, "voc", layout="auto").coding.ids == {0: 0, 255: 255}


GREY = np.arange(24 * 20).reshape(24, 20).astype(np.uint8)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P", "CMYK", "I;16"])
def test_image_forms(tmp_path, mode):
    picture = (
        Image.fromarray(GREY.astype(np.uint16) * 257)
        if mode == "I;16"
        else Image.fromarray(GREY).convert(mode)
    )
    save(path := tmp_path / ("a.tif" if mode == "CMYK" else "a.png"), picture)
    assert np.array_equal(read_image(str(path)), np.stack([GREY] * 3, -1))


def test_exif_rotation(tmp_path):
    (exif := Image.Exif())[0x0112] = 6
    save(tmp_path / "a.png", np.rot90(GREY), exif=exif)
    assert np.array_equal(read_image(str(tmp_path / "a.png"))[..., 0], GREY)
    assert np.array_equal(decode.open_mask(str(tmp_path / "a.png"), Coding({})).slices[0], GREY)


def test_too_many_pixels(tmp_path):
    save(tmp_path / "a.png", Image.new("1", (9000, 9000)))
    with pytest.raises(decode.DecodeError, match="64,000,000 pixels"):
        read_image(str(tmp_path / "a.png"))


def test_masks_are_scaled_by_nearest_neighbour():
    assert set(np.unique(scale_mask(np.uint8(GREY % 2 * 200), (37, 11)))) == {0, 200}


def test_palettes_that_disagree_are_refused(tmp_path):
    plain_data(tmp_path)
    rewrite(
        tmp_path,
        "masks",
        lambda m: with_palette(np.unique(m, return_inverse=True)[1], palette()[np.unique(m)]),
    )
    with pytest.raises(InputError, match="palettes disagree"):
        catalog_of(tmp_path)


def test_one_id_in_several_colours_is_refused(tmp_path):
    colors = iter(palette()[1:])
    rewrite(plain_data(tmp_path), "masks", lambda m: with_palette(m > 0, [(0, 0, 0), next(colors)]))
    with pytest.raises(InputError, match="palettes disagree"):
        catalog_of(tmp_path)
    assert catalog_of(tmp_path, classes=2).classes == 2
