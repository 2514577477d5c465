"""`eln-study check-data`: the checks of a run, with counts, class shares and overlays."""

from __future__ import annotations

import json
from collections import Counter
from pathlib import Path
from typing import TextIO

import numpy as np
from PIL import Image, ImageDraw

from eln_study.cli.terminal import Terminal
from eln_study.config.data_settings import Data
from eln_study.config.overrides import Overrides, located, resolve
from eln_study.config.seeds import Streams
from eln_study.config.settings import VOID
from eln_study.data.catalog import Catalog
from eln_study.data.checks import open_data
from eln_study.data.classes import overlay, palette
from eln_study.data.feeding.source import Source, scale_mask
from eln_study.data.subsets import choose_subset
from eln_study.report.table import Cell, Table, number

_TILE, _COLUMNS, _LINE = 192, 6, 16


def check_data(
    overrides: Overrides, sheet: Path, terminal: Terminal, channel: TextIO | None = None
) -> None:
    settings = resolve(overrides)
    with located(overrides), terminal.counting("Checking files") as on_scan:
        catalog = open_data(settings, on_scan)
        subset = choose_subset(catalog, settings.data, Streams(settings.seed, 0))
    for notice in (*catalog.notices, *subset.notices):
        terminal.notice(notice)
    counts = {
        "training, with masks": catalog.train,
        "training, without masks": catalog.extra,
        "labelled in replicate 0": subset.labeled,
        "unlabelled in replicate 0": subset.unlabeled,
        "validation": catalog.val,
        "test": catalog.test,
    }
    rows: list[list[Cell]] = [[name, number(len(split), ",d")] for name, split in counts.items()]
    terminal.table(
        Table("images", f"{catalog.name}: {catalog.classes} classes", ["Split", "Images"], rows)
    )
    pixels = catalog.pixels or _count_generated(catalog)
    rows = [
        [
            number(c, "d"),
            name,
            *(number(n.get(c, 0) / sum(n.values()), ".2%") for n in pixels.values()),
        ]
        for c, name in (*enumerate(catalog.class_names), (VOID, "(void)"))
    ]
    terminal.table(Table("classes", "Share of pixels", ["Id", "Class", *pixels], rows))
    sheet.parent.mkdir(parents=True, exist_ok=True)
    _draw(catalog).save(sheet)
    terminal.say(f"\nThe data passed every check. Overlays: {sheet}")
    if channel:
        splits = {"train": catalog.train, "unlabeled": catalog.extra}
        splits |= {"val": catalog.val, "test": catalog.test}
        total = sum(sum(split.values()) for split in pixels.values())
        described = {
            "classes": catalog.class_names,
            "splits": {name: len(split) for name, split in splits.items()},
            "void_share": sum(split.get(VOID, 0) for split in pixels.values()) / total,
            "notices": [*catalog.notices, *subset.notices],
        }
        print(json.dumps(described), file=channel)


def _count_generated(catalog: Catalog) -> dict[str, dict[int, int]]:
    source, pixels = Source(catalog, Data()), {}
    for name, split in (("train", catalog.train), ("val", catalog.val)):
        masks = (source.load(sample).scaled_mask() for sample in split)
        pixels[name] = dict(Counter(np.concatenate([mask.ravel() for mask in masks]).tolist()))
    return pixels


def _draw(catalog: Catalog) -> Image.Image:
    """Two rows of training images, one of validation images, and the legend."""
    source = Source(catalog, Data(size=_TILE))
    chosen = [
        (f"{name}: {sample.id}", sample)
        for name, split, count in (
            ("train", catalog.train, 2 * _COLUMNS),
            ("val", catalog.val, _COLUMNS),
        )
        for sample in split[:: max(1, len(split) // count)][:count]
    ]
    legend_top = -(-len(chosen) // _COLUMNS) * (_TILE + _LINE)
    height = legend_top + _LINE * (1 + catalog.classes // _COLUMNS) + 4
    page = Image.new("RGB", (_COLUMNS * _TILE, height), "white")
    pen = ImageDraw.Draw(page)
    for place, (title, sample) in enumerate(chosen):
        image, mask = source.load(sample)
        assert mask is not None
        tile = Image.fromarray(overlay(image, scale_mask(mask, image.shape[:2])))
        tile.thumbnail((_TILE - 4, _TILE - 4))
        left, top = place % _COLUMNS * _TILE + 2, place // _COLUMNS * (_TILE + _LINE)
        pen.text((left, top + 2), title[:32], "black")
        page.paste(tile, (left, top + _LINE))
    for place, (number_, name) in enumerate((*enumerate(catalog.class_names), (VOID, "(void)"))):
        left, top = place % _COLUMNS * _TILE + 2, legend_top + place // _COLUMNS * _LINE
        pen.rectangle((left, top, left + 12, top + 12), tuple(palette()[number_].tolist()))
        pen.text((left + 18, top), name[:28], "black")
    return page
