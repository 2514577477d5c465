"""Draws the pictures of docs/results.md from the per-trial CSVs in analysis/trials."""

from __future__ import annotations

import hashlib
from pathlib import Path

from analysis.evidence import PAGE, read
from eln_study.report import canvas, draw_differences, theme

PICTURES = {"filters.png": ("suim", "filters")}


def digest(name: str) -> str:
    """Of what a picture shows. Its bytes differ between machines, so they cannot tell it is old."""
    shown = [
        (arm, baseline, one.pairs, one.verdict, f"{one.difference or 0:.2f}")
        for arm, baseline, _, one in read(*PICTURES[name]).comparisons.main
    ]
    return hashlib.sha256(repr(shown).encode()).hexdigest()


def draw(name: str, folder: Path) -> None:
    results = read(*PICTURES[name])
    shown = results.comparisons.main
    with theme():
        figure, axis = canvas(0.6 + 0.28 * len(shown), width=6)
        names = [f"{results.label(one.arm)} − {one.baseline}" for one in shown]
        draw_differences(axis, results, shown, names)
        axis.set_xlabel(f"Difference in {results.metric().title}")
        figure.savefig(folder / name, dpi=120, metadata={"Source": digest(name)})


if __name__ == "__main__":
    for picture in PICTURES:
        draw(picture, PAGE.parent)
