"""The figures of final scores: paired differences, and IoU by class."""

from typing import Any

import pandas as pd
import seaborn as sns

from eln_study.report.figures.arms import Arms
from eln_study.report.figures.style import Plot, canvas, legend_below, plain
from eln_study.report.text.formatting import shared_note, truth_note

_MOST_ROWS, _MOST_CLASSES = 30, 60
_COLORS = {"better": "#1a7f4b", "worse": "#b3261e", "same": "#1f5fa8", "unresolved": "#555555"}


def differences(arms: Arms) -> Plot | None:
    results, margin = arms.results, arms.results.plan.margin
    order = {arm: n for n, arm in enumerate(arms.all)}
    found = [
        one for one in results.comparisons.headline if one.comparison.pairs and one.arm in order
    ]
    shown = sorted(found[:_MOST_ROWS], key=lambda one: order[one.arm])
    if not shown:
        return None
    names = []
    for arm, baseline, _, _ in shown:
        against = "" if baseline == results.arms[arm].versus else f"\nvs {arms.name(baseline, 18)}"
        names.append(arms.name(arm, 20) + against)
    lines = max(name.count("\n") + 1 for name in names)
    figure, axis = canvas(0.6 + (0.18 + 0.08 * lines) * len(shown))
    axis.axvline(0, color="black", linewidth=1)
    if margin:
        axis.axvspan(-margin, margin, color=_COLORS["same"], alpha=0.1, linewidth=0)
    for row, (arm, baseline, score, one) in enumerate(shown):
        own, other = results.scores(arm, score), results.scores(baseline, score)
        gaps, color = [own[r] - other[r] for r in one.replicates], _COLORS[one.verdict]
        sns.scatterplot(x=gaps, y=[row + 0.22] * len(gaps), color="0.45", alpha=0.7, ax=axis)
        if one.interval:
            axis.hlines(row, *one.interval, color=color, linewidth=2)
        axis.plot(one.difference, row, "D", color=color)
    axis.set_yticks(range(len(shown)), names)
    axis.set_ylim(len(shown) - 0.4, -0.5)
    metric = results.metric(shown[0].metric)
    axis.set_xlabel(plain(f"Difference in {arms.names(metric.title)}", 26))
    axis.locator_params(axis="x", nbins=5)
    caption = (
        "Each arm minus its baseline. Dots are replicates; diamonds and bars are means and the "
        "intervals that the verdicts rest on. Green is better, red worse, blue the same and "
        "grey unresolved."
    )
    caption += f" The band is the margin, ±{margin:g}." if margin else ""
    if len(shown) < len(found):
        caption += f" The first {len(shown)} of {len(found)} are shown."
    return Plot("differences", "Paired differences", caption, figure)


def class_iou(arms: Arms) -> Plot | None:
    results, points = arms.results, []
    for arm in arms.few:
        names = results.data(arm).class_names[:_MOST_CLASSES]
        for n, name in enumerate(names):
            label = plain(arms.names(name if names.count(name) == 1 else f"{name} ({n})"), 18)
            scores = results.shared_scores(arm, f"iou/{n}").values()
            points += [(arms.name(arm), label, score) for score in scores]
    if not points:
        return None
    frame = pd.DataFrame(points, columns=["arm", "class", "IoU"])
    height = 0.6 + frame["class"].nunique() * (0.14 + 0.05 * len(arms.few))
    figure, axis = canvas(height)
    style: dict[str, Any] = {"errorbar": "sd", "err_kws": {"linewidth": 0.7}, "linewidth": 0}
    style |= {"palette": arms.palette, "saturation": 1}
    sns.barplot(frame, y="class", x="IoU", hue="arm", orient="h", ax=axis, **style)
    axis.set(ylabel=None, xlim=(0, 100))
    legend_below(figure, axis)
    notes = ("Mean and SD over replicates.", truth_note(results), shared_note(results))
    return Plot("classes", "IoU by class", " ".join(filter(None, notes)) + arms.note, figure)
