"""`eln-study check-data`: the checks of a run, with what was read as what, and overlays."""

import json
from collections import Counter
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from PIL import Image, ImageDraw

from eln_study.cli.terminal import Terminal
from eln_study.config.data_settings import Data
from eln_study.config.overrides import Overrides, located, resolve
from eln_study.config.seeds import Streams
from eln_study.config.settings import VOID
from eln_study.data.catalog import Catalog, Subset
from eln_study.data.classes import flip_notice, overlay, palette
from eln_study.data.decode.masks import NO_DATA
from eln_study.data.ingest.masks.value_counts import color_text
from eln_study.data.ingest.open_data import open_data
from eln_study.data.ingest.questions import OpenQuestionsError
from eln_study.data.loading.source import Source, scale_mask
from eln_study.data.subsets import choose_subset, unseen_classes
from eln_study.report.tables.table import Cell, Table, number

_TILE, _COLUMNS, _LINE = 192, 6, 16
_REPLICATES = 3
_TITLE = 24
"""Characters shown of an id. Its end tells the slices of a volume apart."""
_Pixels = dict[str, dict[int, int]]


def check_data(
    overrides: Overrides, sheet: Path, terminal: Terminal, channel: TextIO | None = None
) -> None:
    """`channel` gets the result as JSON. Open questions are raised after the overlays are drawn."""
    settings = resolve(overrides)
    asked = None
    with located(overrides), terminal.counting("Checking files") as on_scan:
        try:
            catalog = open_data(settings, on_scan)
        except OpenQuestionsError as error:
            if error.catalog is None:
                raise
            asked, catalog = error, error.catalog
        subsets = [
            choose_subset(catalog, settings.data, Streams(settings.seed, replicate))
            for replicate in range(1 if settings.data.labeled_list else _REPLICATES)
        ]
        subset = subsets[0]
        notices = [*catalog.notices, *subset.notices]
        notices += flip_notice(settings.augment, catalog.class_names)
    notices += unseen_classes((number, catalog, own) for number, own in enumerate(subsets))
    for notice in notices:
        terminal.notice(notice)
    pixels = catalog.pixels or _count_generated(catalog)
    if catalog.taken:
        rows: list[list[Cell]] = [[t.what, t.place, number(t.files, ",d")] for t in catalog.taken]
        title = f"Read in the layout '{catalog.layout}'"
        terminal.table(Table("taken", title, ["As", "From", "Files"], rows))
    if catalog.unused:
        terminal.table(_unused(catalog))
    terminal.table(_images(catalog, subset))
    terminal.table(_classes(catalog, pixels))
    sheet.parent.mkdir(parents=True, exist_ok=True)
    _draw(catalog).save(sheet)
    terminal.say(f"\n{'' if asked else 'The data passed every check. '}Overlays: {sheet}")
    if channel:
        questions = [
            {"name": q.name, "evidence": q.evidence} for q in (asked.questions if asked else ())
        ]
        print(
            json.dumps(_described(catalog, pixels, notices) | {"questions": questions}),
            file=channel,
        )
    if asked:
        raise asked


def _described(catalog: Catalog, pixels: _Pixels, notices: list[str]) -> dict[str, Any]:
    splits = {"train": catalog.train, "unlabeled": catalog.extra}
    splits |= {"val": catalog.val, "test": catalog.test}
    total = sum(sum(split.values()) for split in pixels.values())
    return {
        "classes": catalog.class_names,
        "splits": {name: len(split) for name, split in splits.items()},
        "void_share": sum(split.get(VOID, 0) for split in pixels.values()) / total,
        "notices": notices,
        "unused": [unused._asdict() for unused in catalog.unused],
        "taken": [taken._asdict() for taken in catalog.taken],
        "values": {
            _value(value, catalog): None if own == VOID else own
            for value, own in catalog.coding.ids.items()
        },
        "fingerprint": catalog.fingerprint,
    }


def _unused(catalog: Catalog) -> Table:
    paths: dict[str, list[str]] = {}
    for path, why in catalog.unused:
        paths.setdefault(why, []).append(path)
    rows: list[list[Cell]] = [
        [f"{own[0]}, ..." if len(own) > 1 else own[0], number(len(own), ",d"), why]
        for why, own in paths.items()
    ]
    notes = ["--json lists them all."] if len(rows) < len(catalog.unused) else []
    return Table("unused", "Not used", ["Path", "Files", "Why"], rows, notes)


def _images(catalog: Catalog, subset: Subset) -> Table:
    pool = catalog.train + catalog.extra
    splits = {
        "training, with masks": catalog.train,
        "training, without masks": catalog.extra,
        "labelled in replicate 0": [pool[position] for position in subset.labeled],
        "unlabelled in replicate 0": [pool[position] for position in subset.unlabeled],
        "validation": catalog.val,
        "test": catalog.test,
    }
    wholes = ["group", "volume"] if pool[0].group else []
    rows: list[list[Cell]] = [
        [
            name,
            number(len(split), ",d"),
            *(number(len({getattr(s, whole) for s in split}), ",d") for whole in wholes),
        ]
        for name, split in splits.items()
    ]
    first = pool[0]
    notes = [f"{first.id} is in the group '{first.group}' and the volume '{first.volume}'."]
    columns = ["Split", "Images", *(f"{whole.title()}s" for whole in wholes)]
    title = f"{catalog.name}: {catalog.classes} classes"
    return Table("images", title, columns, rows, notes if wholes else [])


def _classes(catalog: Catalog, pixels: _Pixels) -> Table:
    values: dict[int, list[str]] = {}
    for value, own in catalog.coding.ids.items():
        values.setdefault(own, []).append(_value(value, catalog))
    rows: list[list[Cell]] = []
    for own, name in (*enumerate(catalog.class_names), (VOID, "(void)")):
        held = values.get(own, [str(own)] if catalog.generated else [])
        shown = ", ".join(held if len(held) <= 5 else [*held[:3], "...", held[-1]])
        shares = (number(n.get(own, 0) / sum(n.values()), ".2%") for n in pixels.values())
        rows.append([number(own, "d"), name, shown, *shares])
    return Table("classes", "Share of pixels", ["Id", "Class", "Mask values", *pixels], rows)


def _value(value: int, catalog: Catalog) -> str:
    if catalog.coding.by_color:
        return color_text(value)
    return "no data" if value == NO_DATA else str(value)


def _count_generated(catalog: Catalog) -> _Pixels:
    source, pixels = Source(catalog, Data()), {}
    for name, split in (("train", catalog.train), ("val", catalog.val)):
        masks = (source.load(sample).scaled_mask() for sample in split)
        pixels[name] = dict(Counter(np.concatenate([mask.ravel() for mask in masks]).tolist()))
    return pixels


def _draw(catalog: Catalog) -> Image.Image:
    """Two rows of training images, one of validation images, and the legend."""
    source = Source(catalog, Data(size=_TILE))
    chosen = [
        (f"{name}: {sample.id[-_TITLE:]}", sample)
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
        image, mask, _ = source.load(sample)
        assert mask is not None
        tile = Image.fromarray(overlay(image, scale_mask(mask, image.shape[:2])))
        tile.thumbnail((_TILE - 4, _TILE - 4))
        left, top = place % _COLUMNS * _TILE + 2, place // _COLUMNS * (_TILE + _LINE)
        pen.text((left, top + 2), title, "black")
        page.paste(tile, (left, top + _LINE))
    for place, (number_, name) in enumerate((*enumerate(catalog.class_names), (VOID, "(void)"))):
        left, top = place % _COLUMNS * _TILE + 2, legend_top + place // _COLUMNS * _LINE
        pen.rectangle((left, top, left + 12, top + 12), tuple(palette()[number_].tolist()))
        pen.text((left + 18, top), name[:28], "black")
    return page
