"""What the data decides is decided, what it leaves open is asked, and ordinary data passes."""

import io
import json

import numpy as np
import pytest
import tifffile
from data_support import (
    POOL,
    SMALL,
    TRAIN_VAL,
    advice,
    counts,
    lay,
    lines,
    loaded,
    outcome,
    questions,
    read,
    read_image,
    settings_in,
    truth,
)
from make_cases import H, W, box, coco, geotiff, labelme, look, made, put, rotated_jpeg
from PIL import Image
from support import plan_of, settings_of

from eln_study.cli.check_data import check_data
from eln_study.cli.terminal import Terminal
from eln_study.config.overrides import layer, parse_assignments
from eln_study.config.seeds import Streams
from eln_study.data.catalog import Coding, Subset
from eln_study.data.classes import flip_pairs
from eln_study.data.decode import DecodeError, open_mask
from eln_study.data.ingest.open_data import open_data
from eln_study.data.ingest.questions import OpenQuestionsError
from eln_study.data.loading.batches import Batches
from eln_study.data.loading.source import Source
from eln_study.errors import InputError


def landscape(seed, size=(W, H)):
    """A smooth picture, which stays itself through JPEG and scaling."""
    coarse = np.random.default_rng(seed).integers(256, size=(6, 8, 3), dtype=np.uint8)
    return np.asarray(Image.fromarray(coarse).resize(size, Image.Resampling.BICUBIC))


def frame(video, number):
    """A camera that pans along its own landscape."""
    return landscape(video, (4 * W, H))[:, 5 * number : 5 * number + W]


def blob(n):
    return np.uint8(truth(n % 9) == 1)


def pair(root, name, image, mask, kind="png"):
    put(root / f"images/{name}.{kind}", image)
    put(root / f"masks/{name}.png", mask)


def given(root, mask=truth, image=landscape, kind="png", names=()):
    """Six training and three validation images."""
    for split, numbers in TRAIN_VAL:
        for n in numbers:
            pair(root, f"{split}/s{n}", image(n), mask(n), kind)
    if names:
        put(root / "class_names.txt", "\n".join(names))
    return root


def fillers(root):
    for n in range(20, 32):
        pair(given(root), f"train/u{n}", landscape(n), truth(0) * 0)


def half_annotated(root):
    coco(root, lambda n: [] if n % 3 else [("leaf", box(3, n, 9, 9))], 15)


def patients_on_both_sides(root):
    for n in range(9):
        pair(root, f"{('train', 'val')[n // 6]}/Patient-{n % 3}_view{n}", landscape(n), truth(n))


def frames_on_both_sides(root):
    for video, name in enumerate(("elk", "fox", "owl")):
        for n in range(12):
            pair(root, f"{'train' if n % 4 else 'val'}/{name}_{n}", frame(video, n), truth(n % 9))


def one_video(root):
    for n in range(32):
        pair(root, f"{n:04}", frame(0, n), truth(n % 9))


def flipped_copy(root):
    pair(given(root), "train/s7_hflip", landscape(7)[:, ::-1], truth(7)[:, ::-1])


def jpeg_copy(root):
    pair(given(root), "val/other", landscape(2), truth(2), "jpg")


def enlarged_copy(root):
    pair(given(root), "val/other", landscape(2, (3 * W, 3 * H)), truth(2).repeat(3, 0).repeat(3, 1))


def cells(root):
    def mask(n):
        ids = np.zeros((H, W), np.uint8)
        for cell in range(1 + (n == 3), 2 + n % 5):
            ids[n : n + 8, 9 * cell : 9 * cell + 6] = cell
        return ids

    given(root, mask)


def numbered_cows(root):
    for n in range(6):
        labelme(root, n, [("cow 1", box(1, n, 9, 9)), ("cow 2", box(20, n, 9, 9))])


def with_a_line(root):
    for n in range(6):
        labelme(root, n, [("road", box(1, n, 30, 20)), ("crack", [[2, 9], [20, 9]])])
        path = root / f"s{n}.json"
        path.write_text('"linestrip"'.join(path.read_text().rsplit('"polygon"', 1)))


def speck(root):
    given(
        root,
        lambda n: np.where((np.arange(H * W).reshape(H, W) < 2) * (n == 8), 2, blob(n)).astype(
            "u1"
        ),
    )


def smoothly_resized(root):
    given(
        root,
        lambda n: Image.fromarray(blob(n)[::2, ::2] * 4).resize((W, H), Image.Resampling.BILINEAR),
    )


def folder_per_class(root):
    for n in range(8):
        put(root / f"images/s{n}.png", landscape(n))
        put(root / f"masks/{('rust', 'scratch')[n % 2]}/s{n}.png", blob(n) * 255)


def second_lesion(root):
    lay(root, "s{n}.png", "s{n}_mask.png", POOL, lambda n: blob(n) * 255)
    put(root / "s3_mask_2.png", blob(0) * 255)


def tagged_zero(root):
    for n in range(6):
        put(root / f"images/s{n}.png", landscape(n))
        geotiff(root / f"masks/s{n}.tif", truth(n), 0)


def own_ids_in_cityscapes(root):
    paths = "leftImg8bit/{s}/a_{n}_leftImg8bit.png", "gtFine/{s}/a_{n}_gtFine_labelIds.png"
    lay(root, *paths, mask=lambda n: truth(n) + 6)


def hairline(root):
    def mask(n):
        ids = blob(n).repeat(20, 0).repeat(20, 1)
        ids[700 + n] = 2
        return ids

    given(root, mask, lambda n: landscape(n, (20 * W, 20 * H)), "jpg")


def two_depths(root):
    given(root, image=lambda n: landscape(n)[..., 0] * np.uint16(257 if n % 3 else 16))


def two_editions(root):
    for edition, values in (("v1", [0, 1, 2]), ("v2", [0, 100, 200])):
        paths = (edition + f"/{role}/s{{n}}.png" for role in ("images", "masks"))
        lay(root, *paths, POOL, lambda n, values=values: look(values, truth(n)))


def masks_among_unlabelled(root):
    put(given(root) / "images/unlabeled/drawing.png", truth(0) * 100)


def mostly_covered(root):
    coco(root, lambda n: [("sign", box(4, n, 10, 10)), ("wall", box(6, 0, 40, 30))])


def extra_validation(root):
    pair(given(root), "train/val_extra/x", landscape(20), truth(0))


DOUBTFUL = {
    "blank_masks": [fillers, half_annotated],
    "class_folders": [folder_per_class],
    "copies": [flipped_copy, jpeg_copy, enlarged_copy],
    "exif": [lambda root: given(root, image=lambda n: rotated_jpeg(landscape(n), 3), kind="jpg")],
    "groups": [patients_on_both_sides, frames_on_both_sides, one_video],
    "instances": [cells],
    "intensity": [two_depths],
    "inverted": [lambda root: given(root, lambda n: 255 - blob(n) * 255)],
    "lines": [with_a_line],
    "masks_as_images": [masks_among_unlabelled],
    "nodata": [tagged_zero],
    "numbered_names": [numbered_cows],
    "overlap": [mostly_covered],
    "public_classes": [own_ids_in_cityscapes],
    "same_masks": [lambda root: given(root, lambda n: blob(0) * 255)],
    "split_folder": [extra_validation],
    "stray_ids": [speck, smoothly_resized],
    "thin_class": [hairline],
    "unused_masks": [second_lesion],
    "void_255": [
        lambda root: given(root, lambda n: blob(n) * 255, names=("skin", "mole", "scar")),
        lambda root: given(
            root, lambda n: look([0, 1, 255], truth(n)), names=("eye", "disc", "cup")
        ),
    ],
    "zero": [lambda root: given(root, lambda n: blob(n) + 1, names=("sky", "road", "car"))],
}


@pytest.mark.parametrize(
    ("name", "write"), [(name, write) for name, own in DOUBTFUL.items() for write in own]
)
def test_doubtful_data_is_asked_about_and_each_reading_answers(tmp_path, name, write):
    write(tmp_path)
    assert questions(tmp_path) == [name]
    *others, accepted = advice(tmp_path, name)
    for reading in others:
        assert questions(tmp_path, *reading) == []
    assert f"The question '{name}' is answered" in " ".join(read(tmp_path, *accepted).notices)


def test_check_data_shows_all_questions_and_still_draws(tmp_path):
    speck(root := tmp_path / "set")
    flipped = root / "images/train/s7_flip.png", root / "masks/train/s7_flip.png"
    for path, content in zip(flipped, (landscape(7)[:, ::-1], blob(7)), strict=True):
        put(path, content)
    overrides, out = layer(SMALL, parse_assignments([f"data.root={root}"])), io.StringIO()
    with pytest.raises(OpenQuestionsError, match=r"(?s)2 question.*copies: .*stray_ids: "):
        check_data(overrides, tmp_path / "overlays.png", Terminal(), out)
    assert (tmp_path / "overlays.png").exists()
    assert [one["name"] for one in json.loads(out.getvalue())["questions"]] == [
        "copies",
        "stray_ids",
    ]
    assert advice(root, "stray_ids", "data.accept=copies")[-1] == [
        "data.accept=[copies, stray_ids]"
    ]


def test_a_misspelt_question_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'copies'"):
        settings_in(tmp_path, "data.accept=copys")


@pytest.mark.parametrize("name", ["clip{video}-f{n}", "{word}_{n:05}", "{word}/{n}"])
def test_whole_videos_are_held_out_with_their_unlabelled_frames(tmp_path, name):
    for video, word in enumerate(("ant", "bee", "cat", "dog", "eel")):
        for n in range(7):
            own = name.format(video=video, word=word, n=n)
            put(tmp_path / f"images/{own}.png", frame(video, n))
            if n < 6:
                put(tmp_path / f"masks/{own}.png", np.roll(truth(n), video, 1))
    catalog = read(tmp_path, "data.maskless=unlabeled")
    assert counts(catalog) == (24, 4, 6, 0)
    assert len({sample.id[:-1] for sample in catalog.val}) == 1


def test_unrelated_photos_of_one_breed_are_held_out_one_by_one(tmp_path):
    for breed, name in enumerate(("beagle", "boxer", "pug")):
        for n in range(12):
            alike = landscape(breed) // 2 + landscape(100 * breed + 10 + n) // 2
            pair(tmp_path, f"{name}_{n}", alike, truth(n % 9))
    assert counts(read(tmp_path)) == (29, 0, 7, 0)


def test_the_images_of_a_fixed_camera_are_no_copies(tmp_path):
    for n in range(20):
        noise = np.random.default_rng(n).integers(6, size=(H, W, 3), dtype=np.uint8)
        pair(tmp_path, f"part{n}", landscape(0) // 2 + noise, truth(n % 9))
    assert counts(read(tmp_path)) == (16, 0, 4, 0)


def test_a_rare_class_is_no_question(tmp_path):
    def mask(n):
        ids = blob(n)
        ids[-4:, -4:] = 2 * (n == 1)
        return ids

    assert read(given(tmp_path, mask)).classes == 3


def test_resaved_copies_are_held_out_together(tmp_path):
    for n, word in enumerate(("ash", "elm", "fir", "oak", "yew")):
        pair(tmp_path, word, landscape(n), truth(n))
        pair(tmp_path, word[::-1], landscape(n), truth(n), "jpg")
    for seed in range(3):
        one, other = read(tmp_path, f"seed={seed}").val
        assert one.id == other.id[::-1]


def test_validation_images_are_no_test_images(tmp_path):
    pair(given(tmp_path), "test/again", landscape(6), truth(6))
    pair(tmp_path, "test/resaved", landscape(7), truth(7), "jpg")
    pair(tmp_path, "test/new", landscape(30), truth(0))
    assert [sample.id for sample in read(tmp_path).test] == ["new"]


def test_entries_that_are_not_annotated_are_never_scored(tmp_path):
    half_annotated(tmp_path)
    put(tmp_path / "val.txt", lines(range(4)))
    assert counts(read(tmp_path, "data.blank_masks=unlabeled")) == (3, 8, 2, 0)


def test_one_label_in_two_spellings_is_one_class(tmp_path):
    for n in range(6):
        labelme(tmp_path, n, [(("leaf", "Leaf", "LEAF")[n % 3], box(2, n, 9, 9))])
    catalog = read(tmp_path)
    assert catalog.class_names == ("background", "leaf")
    assert [item.mask.sum() for item in loaded(catalog).values()] == [81] * 6


def test_masks_beside_unlabelled_images_are_not_trained_on(tmp_path):
    put(given(tmp_path) / "images/unlabeled/u.png", landscape(20))
    put(tmp_path / "images/unlabeled/u_mask.png", blob(0) * 255)
    put(tmp_path / "images/train/s0_instances.png", truth(0) * 90)
    assert [sample.id for sample in read(tmp_path, "data.maskless=unlabeled").extra] == ["u"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0 soil\n1 weed, grass\n2 crop, maize", ("soil", "weed, grass", "crop, maize")),
        ("soil\ntag, label\ncrop, maize", ("soil", "tag, label", "crop, maize")),
        ("road\n2 wheeler\n4 wheeler", ("road", "2 wheeler", "4 wheeler")),
    ],
)
def test_class_names_are_kept_as_written(tmp_path, text, names):
    assert read(given(tmp_path, names=[text])).class_names == names


def test_names_in_another_code_page_are_refused(tmp_path):
    put(given(tmp_path) / "class_names.txt", "фон\nдом\nлес\n".encode("cp1251"))
    with pytest.raises(InputError, match="UTF-8"):
        read(tmp_path)


def test_one_of_two_editions_is_chosen(tmp_path):
    two_editions(tmp_path)
    assert questions(tmp_path) == ["editions"]
    assert counts(read(tmp_path, *advice(tmp_path, "v1, v2")[0])) == (10, 0, 2, 0)


def test_one_of_two_sizes_is_chosen(tmp_path):
    lay(tmp_path, "images/full/s{n}.png", "masks/s{n}.png", POOL)
    for n in range(12):
        put(tmp_path / f"images/half/s{n}.png", landscape(n, (W // 2, H // 2)))
    assert counts(read(tmp_path, *advice(tmp_path, "(?s)full: .*half: ")[0])) == (10, 0, 2, 0)


def test_soft_edges_between_three_greys_are_offered_as_void(tmp_path):
    def mask(n):
        large = look([0, 100, 200], truth(n)).repeat(2, 0).repeat(2, 1)
        return Image.fromarray(np.roll(large, 1, 1)).reduce(2)

    catalog = read(tmp_path, *advice(given(tmp_path, mask), "soft edges")[0])
    assert catalog.coding.ids == {0: 0, 50: 255, 100: 1, 200: 2}


def test_each_arm_is_asked_about_its_own_size(tmp_path):
    hairline(tmp_path / "set")
    arms = "replicates: 1\narms:\n  large: {data.size: 800}\n  small: {}"
    with pytest.raises(OpenQuestionsError, match="thin_class"):
        plan_of(tmp_path, arms, f"data.root={tmp_path / 'set'}", recipe="small")


def test_a_class_that_a_replicate_never_sees_is_named(tmp_path):
    given(
        tmp_path / "set", lambda n: truth(n) if n > 4 else blob(n), names=("soil", "crop", "weed")
    )
    put(tmp_path / "few.txt", lines(range(3)))
    chosen = f"data.root={tmp_path / 'set'}", f"data.labeled_list={tmp_path / 'few.txt'}"
    notices = plan_of(tmp_path, "replicates: 2", *chosen).notices
    assert "No labelled image holds: weed (replicate 0, 1)" in " ".join(notices)


def test_a_size_that_a_recipe_would_override_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"data\.size would have no effect.*data\.resize"):
        plan_of(tmp_path, "replicates: 1", "data.size=448", recipe="frozen")


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        (["skin", "left_eye", "right_eye"], [(1, 2)]),
        (["Right-arm", "leftLeg", "Left-arm", "rightLeg"], [(0, 2), (1, 3)]),
        (["r_brow", "l_brow", "left turn"], [(0, 1)]),
        (["right ventricle", "left ventricle"], []),
        (["cleft", "cright"], []),
    ],
)
def test_mirrored_classes_are_found_by_name(names, pairs):
    assert flip_pairs(settings_of().augment, names) == pairs


def faces(root):
    def mask(n):
        ids = np.zeros((H, W), np.uint8)
        ids[n : n + 9, 4:14], ids[n : n + 9, -14:-4] = 1, 2
        return ids

    return given(root, mask, names=("skin", "right_eye", "left_eye"))


@pytest.mark.parametrize(("stated", "leftmost"), [([], 1), (["augment.flip_pairs=[]"], 2)])
def test_a_flip_exchanges_left_and_right(tmp_path, stated, leftmost):
    sizes = "data.size=null", f"data.crop=[{H}, {W}]"
    settings = settings_in(faces(tmp_path), "augment.flip=1", *sizes, *stated)
    source = Source(open_data(settings), settings.data)
    masks = Batches(source, Subset((0, 1), ()), settings, Streams(0, 0), "pretrain")[0]["truth"]
    assert masks[..., : W // 2].unique().tolist() == [0, leftmost]


def test_exchanged_classes_name_other_phases(tmp_path):
    arms = "replicates: 1\narms:\n  a: {}\n  b: {augment.flip_pairs: [[left_eye, right_eye]]}\n"
    arms += "  c: {augment.flip_pairs: []}"
    found, stated, none = plan_of(tmp_path, arms, f"data.root={faces(tmp_path / 'set')}").trials
    assert found.keys == stated.keys
    assert found.keys[0] != none.keys[0]


def test_a_flip_pair_must_name_classes():
    augment = settings_of({"augment.flip_pairs": [["left", "rihgt"]]}).augment
    with pytest.raises(InputError, match="Did you mean 'right'"):
        flip_pairs(augment, ["left", "right"])


@pytest.mark.parametrize("kind", ["webp", "avif"])
def test_lossy_masks_are_refused(tmp_path, kind):
    assert "lossy" in outcome(lay(tmp_path, "images/s{n}.png", "masks/s{n}." + kind, POOL))[0]


def test_a_lossless_webp_mask_is_read(tmp_path):
    put(path := tmp_path / "mask.webp", truth(0), lossless=True)
    assert np.array_equal(open_mask(str(path), Coding({})).slices[0], truth(0))


@pytest.mark.parametrize("compression", ["lerc", "webp", "png", "jpeg2000", "jpegxl", "zstd"])
def test_tiff_in_any_compression(tmp_path, compression):
    exact = {"webp": {"lossless": True}, "jpegxl": {"lossless": True}}.get(compression)
    path = tmp_path / "image.tif"
    tifffile.imwrite(path, landscape(0), compression=compression, compressionargs=exact)
    assert np.array_equal(read_image(str(path)), landscape(0))


def test_lossy_webp_inside_a_tiff_mask_is_refused(tmp_path):
    path, lossy = tmp_path / "mask.tif", {"lossless": False, "level": 80}
    tifffile.imwrite(path, np.dstack([truth(0)] * 3), compression="webp", compressionargs=lossy)
    with pytest.raises(DecodeError, match="lossy"):
        open_mask(str(path), Coding({}))


@pytest.mark.parametrize("bits", [2, 4])
def test_masks_of_few_bits_keep_their_ids(tmp_path, bits):
    tifffile.imwrite(made(tmp_path / "mask.tif"), truth(0), bitspersample=bits)
    put(tmp_path / "mask.pgm", f"P5 {W} {H} {2**bits - 1}\n".encode() + truth(0).tobytes())
    for path in tmp_path.iterdir():
        assert np.array_equal(open_mask(str(path), Coding({})).slices[0], truth(0)), path


def test_a_deep_image_with_white_as_zero_is_inverted(tmp_path):
    grey = landscape(0)[..., 0]
    tifffile.imwrite(tmp_path / "image.tif", grey * np.uint16(257), photometric="miniswhite")
    assert np.array_equal(read_image(str(tmp_path / "image.tif"))[..., 0], 255 - grey)
