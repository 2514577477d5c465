"""Figures 3 to 6, from the sample images that each trial logs."""

from __future__ import annotations

from matplotlib.figure import Figure

from eln_study.paper.tables import arm_with
from eln_study.report import FILTER_TITLES, Results, filter_panels, painted, sheet

_ROWS = 3


def by_ratio(results: Results, ratios: tuple[int, ...]) -> Figure | None:
    """Figures 3 and 4: image, truth, and ELN's prediction at each ratio."""
    arms = {r: arm_with(results, {"filter": "eln", "data.labeled": 1 / r}) for r in ratios}
    groups = results.by_truth(filter(None, arms.values()))  # the figure shows one ground truth
    found = {
        ratio: pictures
        for ratio, arm in arms.items()
        if arm and arm in groups[0] and (pictures := results.pictures(arm))
    }
    if not found:
        return None
    first = next(iter(found.values()))
    rows = [
        [first[f"val/{n}/image"], painted(first[f"val/{n}/truth"])]
        + [painted(pictures[f"val/{n}/prediction"]) for pictures in found.values()]
        for n in range(_ROWS)
        if f"val/{n}/image" in first
    ]
    return sheet(["Image", "Truth", *(f"1/{ratio}" for ratio in found)], rows)


def error_masks(results: Results, ratio: int) -> Figure | None:
    """Figures 5 and 6: prediction, true error mask, ELN's mask and the filtered labels."""
    arm = arm_with(results, {"filter": "eln", "data.labeled": 1 / ratio})
    pictures = results.pictures(arm) if arm else {}
    rows = list(filter(None, (filter_panels(pictures, n) for n in range(_ROWS))))
    return sheet(FILTER_TITLES, rows) if rows else None
