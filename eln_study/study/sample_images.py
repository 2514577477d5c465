"""A trial's sample images as PNG sheets, which MLflow can show.

They are drawn while every core trains, so with Pillow alone.
"""

import functools
import io
from collections.abc import Mapping, Sequence
from importlib import metadata

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from eln_study.config.settings import VOID
from eln_study.data.classes import palette
from eln_study.data.loading.source import Bytes

Color = tuple[int, ...]
_SIDE, _GAP, _LINE, _SWATCH = 168, 6, 22, 14
_WHITE, _FRAME = (255, 255, 255), (170, 170, 170)
_SHEETS = {
    "predictions.png": ("val/", {"Image": "image", "Truth": "truth", "Prediction": "prediction"}),
    "pseudo_labels.png": (
        "unlabeled/",
        {"Image": "image", "Truth": "truth", "Pseudo labels": "prediction", "Kept": "kept"},
    ),
}
"""The pictures that each file shows, and its columns."""


def sheets(pictures: Mapping[str, Bytes], class_names: Sequence[str]) -> dict[str, bytes]:
    """PNG files by name. `pictures` are named `SPLIT/NUMBER/PART`."""
    files = {}
    for name, (split, columns) in _SHEETS.items():
        images = (key for key in sorted(pictures) if key.startswith(split))
        rows = [key.removesuffix("image") for key in images if key.endswith("/image")]
        if rows:
            panels = [[_panel(pictures, row, part) for part in columns.values()] for row in rows]
            key = _key(pictures, rows, class_names)
            _sheet(list(columns), panels, key).save(file := io.BytesIO(), "PNG", compress_level=1)
            files[name] = file.getvalue()
    return files


def _panel(pictures: Mapping[str, Bytes], row: str, part: str) -> Image.Image | None:
    if part == "kept" and f"{row}keep" in pictures:
        kept = pictures[f"{row}keep"][..., None]
        pixels = np.where(kept, palette()[pictures[f"{row}prediction"]], np.uint8(255))
    elif row + part in pictures:
        pixels = pictures[row + part] if part == "image" else palette()[pictures[row + part]]
    else:
        return None
    scale = _SIDE / max(pixels.shape[:2])
    height, width = (max(1, round(side * scale)) for side in pixels.shape[:2])
    how = Image.Resampling.BILINEAR if part == "image" else Image.Resampling.NEAREST
    return Image.fromarray(pixels).resize((width, height), how)


def _key(
    pictures: Mapping[str, Bytes], rows: Sequence[str], class_names: Sequence[str]
) -> dict[str, Color]:
    """Only the classes that the sheet shows, since there may be hundreds."""
    masks = (pictures.get(row + part) for row in rows for part in ("truth", "prediction"))
    shown = {int(value) for mask in masks if mask is not None for value in np.unique(mask)}
    names = {n: f"{n} {' '.join(name.split())[:40]}" for n, name in enumerate(class_names)}
    names[VOID] = "not labelled"
    key = {name: tuple(palette()[n].tolist()) for n, name in names.items() if n in shown}
    return key | ({"dropped by the filter": _WHITE} if f"{rows[0]}keep" in pictures else {})


def _sheet(
    titles: Sequence[str], rows: Sequence[Sequence[Image.Image | None]], key: Mapping[str, Color]
) -> Image.Image:
    """The key comes first, so that it is seen without scrolling."""
    font, width = _font(), _GAP + len(titles) * (_SIDE + _GAP)
    places, x, y = [], _GAP, _GAP
    for name in key:
        length = _SWATCH + _GAP + round(font.getlength(name))
        if x > _GAP and x + length > width - _GAP:
            x, y = _GAP, y + _LINE
        places.append((x, y))
        x += length + 3 * _GAP
    heights = [max(panel.height for panel in row if panel) + _GAP for row in rows]
    top = y + 2 * _LINE + _GAP
    draw = ImageDraw.Draw(sheet := Image.new("RGB", (width, top + sum(heights)), _WHITE))
    for (x, y), (name, color) in zip(places, key.items(), strict=True):
        draw.rectangle((x, y, x + _SWATCH, y + _SWATCH), color, _FRAME)
        draw.text((x + _SWATCH + _GAP, y), name, "black", font)
    for column, title in enumerate(titles):
        x, y = _GAP + column * (_SIDE + _GAP), top
        draw.text((x, y - _LINE + 3), title, "black", font)
        for row, height in zip(rows, heights, strict=True):
            if panel := row[column]:
                sheet.paste(panel, (x, y))
                draw.rectangle((x - 1, y - 1, x + panel.width, y + panel.height), None, _FRAME)
            y += height
    return sheet


@functools.cache
def _font() -> ImageFont.FreeTypeFont:
    """Matplotlib's, without importing that. Pillow's own lacks most letters beyond English."""
    path = "matplotlib/mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(str(metadata.distribution("matplotlib").locate_file(path)), 13)
