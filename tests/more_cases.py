"""More small inputs in the forms that users bring: python more_cases.py OUT [CASE...].

All pixels are generated. Each function's comment gives the right result, and it
returns the settings to try, relative to the case's folder. In OUT/CASE:
    eln-study check-data --recipe small --set A --set B
"""

import json
import sys
from pathlib import Path

import numpy as np
from make_cases import COLORS, RNG, ROOT, SPLITS, H, W, ids, indexed, look, photo, plain, put

CASES = {}
THICK_SLICES = np.diag([1.0, 1.0, 5.0, 1.0])


def case(function):
    CASES[function.__name__] = function
    return function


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


if __name__ == "__main__":
    out = Path(sys.argv[1])
    attempts = {name: CASES[name](out / name) for name in sys.argv[2:] or CASES}
    put(out / "attempts.json", json.dumps(attempts, indent=1))
    print(f"{len(attempts)} cases in {out}; the settings to try are in attempts.json")
