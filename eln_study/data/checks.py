"""From settings to a checked `Catalog`. Every refusal of data comes before any training."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams, digest
from eln_study.config.settings import Settings
from eln_study.data.catalog import Catalog, Coding, Sample
from eln_study.data.generated import generated_catalog
from eln_study.data.groups import check_apart, units, with_groups
from eln_study.data.labels import interpret
from eln_study.data.layouts import list_files
from eln_study.data.listing import Listing
from eln_study.data.scan import Facts, OnScan, scan
from eln_study.errors import InputError, listed

_PLACE = ("data.root", "data.images")
_DARK = 64


def open_data(settings: Settings, on_scan: OnScan | None = None) -> Catalog:
    data = settings.data
    if data.generated.train and not (data.root or data.images or data.masks):
        return _generated(data)
    try:
        listing = list_files(data)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.", *_PLACE) from None
    _check_splits(listing, data)
    for split in (listing.train, listing.extra, listing.val or [], listing.test):
        split[:] = with_groups(split, data)
    samples = [*listing.train, *listing.extra, *(listing.val or []), *listing.test]
    facts = scan(samples, bool(data.colors or listing.colors), on_scan)
    _check_files(samples, facts)
    if listing.val is None:
        _hold_out(listing, facts, settings)
    splits = {"train": listing.train, "val": listing.val or [], "test": listing.test}
    for name in ("val", "test"):
        _check_leaks(name, splits[name], listing, facts, data)
    check_apart(splits | {"train": listing.train + listing.extra})
    labels = interpret({s.mask: facts[s.mask] for s in samples if s.mask}, listing, data)
    pixels = {name: _pixels(split, facts, labels.coding) for name, split in splits.items() if split}
    if not set(pixels["val"]) & set(range(len(labels.class_names))):
        raise InputError("every validation pixel is void. Check data.void.", "data.void", *_PLACE)
    absent = [name for n, name in enumerate(labels.class_names) if n not in pixels["train"]]
    notices = [*listing.notices, *labels.notices]
    if (brightest := max(facts[sample.image].brightest for sample in samples)) < _DARK:
        notices.append(
            f"Every image is nearly black (at most {brightest} of 255). If they are 10- to 14-bit "
            "values in 16-bit files, scale them to the full range first."
        )
    if absent:
        notices.append(f"No training mask holds: {', '.join(absent)}.")
    content = [
        [(facts[s.image].content, s.mask and facts[s.mask].content) for s in split]
        for split in (*splits.values(), listing.extra)
    ]
    # Volumes decide what Dice is computed over. Data without any keeps its fingerprint.
    scored = [*splits["val"], *listing.test]
    volumes = [units([(s.volume,) for s in scored])] if any(s.volume for s in scored) else []

    def known(split: Sequence[Sample]) -> tuple[Sample, ...]:
        return tuple(_with_content(sample, facts, labels.coding) for sample in split)

    return Catalog(
        name=Path(data.root or os.path.commonpath([s.image for s in samples])).name,
        fingerprint=digest(
            content, list(labels.coding.ids.items()), len(labels.class_names), *volumes
        ),
        class_names=labels.class_names,
        train=known(listing.train),
        extra=known(listing.extra),
        val=known(splits["val"]),
        test=known(listing.test),
        coding=labels.coding,
        notices=tuple(notices),
        pixels=pixels,
    )


def _with_content(sample: Sample, facts: dict[str, Facts], coding: Coding) -> Sample:
    mask = facts[sample.mask] if sample.mask else None
    meaning = digest(mask.content, [coding.ids[value] for value in mask.values]) if mask else ""
    return replace(sample, content=facts[sample.image].content, mask_content=meaning)


def _generated(data: Data) -> Catalog:
    applies = {"generated", "labeled", "labeled_list", "unlabeled_list", "size", "resize", "crop"}
    for name in data.model_dump(exclude_defaults=True, exclude=applies):
        message = f"data.{name} describes files, but this data is generated. Set data.root too."
        raise InputError(message, f"data.{name}")
    return generated_catalog(data.generated)


def _check_splits(listing: Listing, data: Data) -> None:
    if data.maskless == "unlabeled" or data.labeled_list:
        listing.extra += [sample for sample in listing.train if sample.mask is None]
        listing.train = [sample for sample in listing.train if sample.mask]
    splits = {"training": listing.train, "validation": listing.val, "test": listing.test or None}
    for name, split in splits.items():
        if split is not None and not split:
            where = data.images or data.root
            raise InputError(
                f"the {name} split of {where} is empty. Fill it, or correct data.root, the "
                "split's folders or its list.",
                *_PLACE,
            )
        if bare := [sample.image for sample in split or [] if sample.mask is None]:
            mend = "Add the masks, or set data.mask_suffix if their names end differently."
            if name == "training":
                mend += " To use these images as unlabelled ones, set data.maskless=unlabeled."
            raise InputError(
                f"{len(bare)} {name} image(s) have no mask. {mend}{listed(bare)}", *_PLACE
            )


def _check_files(samples: Sequence[Sample], facts: dict[str, Facts]) -> None:
    if same := [sample.image for sample in samples if sample.image == sample.mask]:
        message = "these files are both image and mask. Set data.mask_suffix, or narrow the globs."
        raise InputError(message + listed(same), *_PLACE)
    if broken := [f"{path}: {fact.error}" for path, fact in sorted(facts.items()) if fact.error]:
        raise InputError(f"{len(broken)} file(s) cannot be used.{listed(broken)}", *_PLACE)
    unequal = []
    for sample in samples:
        image, mask = facts[sample.image].shape, facts[sample.mask or sample.image].shape
        if image != mask:
            turned = " (turned; check the EXIF rotation)" * (image == mask[::-1])
            unequal.append(
                f"{sample.mask} is {mask[1]}x{mask[0]}, its image {image[1]}x{image[0]}{turned}"
            )
    if unequal:
        raise InputError(
            f"{len(unequal)} mask(s) differ in size from their images. Export them again at the "
            f"image's size, or leave them out with data.train_list.{listed(unequal)}",
            *_PLACE,
        )


def _hold_out(listing: Listing, facts: dict[str, Facts], settings: Settings) -> None:
    # Copies of one image stay on one side, and so do groups.
    unit = units([(facts[s.image].content, ("group", s.group or s.id)) for s in listing.train])
    total, kind = max(unit) + 1, "group" if listing.train[0].group else "image"
    count = max(1, round(total * settings.data.holdout))
    if count >= total:
        raise InputError(
            f"there is no validation split, and holding out {count} of {total} {kind}(s) "
            "leaves the training split empty. Add images, or set data.val_images or data.holdout.",
            "data.holdout",
            *_PLACE,
        )
    order = np.random.default_rng(Streams(settings.seed, 0)("holdout")).permutation(total)
    held, pairs = set(order[:count].tolist()), list(zip(listing.train, unit, strict=True))
    listing.val = [sample for sample, number in pairs if number in held]
    listing.train = [sample for sample, number in pairs if number not in held]
    groups = {sample.group for sample in listing.val if sample.group}
    listing.extra = [sample for sample in listing.extra if sample.group not in groups]
    listing.notices.append(
        f"The data has no validation split, so {len(listing.val)} image(s) are held out, drawn "
        f"from seed {settings.seed} (data.holdout)."
    )


def _check_leaks(
    name: str, scored: Sequence[Sample], listing: Listing, facts: dict[str, Facts], data: Data
) -> None:
    training = [*listing.train, *listing.extra]
    by_content = {facts[sample.image].content: sample for sample in training}
    by_id = {} if data.ids_repeat else {sample.id: sample for sample in training}
    leaks = []
    for sample in scored:
        if twin := by_content.get(facts[sample.image].content):
            cause = "is in both splits" if twin == sample else f"has the content of {twin.image}"
            leaks.append(f"{sample.image} {cause}")
        elif twin := by_id.get(sample.id):
            leaks.append(f"{sample.image} has the id of {twin.image}")
    if leaks:
        raise InputError(
            f"{len(leaks)} {'validation' if name == 'val' else name} image(s) are also in "
            "training, which would inflate the score. Remove them, or choose the splits with "
            "data.train_list and data.val_list. Where different images merely share a name, set "
            f"data.ids_repeat=true.{listed(leaks)}",
            *_PLACE,
        )


def _pixels(split: Sequence[Sample], facts: dict[str, Facts], coding: Coding) -> dict[int, int]:
    pixels: Counter[int] = Counter()
    for mask in (facts[sample.mask] for sample in split if sample.mask):
        for value, count in zip(mask.values, mask.counts, strict=True):
            pixels[coding.ids[value]] += count
    return dict(pixels)
