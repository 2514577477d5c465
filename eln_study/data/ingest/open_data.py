"""From settings to a checked `Catalog`. Every refusal of data comes before any training."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from eln_study.config.data_settings import Data
from eln_study.config.seeds import digest
from eln_study.config.settings import VOID, Settings
from eln_study.data.catalog import Catalog, Coding, Decoding, Sample, TrainingImages
from eln_study.data.decode.masks import COLOR_MASK
from eln_study.data.decode.summary import Summary, mask_hash
from eln_study.data.generated import generated_catalog
from eln_study.data.ingest import checks, unused_files
from eln_study.data.ingest.image_checks import check_images, fitted
from eln_study.data.ingest.inventory import TITLES, Inventory
from eln_study.data.ingest.layouts import list_files
from eln_study.data.ingest.masks.blank import set_fillers_aside
from eln_study.data.ingest.masks.class_checks import check_classes, class_widths
from eln_study.data.ingest.masks.class_names import colors_among, label
from eln_study.data.ingest.masks.value_counts import ValueCounts
from eln_study.data.ingest.questions import to_notices
from eln_study.data.ingest.scan import OnScan, ScannedFile, Slice, Splits, scan
from eln_study.data.ingest.splits.groups import units, with_groups
from eln_study.data.ingest.splits.holdout import check_leaks, hold_out
from eln_study.data.ingest.unused_files import FileUsage
from eln_study.errors import DataError, InputError, listed

_SPECK = 0.005


def open_data(settings: Settings, on_scan: OnScan | None = None) -> Catalog:
    """Raises `OpenQuestionsError` where the data can be read in several ways."""
    data = settings.data
    if data.generated.train and not (data.root or data.images or data.masks):
        return _generated(data)
    try:
        inventory = list_files(data)
    except OSError as error:
        raise DataError(f"{error.filename} cannot be read: {error.strerror}.") from None
    checks.check_complete(inventory, data)
    scanned, decoding, coding = _scan(inventory, data, on_scan)
    cut = {one.sample: checks.slices(one) for one in scanned}
    splits: Splits = {}
    for split in TITLES:
        slices = [one for sample in inventory.splits.get(split, []) for one in cut[sample]]
        splits[split] = with_groups(slices, data)
    # Until this is answered, the masks of two editions would only confuse the other checks.
    inventory.findings += to_notices(checks.check_editions(splits), data)
    checks.drop_stray_masks(splits, inventory)
    set_fillers_aside(splits, inventory, data)
    held_out = not splits["val"]
    if held_out:
        hold_out(splits, inventory, settings)
    check_leaks(splits, inventory, data, held_out=held_out)

    masks = ((str(s.sample.mask), s.mask) for split in splits.values() for s in split if s.mask)
    counts = ValueCounts(masks, coding.by_color)
    labels = label(counts, inventory, data)
    coding, names = replace(coding, ids=labels.ids), labels.class_names
    pixels = {n: _pixels(split, coding) for n, split in splits.items() if split and split[0].mask}
    samples = {n: tuple(_with_content(s, coding) for s in split) for n, split in splits.items()}
    usage = FileUsage(inventory, samples, from_root=not data.images)
    catalog = Catalog(
        name=Path(data.root or os.path.commonpath([s.image for s in inventory.samples])).name,
        fingerprint=_fingerprint(splits, coding, len(names)),
        class_names=names,
        train=samples["train"],
        extra=samples["unlabeled"],
        val=samples["val"],
        test=samples["test"],
        coding=coding,
        pixels={str(split): own for split, own in pixels.items()},
        decoding=decoding,
        layout=inventory.layout,
        taken=usage.taken(),
        unused=usage.unused(),
        val_is_held_out=held_out,
        training=_described([one.image for one in splits["train"]], counts, coding, len(names)),
        widths=class_widths(splits["train"], coding.ids),
        absent={
            split: [number for number in range(len(names)) if number not in pixels[split]]
            for split in pixels.keys() & {"val", "test"}
        },
    )
    findings = [*inventory.findings, *labels.findings, *check_classes(splits, catalog, data)]
    notices = to_notices([*findings, *usage.findings()], data, catalog)
    for split in ("train", "val"):
        if pixels[split].keys() <= {VOID}:
            message = f"every {TITLES[split]} pixel is void. Check data.void and the masks."
            raise DataError(message, "data.void", "data.values")
    return replace(catalog, notices=notices)


def _generated(data: Data) -> Catalog:
    applies = {"generated", "labeled", "labeled_list", "unlabeled_list", "size", "resize", "crop"}
    for name in data.model_dump(exclude_defaults=True, exclude=applies | {"accept", "subset"}):
        message = f"data.{name} describes files, but this data is generated. Set data.root too."
        raise InputError(message, f"data.{name}")
    return generated_catalog(data.generated)


def _scan(
    inventory: Inventory, data: Data, on_scan: OnScan | None
) -> tuple[list[ScannedFile], Decoding, Coding]:
    """Scans again where the first look shows colour masks, another slice axis or a narrow range."""
    samples = inventory.samples
    same = [s.image for s in samples if s.image == s.mask and not s.shapes]
    if same and inventory.layout != "hdf5":
        message = "these files are both image and mask. Set data.mask_suffix, or narrow the globs."
        raise DataError(message + listed(same))
    if data.colors and inventory.layout in ("coco", "yolo", "labelme"):
        raise InputError("the masks are outlines, which have no colours.", "data.colors")
    inventory.colors = Path(data.colors) if data.colors else inventory.colors
    decoding = Decoding(data.bands, data.intensity, data.exif, data.slice_axis, data.nodata)
    by_color = bool(inventory.colors)
    by_brightness = bool(data.binary) and not by_color
    coding = Coding({}, by_color, by_brightness, data.exif, data.slice_axis, data.mask_key)
    scanned = checks.drop_figures(scan(samples, decoding, coding, on_scan), inventory)
    samples = inventory.samples
    in_color = any(mask.error.startswith(COLOR_MASK) for one in scanned for mask in one.masks)
    files = [file for tree in inventory.trees for file in tree.files]
    table = colors_among(files, inventory) if in_color else None
    if in_color or by_brightness:
        # COCO panoptic keeps the pictures that x.json describes in the folder x.
        beside = {f"{os.path.dirname(sample.mask)}.json" for sample in samples if sample.mask}
        others = [file.path for file in files if file.type == ".json" and in_color and not table]
        unused_files.refuse_panoptic([*sorted(beside), *others])
    if table:
        inventory.add(f"The masks are in colour, and are read with {table}.")
        inventory.colors, coding = table, replace(coding, by_color=True)
        scanned = scan(samples, decoding, coding, on_scan)
    checks.check_files(scanned)
    stated, decoding = decoding, fitted(decoding, scanned, inventory.findings)
    if decoding != stated:
        coding = replace(coding, slice_axis=decoding.slice_axis)
        scanned = scan(samples, decoding, coding, on_scan)
    inventory.findings += check_images(scanned, stated, inventory.layout)
    return scanned, decoding, coding


def _with_content(one: Slice, coding: Coding) -> Sample:
    sample, image, mask = one
    meant = [coding.ids[value] for value in mask.values] if mask else []
    pixels = _pixels([one], coding)
    classes, least = sorted(pixels.keys() - {VOID}), _SPECK * sum(pixels.values())
    return replace(
        sample,
        content=image.content,
        mask_content=mask_hash(mask.content, meant) if mask else "",
        classes=tuple(classes),
        specks=tuple(number for number in classes if pixels[number] < least),
    )


def _described(
    images: list[Summary], counts: ValueCounts, coding: Coding, classes: int
) -> TrainingImages:
    values = {coding.ids[value]: value for value, _ in reversed(counts.pixels.most_common())}
    if all(number in (value, VOID) for value, number in coding.ids.items()):
        values = {number: number for number in range(classes)}
    height, width = (int(side) for side in np.median([image.shape for image in images], 0))
    spans = np.array([image.span for image in images if image.span])
    return TrainingImages(
        (height, width),
        max(math.prod(image.shape) for image in images),
        tuple(map(values.get, range(classes))),
        coding.by_color,
        coding.slice_axis,
        (float(spans.min()), float(spans[:, 1].min()), float(spans.max())) if len(spans) else None,
    )


def _fingerprint(splits: Splits, coding: Coding, class_count: int) -> str:
    contents = [
        [(seen.image.content, seen.mask and seen.mask.content) for seen in split]
        for split in splits.values()
    ]
    # Volumes decide what Dice is computed over. Data without any keeps its fingerprint.
    scored = [seen.sample.volume for seen in (*splits["val"], *splits["test"])]
    volumes = [units([(volume,) for volume in scored])] if any(scored) else []
    return digest(contents, list(coding.ids.items()), class_count, *volumes)


def _pixels(split: Sequence[Slice], coding: Coding) -> dict[int, int]:
    pixels: Counter[int] = Counter()
    for mask in (seen.mask for seen in split if seen.mask):
        for value, count in zip(mask.values, mask.counts, strict=True):
            pixels[coding.ids[value]] += count
    return dict(pixels)
