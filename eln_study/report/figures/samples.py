"""Sheets of sample images: what each arm predicts, and what a filter keeps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from eln_study.config.settings import VOID
from eln_study.data.classes import palette
from eln_study.report.figures.arms import Arms
from eln_study.report.figures.style import LETTER, PAGE, Plot, plain

Pictures = dict[str, Any]
"""A trial's, as `SPLIT/NUMBER/PART`."""
_MOST_COLUMNS = 6


def predictions(arms: Arms) -> Plot | None:
    results, shown = arms.results, arms.few[:_MOST_COLUMNS]
    found = {arm: pictures for arm in shown if (pictures := results.pictures(arm))}
    if not found:
        return None
    titles, columns, groups = [], [], results.by_truth(found)
    for group in groups:
        first = found[group[0]]
        images = _images(first, "val/")
        titles += [arms.names("Image"), arms.names("Truth"), *map(arms.title, group)]
        columns.append([first[f"{name}image"] for name in images])
        columns.append([_painted(first[f"{name}truth"]) for name in images])
        columns += [[_prediction(found[arm], first, name) for name in images] for arm in group]
    key = _color_key(arms, groups[0][0], found.values(), "val/") if len(groups) == 1 else []
    caption = "Evenly spaced validation images, for each arm's first finished replicate."
    if shown != arms.all:
        caption += f" The first {len(shown)} of {len(arms.all)} arms are shown."
    figure = _sheet(titles, list(zip(*columns, strict=False)), key)
    return Plot("predictions", "Sample predictions", caption, figure)


def filtering(arms: Arms) -> Plot | None:
    """As the paper's Figures 5 and 6. Of one arm: the first with ELN, or else with a teacher."""
    results = arms.results
    filtered = [arm for arm in arms.all if results.scores(arm, "teacher_miou")]
    arm = min(filtered, key=lambda arm: results.setting(arm, "filter") != "eln", default=None)
    pictures = results.pictures(arm) if arm else {}
    rows = [_filter_panels(pictures, name) for name in _images(pictures, "unlabeled/")]
    if arm is None or not rows:
        return None
    titles = ("Image", "Truth", "Prediction", "Really right", "Kept", "Pseudo labels")
    key = _color_key(arms, arm, [pictures], "unlabeled/")
    caption = f"Unlabelled images under '{arms.title(arm)}'. In the last column, white is dropped."
    figure = _sheet(list(map(arms.names, titles)), rows, key)
    return Plot("filtering", "What the filter keeps", caption, figure)


def _images(pictures: Pictures, split: str) -> list[str]:
    """As `SPLIT/NUMBER/`."""
    keys = (key for key in sorted(pictures) if key.startswith(split) and key.endswith("/image"))
    return [key.removesuffix("image") for key in keys]


def _prediction(own: Pictures, first: Pictures, name: str) -> Any:
    """`None` if this arm has it for another image than the sheet shows."""
    same = np.array_equal(own.get(f"{name}image", ()), first[f"{name}image"])
    return _painted(own[f"{name}prediction"]) if same else None


def _filter_panels(pictures: Pictures, name: str) -> list[Any]:
    """Without a hidden mask, two panels stay empty."""
    image, predicted, keep = (pictures[name + part] for part in ("image", "prediction", "keep"))
    truth, right = pictures.get(f"{name}truth"), None
    if truth is not None:
        truth, right = (
            _painted(truth),
            _grey(np.where(truth == VOID, 128, 255 * (truth == predicted))),
        )
    filtered = np.where(keep[..., None], _painted(predicted), np.uint8(255))
    return [image, truth, _painted(predicted), right, _grey(255 * keep), filtered]


def _painted(mask: Any) -> Any:
    """Class ids in VOC's colours, with void in its cream."""
    return np.where((mask == VOID)[..., None], np.array([224, 224, 192], np.uint8), palette()[mask])


def _grey(levels: Any) -> Any:
    return np.repeat(levels[..., None], 3, axis=-1).astype(np.uint8)


def _color_key(arms: Arms, arm: str, pictures: Iterable[Pictures], split: str) -> list[Patch]:
    """Of the classes in these pictures. There may be hundreds of others."""
    shown = set()
    for one in pictures:
        for key, mask in one.items():
            if key.startswith(split) and key.endswith(("/truth", "/prediction")):
                shown.update(np.unique(mask).tolist())
    names = dict(enumerate(map(arms.names, arms.results.data(arm).class_names)))
    return [
        Patch(facecolor=_painted(np.array(n)) / 255, label=plain(name[:24]))
        for n, name in names.items()
        if n in shown
    ]


def _sheet(titles: Sequence[str], rows: Sequence[Sequence[Any]], key: Sequence[Patch]) -> Figure:
    """A grid of pictures with a title over each column, and a colour key below."""
    side = min(1.5, PAGE / len(titles))
    heads = [plain(title, max(6, int(15 * side))) for title in titles]
    heights = [min(2, row[0].shape[0] / row[0].shape[1]) * side for row in rows]
    above = 0.15 + 0.14 * max(head.count("\n") + 1 for head in heads)
    width, longest = side * len(titles), max((len(str(one.get_label())) for one in key), default=0)
    columns = max(1, int(width / (0.35 + LETTER * longest)))
    below = 0.05 + 0.18 * math.ceil(len(key) / columns)
    # Placed by hand: a layout engine takes longer over this many panels than drawing them does.
    figure = Figure((width, height := sum(heights) + above + below))
    grid = {"left": 0.01, "right": 0.99, "bottom": below / height, "top": 1 - above / height}
    grid |= {"wspace": 0.06, "hspace": 0.06}
    axes = figure.subplots(
        len(rows), len(titles), squeeze=False, height_ratios=heights, gridspec_kw=grid
    )
    for row, panels in zip(axes, rows, strict=True):
        for axis, panel in zip(row, panels, strict=True):
            axis.set_axis_off()
            if panel is not None:
                axis.imshow(panel, interpolation="nearest")
                frame = Rectangle((0, 0), 1, 1, fill=False, ec="0.7", clip_on=False)
                axis.add_artist(frame).set_transform(axis.transAxes)
    for axis, head in zip(axes[0], heads, strict=True):
        axis.set_title(head, fontsize=8, y=1)
    if key:
        style: dict[str, Any] = {"frameon": False, "columnspacing": 1, "handlelength": 1}
        figure.legend(handles=key, loc="lower center", ncols=columns, borderaxespad=0, **style)
    return figure
