"""Draws the pictures of docs/results.md from the per-trial CSVs in analysis/trials."""

from __future__ import annotations

import hashlib
import math
from pathlib import Path
from typing import NamedTuple

from analysis.evidence import DATA, PAGE, runs
from eln_study.report import Results, canvas, draw_differences, theme

_COLUMNS = 3


class Panel(NamedTuple):
    study: str
    data: str
    title: str


PICTURES = {
    "filters.png": [
        Panel("filters", "demo", DATA["demo"]),
        Panel("filters", "horses", DATA["horses"]),
        Panel("beside_cutmix", "acdc", "ACDC, beside CutMix"),
    ],
    "settings.png": [
        Panel("aux_decoders", "demo", "K on demo"),
        Panel("aux_decoders", "horses", "K on horses"),
        Panel("alpha", "demo", "alpha on demo"),
        Panel("tau", "demo", "tau on demo"),
        Panel("beta", "demo", "beta on demo"),
        Panel("threshold", "demo", "The cut-off on demo"),
    ],
}


def _found(name: str) -> dict[str, Results]:
    """By title, for the panels whose studies have run."""
    panels = {title: runs(study).get(data) for study, data, title in PICTURES[name]}
    return {title: results for title, results in panels.items() if results}


def digest(name: str) -> str:
    """Of what a picture shows. Its bytes differ between machines, so they cannot tell it is old."""
    shown = [
        (title, arm, baseline, one.pairs, one.verdict, f"{one.difference or 0:.2f}")
        for title, results in _found(name).items()
        for arm, baseline, _, one in results.comparisons.main
    ]
    return hashlib.sha256(repr(shown).encode()).hexdigest()


def draw(name: str, folder: Path) -> None:
    found = _found(name)
    columns, rows = min(len(found), _COLUMNS), math.ceil(len(found) / _COLUMNS)
    most = max(len(results.comparisons.main) for results in found.values())
    with theme():
        figure, axes = canvas(rows * (0.9 + 0.32 * most), rows, columns, 4 * columns, squeeze=False)
        for axis, (title, results) in zip(axes.flat, found.items(), strict=False):
            draw_differences(axis, results, results.comparisons.main, " − {}")
            # The title names the setting, so its values are enough.
            labels = [label.get_text().split(" − ") for label in axis.get_yticklabels()]
            axis.set_yticklabels(" − ".join(a.rpartition("=")[2] for a in pair) for pair in labels)
            axis.set(title=title, xlabel=f"Difference in {results.metric().title}")
        for axis in axes.flat[len(found) :]:
            axis.set_axis_off()
        figure.savefig(folder / name, dpi=100, metadata={"Source": digest(name)})


if __name__ == "__main__":
    for picture in PICTURES:
        draw(picture, PAGE.parent)
