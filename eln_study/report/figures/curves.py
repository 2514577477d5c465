"""The figures of what trials log as they train."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from eln_study.report.figures.arms import MOST_CURVES, Arms
from eln_study.report.figures.style import Plot, canvas, legend_below, plain

_MEANS = f"Means over up to {MOST_CURVES} replicates."
_MOST_MARKERS = 15


def learning_curves(arms: Arms) -> Plot | None:
    results = arms.results
    score, points = results.plan.metric, arms.curves(f"val/{results.plan.metric}")
    if points.empty:  # few scores have a curve
        score, points = "miou", arms.curves("val/miou")
    if points.empty:
        return None
    gaps = _gaps(arms, points)
    parted = gaps.loc[gaps["value"] != 0, "step"].min()  # NaN if they never part
    shared = gaps.loc[gaps["step"] < parted, "step"]
    first = points["step"].min() if shared.empty else shared.max()
    panels = {f"Validation {results.metric(score).title}": points, "Minus the baseline": gaps}
    late = {label: frame[frame["step"] >= first] for label, frame in panels.items()}
    figure = _panels(arms, late)
    assert figure is not None
    caption = f"{_MEANS} The phases marked are the first arm's."
    if not gaps.empty:
        figure.axes[1].axhline(0, color="black", linewidth=0.8, zorder=1)
        caption += " Below, each arm minus its baseline on the same replicate."
    if not shared.empty:
        caption += f" Up to step {first:,}, each arm has its baseline's curve."
    return Plot("curves", "Learning curves", caption + arms.note, figure)


def logged_curve(file_name: str, name: str, arms: Arms) -> Plot | None:
    figure = _panels(arms, {name: arms.curves(name)})
    return Plot(file_name, f"The curve {name}", _MEANS + arms.note, figure) if figure else None


def _panels(arms: Arms, curves: Mapping[str, pd.DataFrame]) -> Figure | None:
    """One above the other, by the label of their axis. Empty ones are left out."""
    curves = {label: points for label, points in curves.items() if not points.empty}
    if not curves:
        return None
    figure, axes = canvas(0.4 + 1.5 * len(curves), len(curves), sharex=True, squeeze=False)
    few = all(points["step"].nunique() <= _MOST_MARKERS for points in curves.values())
    style: dict[str, Any] = {"palette": arms.palette, "markers": few and arms.markers}
    style |= {"dashes": False, "markeredgewidth": 0}
    style |= {"x": "step", "y": "value", "hue": "arm", "style": "arm", "errorbar": None}
    for axis, (label, points) in zip(axes.flat, curves.items(), strict=True):
        sns.lineplot(points, ax=axis, **style)
        axis.set(xlabel="Step", ylabel=plain(arms.names(label), 22))
    axes[-1, 0].locator_params(axis="x", integer=True, nbins=5)
    _mark_phases(arms, axes[0, 0], min(points["step"].min() for points in curves.values()))
    legend_below(figure, *axes.flat)
    return figure


def _mark_phases(arms: Arms, axis: Any, first: float) -> None:
    """Those that reach beyond the step `first`."""
    start = 0
    for phase in ("pretrain", "eln", "semi"):
        end = start + arms.results.setting(arms.few[0], f"steps.{phase}")
        if end > max(start, first):
            if start >= first:
                axis.axvline(start, color="0.4", linestyle=":")
            place = ((max(start, first) + end) / 2, 1.01)
            axis.text(*place, phase, transform=axis.get_xaxis_transform(), ha="center", va="bottom")
        start = end


def _gaps(arms: Arms, points: pd.DataFrame) -> pd.DataFrame:
    """Each arm's curve minus its baseline's, on the same replicate. Both must be shown."""
    results, pairs = arms.results, []
    for arm in arms.few:
        baseline = results.arms[arm].versus
        if baseline and results.plan.same_truth(arm, baseline):
            pairs.append((arms.name(arm), arms.name(baseline)))
    theirs = points.rename(columns={"arm": "baseline", "value": "theirs"})
    both = points.merge(pd.DataFrame(pairs, columns=["arm", "baseline"], dtype=points["arm"].dtype))
    both = both.merge(theirs)
    return both.assign(value=both["value"] - both["theirs"])
