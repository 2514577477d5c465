"""Small data sets for the tests of reading, and what is asked of every catalog."""

import contextlib
import json
import os
import re
import shlex

import numpy as np
from make_cases import H, W, put

from eln_study.config.data_settings import Data
from eln_study.config.overrides import layer, parse_assignments, resolve
from eln_study.config.recipe import load_recipe
from eln_study.config.seeds import Streams
from eln_study.config.yaml_file import from_python
from eln_study.data.catalog import Decoding
from eln_study.data.decode import open_image, open_mask, to_classes
from eln_study.data.decode.images import rgb
from eln_study.data.ingest.open_data import open_data
from eln_study.data.ingest.questions import OpenQuestionsError
from eln_study.data.loading.source import Source
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError

SMALL = load_recipe(from_python("small", "test")).overrides
NAMES = ("background", "leaf", "stem")


def settings_in(folder, *assignments):
    """As `check-data --set ...` would, started in `folder`. The folder is the root by default."""
    named = any(text.startswith(("data.root", "data.images=")) for text in assignments)
    with contextlib.chdir(folder):
        given = parse_assignments(assignments if named else ["data.root=.", *assignments])
    return resolve(layer(SMALL, given))


def read(folder, *assignments):
    return open_data(settings_in(folder, *assignments))


def read_image(path, decoding=None):
    (image,) = open_image(path, decoding or Decoding()).slices
    return rgb(image)


def read_mask(path, coding):
    (values,) = open_mask(path, coding).slices
    return to_classes(values, coding)


def subset_of(folder, *assignments):
    """The catalog, and the subset of the first replicate."""
    settings = settings_in(folder, *assignments)
    catalog = open_data(settings)
    return catalog, choose_subset(catalog, settings.data, Streams(settings.seed, 0))


def outcome(folder, *assignments):
    """The notices, or else the refusal."""
    try:
        return read(folder, *assignments).notices
    except InputError as error:
        return (str(error),)


def advice(folder, pattern, *assignments):
    """The settings that are offered by the first notice or refusal that matches."""
    messages = outcome(folder, *assignments)
    matching = [message for message in messages if re.search(pattern, message)]
    assert matching, messages
    return to_paste(matching[0])


def questions(folder, *assignments):
    """The names of the open questions."""
    try:
        read(folder, *assignments)
    except OpenQuestionsError as error:
        return [question.name for question in error.questions]
    return []


def counts(catalog):
    """Training, unlabelled, validation and test images."""
    return tuple(map(len, (catalog.train, catalog.extra, catalog.val, catalog.test)))


def samples(catalog):
    return catalog.train + catalog.extra + catalog.val + catalog.test


def loaded(catalog):
    source = Source(catalog, Data())
    return {sample.id: source.load(sample) for sample in samples(catalog)}


def noticed(catalog, pattern):
    return any(re.search(pattern, notice) for notice in catalog.notices)


def to_paste(text):
    """The settings of each reading that a message offers."""
    lines = [line[line.index("--set") :] for line in str(text).splitlines() if "--set" in line]
    return [shlex.split(line)[1::2] for line in lines]


def assert_accounted(catalog, root):
    """Every file is used or named, and none is both."""
    base = os.path.abspath(root)
    there = {os.path.join(top, name) for top, _, names in os.walk(base) for name in names}
    used = {path for sample in samples(catalog) for path in (sample.image, sample.mask) if path}
    used |= {os.path.join(base, taken.place) for taken in catalog.taken} & there
    named = {os.path.join(base, unused.path) for unused in catalog.unused}
    assert used | named == there and not used & named
    assert all(unused.why for unused in catalog.unused)


def picture(n):
    return np.random.default_rng(n).integers(256, size=(H, W, 3), dtype=np.uint8)


def boxes(n):
    """(class, left, top, right, bottom) of the two objects in scene `n`."""
    return [(1, 2 + n, 4, 16 + n, 22), (2, 30, 3 + n, 44, 20 + n)]


def truth(n):
    mask = np.zeros((H, W), np.uint8)
    for label, left, top, right, bottom in boxes(n):
        mask[top:bottom, left:right] = label
    return mask


def outlines(n):
    return [(c, [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]) for c, x0, y0, x1, y1 in boxes(n)]


def splits(*names):
    return list(zip(names, (range(6), range(6, 9), range(9, 12)), strict=False))


POOL = [("", range(12))]
TRAIN_VAL = splits("train", "val")


def lay(root, images, masks, parts=TRAIN_VAL, mask=truth, files=()):
    """`images` and `masks` are paths with the split {s}, the scene {n} and a group {k} in them."""
    for split, numbers in parts:
        for n in numbers:
            put(root / images.format(s=split, n=n, k=n % 3), picture(n))
            if masks:
                put(root / masks.format(s=split, n=n, k=n % 3), mask(n))
    for path, content in dict(files).items():
        put(root / path, content)
    return root


def lines(numbers, form="s{}"):
    return "".join(form.format(n) + "\n" for n in numbers)


def coco(numbers, segmentation=lambda n, c, points: [np.ravel(points).tolist()]):
    return json.dumps(
        {
            "categories": [{"id": 7, "name": "stem"}, {"id": 3, "name": "leaf"}],
            "images": [
                {"id": n, "file_name": f"s{n}.png", "width": W, "height": H} for n in numbers
            ],
            "annotations": [
                {
                    "image_id": n,
                    "category_id": 4 * c - 1,
                    "segmentation": segmentation(n, c, points),
                }
                for n in numbers
                for c, points in outlines(n)
            ],
        }
    )


def yolo(n):
    rows = [[c - 1, *np.round(np.divide(points, (W, H)), 6).ravel()] for c, points in outlines(n)]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def labelme(n, **more):
    shapes = [{"label": NAMES[c], "points": p, "shape_type": "polygon"} for c, p in outlines(n)]
    content = {"shapes": shapes, "imagePath": f"s{n}.png", "imageHeight": H, "imageWidth": W}
    return json.dumps(content | more)
