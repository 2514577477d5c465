"""The look that all figures share."""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from eln_study.config.settings import VOID
from eln_study.data.classes import palette

COLUMN, PAGE, WIDTH = 3.25, 6.875, 8.0
"""In inches: a column and both columns of a paper such as CVPR's, and a canvas by default."""
MARKERS = "osD^vPX<>ph*"
_COLORS = (
    *("#0173b2", "#f09000", "#029e73", "#c1121f", "#8e44ad", "#222222"),
    *("#6cc5f0", "#7f4f24", "#ff8fc7", "#999999", "#b5cc18", "#1a1a8c"),
)
_TYPE = ("font.size", "axes.labelsize", "axes.titlesize", "xtick.labelsize", "ytick.labelsize")
_STYLE = {
    **dict.fromkeys((*_TYPE, "legend.fontsize", "legend.title_fontsize"), 8),
    "pdf.fonttype": 42,
    "lines.markersize": 4,
    "grid.color": "0.9",
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}


@dataclass
class Plot:
    name: str
    """The stem of its file."""
    title: str
    caption: str
    figure: Figure

    def render(self, kind: str) -> bytes:
        content = io.BytesIO()
        self.figure.savefig(content, format=kind, dpi=min(240, 1300 / self.figure.get_figwidth()))
        self.figure.set_layout_engine("none")  # it is laid out now, and need not be again
        return content.getvalue()


@contextmanager
def theme() -> Iterator[None]:
    """Draw and render inside this. The caller's own Matplotlib settings are left alone."""
    style = sns.axes_style("whitegrid") | sns.plotting_context("paper") | _STYLE
    with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore"):
        yield


def canvas(
    height: float, rows: int = 1, columns: int = 1, width: float = WIDTH, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def colors(count: int) -> list[Any]:
    """Up to twelve, no two are alike."""
    return list(sns.color_palette(_COLORS if count <= len(_COLORS) else "husl", count))


def legend_below(figure: Figure, axis: Any) -> None:
    """Moves the legend of `axis` under the figure, which grows to make room for it."""
    handles, labels = axis.get_legend_handles_labels()
    if axis.get_legend():
        axis.get_legend().remove()
    if not labels:
        return
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(1, min(len(labels), int(figure.get_figwidth() / (0.4 + 0.062 * longest))))
    style: dict[str, Any] = {"frameon": False, "columnspacing": 1, "handlelength": 1.5}
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns, **style)
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def plain(text: str, width: int = 36) -> str:
    """Matplotlib reads `$` as mathematics, and hides labels that start with `_`."""
    return (" " * text.startswith("_") + textwrap.fill(text, width)).replace("$", r"\$")


def painted(mask: Any) -> Any:
    """Class ids in VOC's colours, with void in its cream."""
    return np.where((mask == VOID)[..., None], np.array([224, 224, 192], np.uint8), palette()[mask])


def filter_panels(pictures: dict[str, Any], number: int) -> list[Any] | None:
    """One row of the paper's Figures 5 and 6. Without a hidden mask, two panels stay empty."""
    parts = ("image", "truth", "prediction", "keep")
    image, truth, predicted, keep = (pictures.get(f"unlabeled/{number}/{part}") for part in parts)
    if image is None or predicted is None or keep is None:
        return None

    def grey(levels: Any) -> Any:
        return np.repeat(levels[..., None], 3, axis=-1).astype(np.uint8)

    right = (
        None if truth is None else grey(np.where(truth == VOID, 128, 255 * (truth == predicted)))
    )
    filtered = np.where(keep[..., None], painted(predicted), np.uint8(255))
    shown = None if truth is None else painted(truth)
    return [image, shown, painted(predicted), right, grey(255 * keep), filtered]


FILTER_TITLES = ("Image", "Truth", "Prediction", "Really right", "Kept", "Pseudo labels")


def color_key(pictures: Iterable[dict[str, Any]], split: str, names: Sequence[str]) -> list[Patch]:
    """Of the classes in these trials' pictures of a split. There may be hundreds of others."""
    shown = {
        value
        for one in pictures
        for key, mask in one.items()
        if key.startswith(split) and key.endswith(("/truth", "/prediction"))
        for value in np.unique(mask).tolist()
    }
    return [
        Patch(facecolor=palette()[n] / 255, label=plain(name[:24]))
        for n, name in enumerate(names)
        if n in shown
    ]


def sheet(
    titles: Sequence[str], rows: Sequence[Sequence[Any]], key: Sequence[Patch] = ()
) -> Figure:
    """A grid of pictures with a title over each column, and a colour key below."""
    side = min(1.5, PAGE / len(titles))
    heads = [plain(title, max(6, int(15 * side))) for title in titles]
    heights = [min(2, row[0].shape[0] / row[0].shape[1]) * side for row in rows]
    above = 0.15 + 0.14 * max(head.count("\n") + 1 for head in heads)
    width, longest = side * len(titles), max((len(str(one.get_label())) for one in key), default=0)
    columns = max(1, int(width / (0.35 + 0.062 * longest)))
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
