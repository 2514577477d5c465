"""From settings to a checked `Catalog`. Every refusal of data comes before any training."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.seeds import digest
from eln_study.config.settings import VOID, Settings
from eln_study.data.catalog import Catalog, Coding, Decoding, Sample
from eln_study.data.decode.masks import COLOR_MASK
from eln_study.data.decode.summary import mask_hash
from eln_study.data.generated import generated_catalog
from eln_study.data.ingest import checks, unused_files
from eln_study.data.ingest.inventory import TITLES, Inventory
from eln_study.data.ingest.layouts import list_files
from eln_study.data.ingest.masks.blank import offer_subset_lists, set_fillers_aside
from eln_study.data.ingest.masks.class_names import colors_among, label
from eln_study.data.ingest.masks.value_counts import ValueCounts
from eln_study.data.ingest.notices import Pixels, class_notices, image_notices
from eln_study.data.ingest.questions import PLACE
from eln_study.data.ingest.scan import OnScan, ScannedFile, Slice, Splits, scan
from eln_study.data.ingest.splits.holdout import check_leaks, hold_out, units, with_groups
from eln_study.data.ingest.unused_files import FileUsage
from eln_study.errors import InputError, listed


def open_data(settings: Settings, on_scan: OnScan | None = None) -> Catalog:
    data = settings.data
    if data.generated.train and not (data.root or data.images or data.masks):
        return _generated(data)
    try:
        inventory = list_files(data)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.", *PLACE) from None
    checks.check_complete(inventory, data)
    scanned, decoding, coding = _scan(inventory, data, on_scan)
    splits = _as_slices(inventory, scanned, data)
    offer_subset_lists(inventory, [s.sample for s in splits["train"] + splits["unlabeled"]], data)
    set_fillers_aside(splits, inventory, data)
    if val_is_held_out := not splits["val"]:
        hold_out(splits, inventory, settings)
    check_leaks(splits, inventory, settings)

    masks = ((str(s.sample.mask), s.mask) for split in splits.values() for s in split if s.mask)
    labels = label(ValueCounts(masks, coding.by_color), inventory, data)
    coding, names = replace(coding, ids=labels.ids), labels.class_names
    pixels = {n: _pixels(split, coding) for n, split in splits.items() if split and split[0].mask}
    _check_not_void(pixels)
    samples = {n: tuple(_with_content(s, coding) for s in split) for n, split in splits.items()}
    usage = FileUsage(inventory, samples, from_root=not data.images)
    return Catalog(
        name=Path(data.root or os.path.commonpath([s.image for s in inventory.samples])).name,
        fingerprint=_fingerprint(splits, coding, len(names)),
        class_names=names,
        train=samples["train"],
        extra=samples["unlabeled"],
        val=samples["val"],
        test=samples["test"],
        coding=coding,
        notices=(
            *inventory.notices,
            *labels.notices,
            *image_notices(scanned, decoding, inventory),
            *class_notices(splits, pixels, coding, names, data),
            *usage.notices(),
        ),
        pixels={str(split): own for split, own in pixels.items()},
        decoding=decoding,
        layout=inventory.layout,
        taken=usage.taken(),
        unused=usage.unused(),
        val_is_held_out=val_is_held_out,
    )


def _generated(data: Data) -> Catalog:
    applies = {"generated", "labeled", "labeled_list", "unlabeled_list", "size", "resize", "crop"}
    for name in data.model_dump(exclude_defaults=True, exclude=applies):
        message = f"data.{name} describes files, but this data is generated. Set data.root too."
        raise InputError(message, f"data.{name}")
    return generated_catalog(data.generated)


def _scan(
    inventory: Inventory, data: Data, on_scan: OnScan | None
) -> tuple[list[ScannedFile], Decoding, Coding]:
    """Scans again where the first look shows colour masks, or 12 bits in 16-bit files."""
    samples = inventory.samples
    if inventory.layout != "hdf5" and (
        same := [s.image for s in samples if s.image == s.mask and not s.shapes]
    ):
        message = "these files are both image and mask. Set data.mask_suffix, or narrow the globs."
        raise InputError(message + listed(same), *PLACE)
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
    if in_color or by_brightness:
        # COCO panoptic keeps the pictures that x.json describes in the folder x.
        folders = {os.path.dirname(sample.mask) for sample in samples if sample.mask}
        unused_files.refuse_panoptic([f"{folder}.json" for folder in sorted(folders)])
    if in_color:
        files = [file for tree in inventory.trees for file in tree.files]
        inventory.colors = colors_among(files, inventory)
        if inventory.colors:
            inventory.notice(f"The masks are in colour, and are read with {inventory.colors}.")
            coding = replace(coding, by_color=True)
            scanned = scan(samples, decoding, coding, on_scan)
        else:
            unused_files.refuse_panoptic([file.path for file in files if file.type == ".json"])
    checks.check_files(scanned)
    decoding, notices = checks.with_depth(decoding, scanned)
    if notices:
        inventory.notices += notices
        scanned = scan(samples, decoding, coding, on_scan)
    return scanned, decoding, coding


def _as_slices(inventory: Inventory, scanned: Sequence[ScannedFile], data: Data) -> Splits:
    by_sample = {one.sample: one for one in scanned}
    splits: Splits = {}
    for split in TITLES:
        seen = [s for own in inventory.splits.get(split, []) for s in checks.slices(by_sample[own])]
        samples = with_groups([one.sample for one in seen], data)
        splits[split] = [one._replace(sample=own) for one, own in zip(seen, samples, strict=True)]
    return splits


def _with_content(seen: Slice, coding: Coding) -> Sample:
    sample, image, mask = seen
    meant = mask and mask_hash(mask.content, (coding.ids[v] for v in mask.values))
    return replace(sample, content=image.content, mask_content=meant or "")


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


def _check_not_void(pixels: Pixels) -> None:
    for split, held in pixels.items():
        if split != "test" and held.keys() <= {VOID}:
            raise InputError(
                f"every {TITLES[split]} pixel is void. Check data.void and the masks. If the "
                "classes are your own, name them in data.class_names.",
                "data.void",
                "data.values",
                *PLACE,
            )
