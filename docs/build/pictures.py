"""Draws the pictures of docs/results.md from the per-trial CSVs in analysis/trials."""

from __future__ import annotations

import hashlib
from pathlib import Path

from docs.build.evidence import PAGE, read
from eln_study.report import draw_figure

PICTURES = {"filters.png": ("suim", "filters")}


def digest(name: str) -> str:
    """Of what a picture shows. Its bytes differ between machines, so they cannot tell it is old."""
    shown = [
        (arm, baseline, one.pairs, one.verdict, f"{one.difference or 0:.2f}")
        for arm, baseline, _, one in read(*PICTURES[name]).comparisons.main
    ]
    return hashlib.sha256(repr(shown).encode()).hexdigest()


def draw(name: str, folder: Path) -> None:
    figure = draw_figure(read(*PICTURES[name]), "differences").figure
    figure.set_figwidth(5)
    figure.savefig(folder / name, dpi=120, metadata={"Source": digest(name)})


if __name__ == "__main__":
    for picture in PICTURES:
        draw(picture, PAGE.parent)
