"""Draws the pictures of docs/results.md from the per-trial CSVs in analysis/trials."""

from __future__ import annotations

import hashlib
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


def _by_title(name: str) -> dict[str, Results]:
    return {title: runs(study)[data] for study, data, title in PICTURES[name]}


def _value(results: Results, arm: str) -> str:
    """The panel's title names the setting, so its value is enough."""
    return results.label(arm).rpartition("=")[2]


def digest(name: str) -> str:
    """Of what a picture shows. Its bytes differ between machines, so they cannot tell it is old."""
    shown = [
        (title, arm, baseline, one.pairs, one.verdict, f"{one.difference or 0:.2f}")
        for title, results in _by_title(name).items()
        for arm, baseline, _, one in results.comparisons.main
    ]
    return hashlib.sha256(repr(shown).encode()).hexdigest()


def draw(name: str, folder: Path) -> None:
    panels = _by_title(name)
    rows = len(panels) // _COLUMNS
    most = max(len(results.comparisons.main) for results in panels.values())
    with theme():
        figure, axes = canvas(rows * (0.9 + 0.32 * most), rows, _COLUMNS, 4 * _COLUMNS)
        for axis, (title, results) in zip(axes.flat, panels.items(), strict=True):
            shown = results.comparisons.main
            names = [
                f"{_value(results, one.arm)} − {_value(results, one.baseline)}" for one in shown
            ]
            draw_differences(axis, results, shown, names)
            axis.set(title=title, xlabel=f"Difference in {results.metric().title}")
        figure.savefig(folder / name, dpi=100, metadata={"Source": digest(name)})


if __name__ == "__main__":
    for picture in PICTURES:
        draw(picture, PAGE.parent)
