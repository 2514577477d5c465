"""Figures 3 to 6, from the sample images that each trial logs."""

from __future__ import annotations

from eln_study.report import Results, draw_figure

from .cells import arm_with

FIGURES = {
    3: ("predictions on validation images, by share of labels", "predictions", (4, 8, 20)),
    4: ("predictions on validation images, by share of labels", "predictions", (2, 4, 8)),
    5: ("what ELN keeps of unlabelled images, at 1/20", "filtering", (20,)),
    6: ("what ELN keeps of unlabelled images, at 1/8", "filtering", (8,)),
}
"""Each has a caption, the report's figure that draws it, and 1 / each share of labels."""


def draw(results: Results, figure: str, ratios: tuple[int, ...]) -> dict[str, bytes]:
    """As PNG and PDF. Empty if ELN has no pictures at any of these shares."""
    arms = {arm_with(results, {"filter": "eln", "data.labeled": 1 / r}): r for r in ratios}
    names = {arm: f"{arm}=1/{r}" for arm, r in arms.items() if arm and results.pictures(arm)}
    if not names:
        return {}
    plot = draw_figure(results, figure, arms=list(names), names=list(names.values()))
    return {kind: plot.render(kind) for kind in ("png", "pdf")}
