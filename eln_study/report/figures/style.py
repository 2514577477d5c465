"""The look that all figures share."""

import io
import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import seaborn as sns
from matplotlib.figure import Figure

COLUMN, PAGE, LETTER = 3.25, 6.875, 0.062
"""In inches: a column and both columns of a paper such as CVPR's, and a letter of 8 pt."""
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

    def render(self, kind: str, dpi: float | None = None, creator: str = "eln-study") -> bytes:
        content = io.BytesIO()
        dpi = dpi or min(240, 1300 / self.figure.get_figwidth())
        with theme():
            self.figure.savefig(content, format=kind, dpi=dpi, metadata={"Creator": creator})
        self.figure.set_layout_engine("none")  # it is laid out now, and need not be again
        return content.getvalue()


@contextmanager
def theme() -> Iterator[None]:
    """Draw inside this. The caller's own Matplotlib settings are left alone."""
    style = sns.axes_style("whitegrid") | sns.plotting_context("paper") | _STYLE
    with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore"):
        yield


def canvas(
    height: float, rows: int = 1, columns: int = 1, width: float = COLUMN, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def colors(count: int) -> list[Any]:
    """Up to twelve, no two are alike."""
    return list(sns.color_palette(_COLORS if count <= len(_COLORS) else "husl", count))


def legend_below(figure: Figure, *axes: Any) -> None:
    """Joins the legends of `axes` under the figure, which grows to make room."""
    entries: dict[str, Any] = {}
    for axis in axes:
        entries |= dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
        if axis.get_legend():
            axis.get_legend().remove()
    labels, handles = list(entries), list(entries.values())
    if not labels:
        return
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(1, min(len(labels), int(figure.get_figwidth() / (0.4 + LETTER * longest))))
    style: dict[str, Any] = {"frameon": False, "columnspacing": 1, "handlelength": 1.5}
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns, **style)
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def plain(text: str, width: int = 36) -> str:
    """Matplotlib reads `$` as mathematics, and hides labels that start with `_`."""
    words = re.sub(r"\S{36}(?=\S{4})", r"\g<0> ", text)  # only what fits no figure is broken
    lines = textwrap.fill(words, width, break_long_words=False, break_on_hyphens=False)
    return (" " * text.startswith("_") + lines).replace("$", r"\$")
