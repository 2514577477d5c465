"""Tiny data sets in the forms that users bring. Each case returns the settings to try on it."""

import io
import json
import struct

import numpy as np
from PIL import Image

H, W = 40, 56
RNG = np.random.default_rng(0)
CASES = {}
THICK_SLICES = np.diag([1.0, 1.0, 5.0, 1.0])
ROOT = "data.root=."
SPLITS = (("train", range(6)), ("val", range(6, 9)))


def case(function):
    CASES[function.__name__] = function
    return function


def ids(n, classes=3):
    """Background 0 and one block for each further class."""
    mask = np.zeros((H, W), np.uint8)
    for c in range(1, classes):
        mask[4 + n % 9 : 24 + n % 9, 12 * c - 8 : 12 * c + 2] = c
    return mask


def photo(n, bands=3):
    return (RNG.integers(40, 120, (H, W, bands)) + 40 * ids(n)[..., None]).astype(np.uint8)


def look(values, mask):
    return np.array(values, np.uint8)[mask]


def put(path, content, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content, encoding="utf-8")
    elif isinstance(content, bytes):
        path.write_bytes(content)
    else:
        picture = content if isinstance(content, Image.Image) else Image.fromarray(content)
        picture.save(path, **options)


def indexed(mask, colors):
    picture = Image.fromarray(mask)
    picture.putpalette(bytes(channel for color in colors for channel in color))
    return picture


def plain(d, mask=ids, image=photo, image_type="png", mask_type="png"):
    for split, numbers in SPLITS:
        for n in numbers:
            put(d / f"images/{split}/s{n}.{image_type}", image(n))
            put(d / f"masks/{split}/s{n}.{mask_type}", mask(n))


def tiff(array, photometric=2):
    """An uncompressed, pixel-interleaved TIFF; bands beyond the colour ones are 'unspecified'."""
    array = np.atleast_3d(array)
    height, width, bands = array.shape
    kind = {"u": 1, "i": 2, "f": 3}[array.dtype.kind]
    tags = {
        256: [width],
        257: [height],
        258: [8 * array.itemsize] * bands,
        259: [1],
        262: [photometric],
        273: [8],
        277: [bands],
        278: [height],
        279: [array.nbytes],
        284: [1],
        339: [kind] * bands,
    }
    if extra := bands - (3 if photometric == 2 else 1):
        tags[338] = [0] * extra
    body, entries = array.tobytes(), b""
    for tag, values in sorted(tags.items()):
        packed = struct.pack(f"<{len(values)}H", *values)
        if len(packed) > 4:
            packed, body = struct.pack("<I", 8 + len(body)), body + packed
        entries += struct.pack("<HHI", tag, 3, len(values)) + packed.ljust(4, b"\0")
    head = b"II*\0" + struct.pack("<I", 8 + len(body))
    return head + body + struct.pack("<H", len(tags)) + entries + b"\0" * 4


def rotated_jpeg(pixels, orientation):
    exif, file = Image.Exif(), io.BytesIO()
    exif[274] = orientation
    Image.fromarray(pixels).save(file, "JPEG", exif=exif, quality=95)
    return file.getvalue()


COLORS = [(0, 0, 0), (128, 0, 0), (0, 128, 0), (128, 128, 0), (0, 0, 128)]
TABLE = "background:0,0,0\nleaf:128,0,0\nstem:0,128,0\n"


def made(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def geotiff(path, array, nodata):
    import tifffile

    kind = "rgb" if array.ndim == 3 else "minisblack"
    tifffile.imwrite(
        made(path), array, photometric=kind, extratags=[(42113, "s", 0, str(nodata), True)]
    )


def nifti(path, array, affine=THICK_SLICES):
    import nibabel

    nibabel.save(nibabel.Nifti1Image(array, affine), made(path))


def scan(n, depth=4):
    """An image and its mask, both (W, H, depth)."""
    image = np.stack([photo(n + z)[..., 0].T for z in range(depth)], -1).astype(np.int16) * 8
    return image, np.stack([ids(n + z).T for z in range(depth)], -1)


def box(x, y, width, height):
    return [[x, y], [x + width, y], [x + width, y + height], [x, y + height]]


def labelme(d, n, shapes):
    put(d / f"s{n}.png", photo(n))
    put(
        d / f"s{n}.json",
        json.dumps(
            {
                "imagePath": f"s{n}.png",
                "imageHeight": H,
                "imageWidth": W,
                "shapes": [
                    {"label": name, "shape_type": "polygon", "points": p} for name, p in shapes
                ],
            }
        ),
    )


def coco(d, shapes, count=12):
    names = list(dict.fromkeys(name for n in range(count) for name, _ in shapes(n)))
    drawn = [(n, name, points) for n in range(count) for name, points in shapes(n)]
    for n in range(count):
        put(d / f"images/s{n}.png", photo(n))
    put(
        d / "annotations.json",
        json.dumps(
            {
                "images": [
                    {"id": n, "file_name": f"s{n}.png", "width": W, "height": H}
                    for n in range(count)
                ],
                "categories": [{"id": k + 1, "name": name} for k, name in enumerate(names)],
                "annotations": [
                    {
                        "id": k,
                        "image_id": n,
                        "category_id": names.index(name) + 1,
                        "iscrowd": 0,
                        "segmentation": [np.ravel(points).tolist()],
                    }
                    for k, (n, name, points) in enumerate(drawn)
                ],
            }
        ),
    )


@case
def control(d):
    # Not a fault: 6 training and 3 validation images, 3 classes.
    plain(d)
    return [[ROOT]]


@case
def zero_ignored_with_names(d):
    # ADE20K, LoveDA, mmsegmentation 147: 0 is "ignore", ids 1..3 are the three named classes.
    # Right: 3 classes wall, sky, floor on ids 1, 2, 3, or a refusal that says how to get that.
    plain(d, lambda n: ids(n, 4))
    put(d / "names.txt", "wall\nsky\nfloor\n")
    names = "data.class_names=names.txt"
    return [
        [ROOT],
        [ROOT, "data.void=[0]"],
        [ROOT, "data.void=[0]", names],
        [ROOT, "data.void=[0]", names, "data.classes=4"],
    ]


@case
def zero_ignored_last_class_absent(d):
    # As above, in a subset that lacks the last class. Right: value 1 is "wall" and 2 is "sky".
    plain(d)
    put(d / "class_names.txt", "wall\nsky\nfloor\n")
    return [[ROOT, "data.void=[0]"]]


@case
def mmseg_img_dir_ann_dir(d):
    # mmsegmentation's documented layout. Right: 6 training and 3 validation images, 3 classes.
    for split, numbers in SPLITS:
        for n in numbers:
            put(d / f"img_dir/{split}/s{n}.jpg", photo(n))
            put(d / f"ann_dir/{split}/s{n}.png", ids(n))
    return [
        [ROOT],
        ["data.images=img_dir", "data.masks=ann_dir"],
        [
            "data.images=img_dir/train",
            "data.masks=ann_dir/train",
            "data.val_images=img_dir/val",
            "data.val_masks=ann_dir/val",
        ],
    ]


@case
def pet_trimaps(d):
    # Oxford-IIIT Pet: values 1, 2, 3; lists of "id class species breed". Right: 3 classes, 6 + 3.
    for n in range(9):
        put(d / f"images/Breed_{n}.jpg", photo(n))
        put(d / f"annotations/trimaps/Breed_{n}.png", look([2, 1, 3], ids(n)))
        put(d / f"annotations/trimaps/._Breed_{n}.png", b"\0\5\26\7")
    for name, (_, numbers) in zip(("trainval", "test"), SPLITS, strict=True):
        put(d / f"annotations/{name}.txt", "".join(f"Breed_{n} 1 1 1\n" for n in numbers))
    named = ["data.images=images", "data.masks=annotations/trimaps"]
    lists = ["data.train_list=annotations/trainval.txt", "data.val_list=annotations/test.txt"]
    return [[ROOT], named, named + lists]


@case
def soft_edged_binary(d):
    # EGE-UNet 13: 0/255 masks that were resized smoothly. Right: 2 classes, cut at 128.
    plain(d, lambda n: Image.fromarray(ids(n, 2) * 255).resize((23, 17), 2).resize((W, H), 2))
    return [
        [ROOT],
        [ROOT, "data.binary=true"],
        [ROOT, "data.classes=2"],
        [ROOT, "data.classes=255"],
    ]


@case
def jpeg_binary_masks(d):
    # Kvasir-SEG, FCBFormer 6: published as JPEG only. Right: with data.binary=true, 2 classes.
    plain(d, lambda n: ids(n, 2) * 255, mask_type="jpg")
    return [[ROOT], [ROOT, "data.binary=true"]]


@case
def resized_ids(d):
    # Right: a notice that ids 1..3 occur only as thin lines between others.
    # image-segmentation-keras 11: ids 0 and 4 resized smoothly, so that 1..3 line every edge.
    plain(
        d,
        lambda n: Image.fromarray(ids(n, 2) * 4).resize((2 * W, 2 * H), 2),
        lambda n: Image.fromarray(photo(n)).resize((2 * W, 2 * H)),
    )
    return [[ROOT]]


@case
def grey_0_29_255(d):
    # Black, blue and white masks turned grey: three classes. Right: 3 classes, or a refusal.
    plain(d, lambda n: look([0, 29, 255], ids(n)))
    return [[ROOT]]


@case
def binary_one_name(d):
    # 0/255 masks, and a names file with the object alone. Right: background and polyp.
    plain(d, lambda n: ids(n, 2) * 255)
    put(d / "class_names.txt", "polyp\n")
    return [[ROOT]]


@case
def binary_one_stray_pixel(d):
    # 0/255 masks, one of which has a single near-black pixel (value 3) left by an editor.
    # Right: 2 classes with 255 as the object, or a refusal that names the file.
    def mask(n):
        values = ids(n, 2) * 255
        values[0, 0] = 3 * (n == 2)
        return values

    plain(d, mask)
    return [[ROOT]]


@case
def colour_tables(d):
    # Tables as data sets ship them. Right: each gives the 3 classes background, leaf, stem.
    plain(d, lambda n: look(COLORS, ids(n)))
    rows = list(enumerate(zip(("background", "leaf", "stem"), COLORS, strict=False)))
    forms = {
        "name_rgb.csv": ("name,r,g,b\n", "{name},{r},{g},{b}\n"),
        "spaced.csv": ("name, r, g, b\n", "{name}, {r}, {g}, {b}\n"),
        "class_rgb.csv": ("class,red,green,blue\n", "{name},{r},{g},{b}\n"),
        "id_name_rgb.csv": ("", "{n},{name},{r},{g},{b}\n"),
        "id_rgb_name.txt": ("", "{n} {r} {g} {b} {name}\n"),
        "name_rgb.txt": ("", "{name} {r} {g} {b}\n"),
    }
    for file, (head, form) in forms.items():
        put(
            d / file,
            head
            + "".join(form.format(n=n, name=name, r=r, g=g, b=b) for n, (name, (r, g, b)) in rows),
        )
    return [[ROOT, f"data.colors={file}"] for file in forms]


@case
def class_name_files(d):
    # Name files as tools ship them. Right: the 3 classes background, leaf, stem, or a refusal.
    plain(d)
    files = {
        "_classes.csv": "Pixel Value, Class\n0, background\n1, leaf\n2, stem",
        "header.txt": "name\nbackground\nleaf\nstem\n",
        "data.yaml": "path: .\ntrain: images/train\nval: images/val\nnames:\n  0: background\n  1: leaf\n  2: stem\n",
        "one_line.txt": "background,leaf,stem\n",
    }
    for file, text in files.items():
        put(d / file, text)
    return [[ROOT, f"data.class_names={file}"] for file in files]


@case
def nodata_negative(d):
    # geoai 765: signed masks whose no-data is negative. Right: data.void=[-100] ignores it.
    plain(d, lambda n: tiff(np.array([0, 1, 2, -100], np.int16)[ids(n, 4)], 1), mask_type="tif")
    return [[ROOT], [ROOT, "data.void=[-100]"]]


@case
def exif_180_stored_mask(d):
    # Photos taken upside down (orientation 3), masks drawn on the stored pixels (darwin-py 924).
    # Right: a notice that N images were turned and their masks were not.
    plain(d, image=lambda n: rotated_jpeg(photo(n), 3), image_type="jpg")
    return [[ROOT]]


@case
def csv_list_with_header(d):
    # A split saved by pandas. Right: 4 training images.
    plain(d)
    put(
        d / "train.csv",
        "image,mask\n" + "".join(f"images/train/s{n}.png,masks/train/s{n}.png\n" for n in range(4)),
    )
    return [[ROOT, "data.train_list=train.csv"]]


@case
def class_absent_from_validation(d):
    # NVIDIA/semantic-segmentation 24. Right: a notice that no validation mask holds class 2.
    plain(d, lambda n: ids(n, 3 if n < 6 else 2))
    return [[ROOT]]


@case
def transparent_background(d):
    # A painted layer on a transparent ground. Right: 2 classes, at least once a table is given.
    plain(d, lambda n: look([(0, 0, 0, 0), (255, 0, 0, 255)], ids(n, 2)))
    put(d / "colors.txt", "background:0,0,0\nobject:255,0,0\n")
    return [[ROOT], [ROOT, "data.colors=colors.txt"]]


@case
def labelme_per_image_ids(d):
    # labelme 546, 479: each export folder numbers its own classes, and says so in label_names.txt.
    # Right: 3 classes (background, apple, pea), or a refusal.
    for n in range(9):
        put(d / f"s{n}_json/img.png", photo(n))
        put(d / f"s{n}_json/label.png", indexed(ids(n, 2), COLORS))
        put(d / f"s{n}_json/label_names.txt", f"_background_\n{('apple', 'pea')[n % 2]}\n")
    named = ["data.images=*/img.png", "data.masks=*/label.png"]
    return [[ROOT], named, [*named, "data.image_suffix=img", "data.mask_suffix=label"]]


@case
def instance_ids(d):
    # Penn-Fudan: every person has an id of their own. Right: data.binary=true gives 2 classes.
    for n in range(9):
        put(d / f"PNGImages/p{n}.png", photo(n))
        put(d / f"PedMasks/p{n}_mask.png", ids(n, 2 + n % 4))
    suffix = "data.mask_suffix=_mask"
    return [[ROOT, suffix], [ROOT, suffix, "data.binary=true"], [ROOT, suffix, "data.classes=2"]]


@case
def second_mask_of_an_image(d):
    # BUSI, CMUNeXt 3: x_mask.png and x_mask_1.png beside x.png. Right: 9 images, none unlabelled;
    # the second mask is merged or named, never trained on as a photograph.
    for n in range(9):
        put(d / f"benign/scan ({n}).png", photo(n))
        put(d / f"benign/scan ({n})_mask.png", ids(n, 2) * 255)
    put(d / "benign/scan (4)_mask_1.png", look([0, 0, 255], ids(4)))
    named = ["data.root=benign", "data.mask_suffix=_mask"]
    return [[ROOT], ["data.root=benign"], named, [*named, "data.maskless=unlabeled"]]


@case
def misnamed_masks_maskless(d):
    # Half of the masks differ from their images in letter case, and some images are unlabelled.
    # Right: a notice that 3 masks were not used.
    plain(d)
    for n in range(3):
        (d / f"masks/train/s{n}.png").rename(d / f"masks/train/S{n}.png")
    put(d / "images/train/s20.png", photo(20))
    return [[ROOT, "data.maskless=unlabeled"]]


@case
def capitalised_splits_pooled(d):
    # images/Train, images/Val, images/Test. Right: 6, 3 and 3; never training on Val or Test.
    for split, numbers in (("Train", range(6)), ("Val", range(6, 9)), ("Test", range(9, 12))):
        for n in numbers:
            put(d / f"images/{split}/s{n}.png", photo(n))
            put(d / f"masks/{split}/s{n}.png", ids(n))
    return [[ROOT]]


def cvat(d, lists, colors=COLORS, table=TABLE):
    for n in range(9):
        put(d / f"JPEGImages/s{n}.jpg", photo(n))
        put(d / f"SegmentationClass/s{n}.png", look(colors, ids(n)))
    put(d / "labelmap.txt", "# label:color_rgb:parts:actions\n" + table.replace("\n", "::\n"))
    for name, numbers in lists.items():
        put(d / f"ImageSets/Segmentation/{name}.txt", "".join(f"s{n}\n" for n in numbers))


@case
def cvat_project_subsets(d):
    # A CVAT project with the subsets Train, Validation and Test. Right: 5, 2 and 2 images.
    cvat(d, {"Train": range(5), "Validation": range(5, 7), "Test": range(7, 9)})
    return [[ROOT]]


@case
def voc_train_and_test_lists(d):
    # Right: 5, 2 and 2 images, or a notice that test.txt is not used.
    cvat(d, {"train": range(5), "val": range(5, 7), "test": range(7, 9)})
    return [[ROOT]]


@case
def roboflow_png_masks(d):
    # Roboflow's "PNG masks" export. Right, from data.root alone: 6 + 3 images, background/leaf/stem.
    for split, numbers in zip(("train", "valid"), (range(6), range(6, 9)), strict=True):
        put(d / split / "_classes.csv", "Pixel Value, Class\n0, background\n1, leaf\n2, stem")
        for n in numbers:
            put(d / split / f"s{n}_jpg.rf.{n:032x}.jpg", photo(n))
            put(d / split / f"s{n}_jpg.rf.{n:032x}_mask.png", ids(n))
    return [
        [ROOT],
        ["data.root=train", "data.mask_suffix=_mask", "data.class_names=train/_classes.csv"],
    ]


def corners(n):
    return [(4, 4 + n), (14, 4 + n), (14, 24 + n), (4, 24 + n)]


@case
def yolo_polygons(d):
    # Right: read, or refused as YOLO polygon labels that need converting; not "have no mask".
    for split, numbers in SPLITS:
        for n in numbers:
            put(d / f"images/{split}/s{n}.jpg", photo(n))
            put(
                d / f"labels/{split}/s{n}.txt",
                "0 " + " ".join(f"{x / W:.4f} {y / H:.4f}" for x, y in corners(n)) + "\n",
            )
    put(d / "data.yaml", "train: images/train\nval: images/val\nnames:\n  0: leaf\n")
    return [[ROOT], [ROOT, "data.maskless=unlabeled"]]


@case
def coco_polygons(d):
    # Right: read, or refused as COCO JSON that needs converting; not "is not a folder".
    for n in range(9):
        put(d / f"images/s{n}.jpg", photo(n))
    put(
        d / "annotations/instances_default.json",
        json.dumps(
            {
                "images": [
                    {"id": n, "file_name": f"s{n}.jpg", "width": W, "height": H} for n in range(9)
                ],
                "categories": [{"id": 1, "name": "leaf"}],
                "annotations": [
                    {
                        "id": n,
                        "image_id": n,
                        "category_id": 1,
                        "iscrowd": 0,
                        "segmentation": [[v for point in corners(n) for v in point]],
                    }
                    for n in range(9)
                ],
            }
        ),
    )
    return [[ROOT], ["data.images=images", "data.masks=annotations/instances_default.json"]]


@case
def labelme_json_beside_png(d):
    # Right: read, or refused as labelme JSON; not "the training split is empty".
    for n in range(9):
        put(d / f"s{n}.png", photo(n))
        put(
            d / f"s{n}.json",
            json.dumps(
                {
                    "imagePath": f"s{n}.png",
                    "imageHeight": H,
                    "imageWidth": W,
                    "shapes": [{"label": "leaf", "shape_type": "polygon", "points": corners(n)}],
                }
            ),
        )
    return [[ROOT]]


@case
def label_studio_brush(d):
    # One file a class and task. Right: read, or refused as a Label Studio export.
    for n in range(9):
        put(d / f"images/s{n}.jpg", photo(n))
        for c, name in ((1, "Leaf"), (2, "Stem")):
            put(
                d / f"masks/task-{n}-annotation-{n}-by-1-tag-{name}-0.png",
                (ids(n) == c).astype(np.uint8) * 255,
            )
    return [[ROOT]]


@case
def kaggle_rle(d):
    # Right: read, or refused as run-length CSV; not "is not a folder".
    for n in range(9):
        put(d / f"train_images/s{n}.jpg", photo(n))
    put(
        d / "train.csv",
        "ImageId,ClassId,EncodedPixels\n" + "".join(f"s{n}.jpg,1,45 20 85 20\n" for n in range(9)),
    )
    return [[ROOT], ["data.images=train_images", "data.masks=train.csv"]]


@case
def npy_masks(d):
    # Right: 3 classes, or a refusal that names .npy; not "have no mask".
    def mask(n):
        np.save(file := io.BytesIO(), ids(n))
        return file.getvalue()

    plain(d, mask, mask_type="npy")
    return [[ROOT]]


@case
def parquet(d):
    # Right: read, or refused as parquet that needs unpacking.
    import pyarrow as pa
    import pyarrow.parquet as pq

    def png(a):
        Image.fromarray(a).save(file := io.BytesIO(), "PNG")
        return {"bytes": file.getvalue(), "path": None}

    (d / "data").mkdir(parents=True)
    pq.write_table(
        pa.table(
            {
                "pixel_values": [png(photo(n)) for n in range(9)],
                "label": [png(ids(n)) for n in range(9)],
            }
        ),
        d / "data/train-00000-of-00001.parquet",
    )
    return [[ROOT]]


@case
def tiff_rgb_nir(d):
    # open-cd 53: 8-bit red, green, blue and near infrared. Right: a notice that band 4 is dropped.
    plain(d, image=lambda n: tiff(photo(n, 4)), image_type="tif")
    return [[ROOT]]


@case
def tiff_many_bands(d):
    # mmsegmentation 810: sound 12-band files. Right: a refusal that says "12 bands", not "damaged".
    plain(d, image=lambda n: tiff(photo(n, 12).astype(np.uint16) * 16, 1), image_type="tif")
    return [[ROOT]]


@case
def tiff_float_rgb(d):
    # Sound float32 files. Right: the floating-point refusal, not "damaged".
    plain(d, image=lambda n: tiff(photo(n).astype(np.float32) / 255), image_type="tif")
    return [[ROOT]]


@case
def twelve_bit_with_hot_pixel(d):
    # 12-bit pixels in 16-bit files; one pixel of one file is 65535 (saturated, or no-data).
    # Right: scaled, or the "nearly black" notice, as without that pixel.
    def image(n):
        pixels = photo(n)[..., 0].astype(np.uint16) * 16
        pixels[0, 0] = 65535 * (n == 0)
        return pixels

    plain(d, image=image)
    return [[ROOT]]


@case
def tiff_stacks(d):
    # CIL 1356, ISBI 2012: 5 slices a file. Right: 30 + 15 slices, or a refusal that names the pages.
    for split, numbers in SPLITS:
        for n in numbers:
            for part, make in (("images", photo), ("masks", ids)):
                pages = [Image.fromarray(make(n + k)) for k in range(5)]
                put(
                    d / f"{part}/{split}/v{n}.tif", pages[0], save_all=True, append_images=pages[1:]
                )
    return [[ROOT]]


@case
def drive_field_of_view(d):
    # DRIVE: the labels are in 1st_manual; mask/ is the camera's field of view.
    # Right: the 1st_manual masks, or a notice that says which folder was taken and which passed over.
    for n in range(21, 30):
        put(d / f"training/images/{n}_training.tif", photo(n))
        put(d / f"training/1st_manual/{n}_manual1.gif", ids(n, 2) * 255)
        put(
            d / f"training/mask/{n}_training_mask.gif",
            np.pad(np.full((H - 8, W - 8), 255, np.uint8), 4),
        )
    return [["data.root=training"], ["data.root=training", "data.mask_suffix=_mask"]]


@case
def per_scene_folders(d):
    # "Tile 1/images" beside "Tile 1/masks". Right: the globs pair 9 images with 9 masks.
    for n in range(9):
        put(d / f"Tile {n % 3}/images/part_{n}.jpg", photo(n))
        put(d / f"Tile {n % 3}/masks/part_{n}.png", ids(n))
    return [[ROOT], ["data.images=*/images/*.jpg", "data.masks=*/masks/*.png"]]


@case
def augmented_copies_held_out(d):
    # Three noisy copies of each photo, named as Roboflow names them, and no validation split.
    # Right: copies of one photo stay on one side of the held-out split, or a notice.
    for n in range(6):
        pixels = photo(n)
        for copy in range(3):
            noisy = np.where(RNG.random((H, W, 1)) < 0.01, 255, pixels).astype(np.uint8)
            put(d / f"s{n}_jpg.rf.{3 * n + copy:032x}.jpg", noisy)
            put(d / f"s{n}_jpg.rf.{3 * n + copy:032x}_mask.png", ids(n))
    return [[ROOT, "data.mask_suffix=_mask"]]


@case
def suffix_differs_by_split(d):
    # DRIVE: 21_training.tif, but 01_test.tif. Right: a message that blames data.image_suffix.
    for (_, numbers), name in zip(SPLITS, ("training", "test"), strict=True):
        for n in numbers:
            put(d / f"{name}/images/{n}_{name}.tif", photo(n))
            put(d / f"{name}/manual/{n}_manual1.gif", ids(n, 2) * 255)
    return [
        [
            "data.images=training/images",
            "data.masks=training/manual",
            "data.val_images=test/images",
            "data.val_masks=test/manual",
            "data.image_suffix=_training",
            "data.mask_suffix=_manual1",
        ]
    ]


@case
def placeholder_masks(d):
    # Blank masks stand in for 30 unlabelled images, and the lists lie with the data. Right, in both
    # attempts: a notice that 30 masks are blank. With the lists, a run must not score the filter or
    # offer the oracle against them. Without, the lists are used or offered.
    plain(d)
    for n in range(20, 50):
        put(d / f"images/train/u{n}.png", photo(n))
        put(d / f"masks/train/u{n}.png", ids(n) * 0)
    put(
        d / "labeled.txt",
        "".join(f"images/train/s{n}.png masks/train/s{n}.png\n" for n in range(6)),
    )
    put(
        d / "unlabeled.txt",
        "".join(f"images/train/u{n}.png masks/train/u{n}.png\n" for n in range(20, 50)),
    )
    return [[ROOT], [ROOT, "data.labeled_list=labeled.txt", "data.unlabeled_list=unlabeled.txt"]]


@case
def nodata_mask(d):
    # GeoTIFF masks with classes 1..3, whose own no-data tag says 0. Right: 3 classes with 0 void,
    # or a notice that names the tag.
    for split, numbers in SPLITS:
        for n in numbers:
            put(d / f"images/{split}/t{n}.tif", photo(n))
            geotiff(
                d / f"masks/{split}/t{n}.tif",
                ((ids(n) + 1) * (np.arange(W) < 40 + n)).astype(np.uint8),
                0,
            )
    return [[ROOT]]


@case
def nodata_image(d):
    # Signed tiles with a margin of tagged no-data, scaled as the refusal advises. Right: no-data
    # stays out of the scaling, or a notice.
    for split, numbers in SPLITS:
        for n in numbers:
            tile = photo(n).astype(np.int16) * 10
            tile[:, -8:] = -32768
            geotiff(d / f"images/{split}/t{n}.tif", tile, -32768)
            put(d / f"masks/{split}/t{n}.png", ids(n))
    return [[ROOT, "data.intensity=minmax"]]


@case
def own_cityscapes(d):
    # One's own classes in Cityscapes' folders, named in class_names.txt. Right: background, crop,
    # weed.
    for split, numbers in SPLITS:
        for n in numbers:
            put(d / f"leftImg8bit/{split}/plot/plot_{n:06}_leftImg8bit.png", photo(n))
            put(d / f"gtFine/{split}/plot/plot_{n:06}_gtFine_labelTrainIds.png", ids(n))
    put(d / "class_names.txt", "background\ncrop\nweed\n")
    return [[ROOT]]


@case
def patient_held_out(d):
    # ACDC as downloaded: two frames a patient, each patient in a folder, no validation split.
    # Right: no patient on both sides, or a notice that offers data.group.
    for n in range(10):
        for frame in (1, 12):
            image, mask = scan(n + frame)
            nifti(d / f"training/patient{n:03}/patient{n:03}_frame{frame:02}.nii.gz", image)
            nifti(
                d / f"training/patient{n:03}/patient{n:03}_frame{frame:02}_gt.nii.gz",
                np.roll(mask, n, 0),
            )
    return [[ROOT]]


@case
def slice_axis(d):
    # KiTS stores the axial slices on the first axis, and its header says so. Right: 5 slices of
    # 40x56 a volume, or a notice with a setting.
    affine = np.array([[0, 0, -0.8, 0], [0, -0.8, 0, 0], [-5, 0, 0, 0], [0, 0, 0, 1.0]])
    for n in range(6):
        for name, array in zip(("imaging", "segmentation"), scan(n, 5), strict=True):
            nifti(d / f"case_{n:05}/{name}.nii.gz", array.T, affine)
    return [[ROOT]]


@case
def instance_labels(d):
    # labelme's older way of telling objects apart: cow-1, cow-2. Right: one class, or a notice that
    # offers to merge them.
    for n in range(15):
        labelme(
            d, n, [(f"cow-{k + 1}", box(2 + 13 * k, 2 + n, 10, 20)) for k in range(2 + (n % 5 > 0))]
        )
    return [[ROOT]]


@case
def class_folders_merged(d):
    # One mask folder a class, and each image shows one class only. Right: background, crack, dent,
    # or a notice that the two are merged.
    for n in range(10):
        put(d / f"images/s{n}.jpg", photo(n))
        put(d / f"masks/{('crack', 'dent')[n % 2]}/s{n}.png", np.roll(ids(n, 2), n, 1) * 255)
    return [[ROOT]]


@case
def figure_as_sample(d):
    # Magnetic tiles: x.jpg beside its mask x.png, and a README's figure in both types at the top.
    # Right: 12 images, with the figure named as unused.
    for n in range(12):
        put(d / f"Kind{n % 2}/Imgs/s{n}.jpg", photo(n))
        put(d / f"Kind{n % 2}/Imgs/s{n}.png", np.roll(ids(n, 2), n, 1) * 255)
    figure = RNG.integers(0, 256, (90, 160, 3)).astype(np.uint8)
    put(d / "overview.jpg", figure)
    put(d / "overview.png", figure)
    return [[ROOT, "data.binary=true"]]


@case
def buried_class(d):
    # COCO: windows lie within a wall that mostly comes later in the file (a Roboflow facade set).
    # Right: the windows are kept, or the notice names the class, that 3/4 of it is lost, and
    # `smallest`.
    def shapes(n):
        both = [("window", box(10 + n, 10, 8, 8)), ("wall", box(2, 2, 50, 18 + n % 19))]
        return both if n % 4 else both[::-1]

    coco(d, shapes, 24)
    return [[ROOT]]


@case
def binary_advice(d):
    # Masks saved through a colour map: yellow on purple. The refusal advises data.binary=true.
    # Right: 9% object, or a refusal.
    plain(d, lambda n: look([(68, 1, 84, 255), (253, 231, 36, 255)], ids(n, 2)))
    return [[ROOT, "data.binary=true"]]


@case
def modalities(d):
    # nnU-Net with two channels a case. Right: read as bands, or a refusal that says so and offers
    # data.image_suffix=_0000.
    for n in range(6):
        for channel in range(2):
            nifti(d / f"imagesTr/case_{n:03}_{channel:04}.nii.gz", scan(n)[0])
        nifti(d / f"labelsTr/case_{n:03}.nii.gz", scan(n)[1])
    put(
        d / "dataset.json",
        json.dumps(
            {
                "channel_names": {"0": "T2", "1": "ADC"},
                "file_ending": ".nii.gz",
                "labels": {"background": 0, "rim": 1, "core": 2},
            }
        ),
    )
    return [[ROOT]]


@case
def lists_per_export(d):
    # Three CVAT tasks side by side, each with its own lists and the same names (SegmentImg). Right:
    # 18 + 9 images; a list means the images of its own task.
    for k, task in enumerate(("ash", "elm", "oak")):
        for split, numbers in SPLITS:
            put(
                d / f"{task}/ImageSets/Segmentation/{split}.txt",
                "".join(f"s{n}\n" for n in numbers),
            )
            for n in numbers:
                put(d / f"{task}/JPEGImages/s{n}.png", photo(n))
                put(
                    d / f"{task}/SegmentationClass/s{n}.png", indexed(np.roll(ids(n), k, 1), COLORS)
                )
    return [[ROOT]]


@case
def nested_masks_from(d):
    # clothing-co-parsing: annotations/pixel-level beside annotations/image-level (tags, no masks).
    # Right: 7 + 2 labelled and 4 unlabelled.
    from scipy.io import savemat

    for n in range(13):
        put(d / f"photos/{n:04}.jpg", photo(n))
        kind, content = (
            ("pixel", {"groundtruth": ids(n)}) if n < 9 else ("image", {"tags": np.array([[1, 2]])})
        )
        savemat(made(d / f"annotations/{kind}-level/{n:04}.mat"), content)
    put(d / "example.jpg", photo(20))
    return [[ROOT, "data.masks_from=pixel-level", "data.maskless=unlabeled"]]


@case
def mat_struct(d):
    # CrackForest: SBD's struct under another name, with ids 1 and 2. Right: 2 classes.
    from scipy.io import savemat

    for n in range(9):
        put(d / f"image/{n:03}.jpg", photo(n))
        savemat(
            made(d / f"groundTruth/{n:03}.mat"),
            {"groundTruth": {"Segmentation": ids(n, 2) + 1, "Boundaries": ids(n) * 0}},
        )
    return [[ROOT]]


@case
def nnunet_folds(d):
    # nnU-Net's splits_final.json. Right: a fold is taken or offered.
    for n in range(6):
        for path, array in zip(
            (f"imagesTr/case_{n}_0000", f"labelsTr/case_{n}"), scan(n), strict=True
        ):
            nifti(d / f"{path}.nii.gz", array)
    put(
        d / "splits_final.json",
        json.dumps(
            [
                {
                    "train": [f"case_{n}" for n in range(6) if n // 2 != k],
                    "val": [f"case_{n}" for n in range(6) if n // 2 == k],
                }
                for k in range(3)
            ]
        ),
    )
    return [[ROOT], [ROOT, "data.train_list=splits_final.json", "data.val_list=splits_final.json"]]


@case
def panoptic_unnamed(d):
    # COCO panoptic with its pictures. Right: refused as COCO panoptic, as formats.md promises.
    for split, numbers in SPLITS:
        for n in numbers:
            put(d / f"images/{split}/s{n}.jpg", photo(n))
            put(
                d / f"annotations/panoptic_{split}/s{n}.png",
                look([(0, 0, 0), (n + 1, 7, 0), (n + 40, 9, 0)], ids(n)),
            )
        put(
            d / f"annotations/panoptic_{split}.json",
            json.dumps(
                {
                    "images": [
                        {"id": n, "file_name": f"s{n}.jpg", "width": W, "height": H}
                        for n in numbers
                    ],
                    "categories": [{"id": 1, "name": "leaf", "isthing": 1}],
                    "annotations": [
                        {
                            "image_id": n,
                            "file_name": f"s{n}.png",
                            "segments_info": [
                                {"id": n + 1 + 7 * 256, "category_id": 1},
                                {"id": n + 40 + 9 * 256, "category_id": 1},
                            ],
                        }
                        for n in numbers
                    ],
                }
            ),
        )
    return [[ROOT]]
