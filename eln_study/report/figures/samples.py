"""Sheets of sample images: what each arm predicts, and what a filter keeps."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from eln_study.config.settings import VOID
from eln_study.data.classes import palette
from eln_study.report.figures.arms import Arms
from eln_study.report.figures.style import LETTER, PAGE, Plot, plain
from eln_study.report.text.formatting import named

Pictures = dict[str, Any]
"""A trial's, as `SPLIT/NUMBER/PART`."""
_MOST_COLUMNS, _TALLEST, _LINE = 7, 8.0, 0.14
"""The last two are in inches."""


def predictions(arms: Arms, source: Callable[[str], Pictures] | None = None) -> Plot | None:
    results = arms.results
    every = {arm: (source or results.pictures)(arm) for arm in arms.few}
    found = {arm: pictures for arm, pictures in every.items() if pictures}
    if not found:
        return None
    titles, columns, groups = [], [], results.by_truth(found)
    for group in groups:
        first = found[group[0]]
        numbers = _images(first, "val/")
        titles += [arms.names("Image"), arms.names("Truth"), *map(arms.title, group)]
        columns.append([first[f"{name}image"] for name in numbers])
        columns.append([_painted(first[f"{name}truth"]) for name in numbers])
        columns += [[_prediction(found[arm], first, name) for name in numbers] for arm in group]
    key = _color_key(arms, groups[0][0], found.values(), "val/") if len(groups) == 1 else []
    images = "Chosen images" if source else "Evenly spaced validation images"
    caption = f"{images}, for each arm's first finished replicate.{arms.note}"
    if lacking := [arm for arm in arms.few if arm not in found]:
        caption += f" There are no pictures of {named(lacking)}."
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
        right = _grey(np.where(truth == VOID, 128, 255 * (truth == predicted)))
        truth = _painted(truth)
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
    names[VOID] = arms.names("not labelled")
    return [
        Patch(facecolor=_painted(np.array(n)) / 255, edgecolor="0.7", label=plain(name[:60], 60))
        for n, name in names.items()
        if n in shown
    ]


def _sheet(titles: Sequence[str], rows: Sequence[Sequence[Any]], key: Sequence[Patch]) -> Figure:
    """A row of panels for each image, and a title over each column. A colour key stands below.

    Where the columns would be too narrow for that, each title starts a row instead.
    """
    letters = int(min(1.5, PAGE / len(titles)) / LETTER) - 1
    turned = len(titles) > _MOST_COLUMNS or max(map(len, " ".join(titles).split())) > letters
    labels = [plain(title, 18 if turned else letters) for title in titles]
    lines = [label.split("\n") for label in labels]
    left = 0.15 + LETTER * max(len(line) for own in lines for line in own) if turned else 0.03
    above = 0.03 if turned else 0.1 + _LINE * max(map(len, lines))
    grid = list(zip(*rows, strict=True)) if turned else rows
    # Panels side by side are equally high, and panels above each other equally wide.
    aspects = [min(2, row[0].shape[0] / row[0].shape[1]) for row in rows]
    widths = [1 / aspect for aspect in aspects] if turned else [1.0] * len(titles)
    heights = [1.0] * len(titles) if turned else aspects
    unit = min(1.5, (PAGE - min(left, PAGE / 2)) / sum(widths), _TALLEST / sum(heights))
    longest = max((len(str(patch.get_label())) for patch in key), default=0)
    width = max(left + unit * sum(widths), 0.35 + LETTER * longest)
    columns = max(1, int(width / (0.35 + LETTER * longest)))
    below = 0.05 + 0.18 * math.ceil(len(key) / columns)
    # Placed by hand: a layout engine takes longer over this many panels than drawing them does.
    height = unit * sum(heights) + above + below
    figure = Figure((width, height))
    place = {"left": left / width, "right": 0.995, "bottom": below / height}
    place |= {"top": 1 - above / height, "wspace": 0.05, "hspace": 0.05}
    ratios: dict[str, Any] = {"width_ratios": widths, "height_ratios": heights}
    axes = figure.subplots(len(heights), len(widths), squeeze=False, gridspec_kw=place, **ratios)
    for axis, panel in zip(axes.flat, (panel for row in grid for panel in row), strict=True):
        axis.set(xticks=[], yticks=[], frame_on=panel is not None)
        if panel is not None:
            axis.imshow(panel, interpolation="none")  # a PDF keeps the picture's own pixels
    for axis, label in zip(axes[:, 0] if turned else axes[0], labels, strict=True):
        if turned:
            axis.set_ylabel(label, rotation=0, ha="right", va="center")
        else:
            axis.set_title(label, y=1)
    if key:
        style: dict[str, Any] = {"frameon": False, "columnspacing": 1, "handlelength": 1}
        figure.legend(handles=key, loc="lower center", ncols=columns, borderaxespad=0, **style)
    return figure
