"""The figures of final scores: paired differences, and what each class does to them."""

from typing import Any

import pandas as pd
import seaborn as sns

from eln_study.report.comparisons import ClassPart
from eln_study.report.figures.arms import Arms
from eln_study.report.figures.style import Plot, canvas, legend_below, plain
from eln_study.report.results import Results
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


def by_class(arms: Arms) -> Plot | None:
    results, points = arms.results, list[tuple[str, str, str, float | None]]()
    for arm in arms.few:
        names = results.data(arm).class_names
        shown = [
            name if names.count(name) == 1 else f"{name} ({n})" for n, name in enumerate(names)
        ]
        labels = [plain(arms.names(name), 18) for name in shown[:_MOST_CLASSES]]
        for n, label in enumerate(labels):
            scores = results.shared_scores(arm, f"iou/{n}").values()
            points += [("IoU", arms.name(arm), label, score) for score in scores]
        for n, part in _parts(results, arm).items():
            if n < len(labels):
                points.append(("Difference in IoU", arms.name(arm), labels[n], part.difference))
                share = part.variance_share and 100 * part.variance_share
                points.append(("Share of noise (%)", arms.name(arm), labels[n], share))
    if not points:
        return None
    frame = pd.DataFrame(points, columns=["panel", "arm", "class", "value"]).dropna()
    order, panels = list(frame["class"].unique()), list(frame["panel"].unique())
    height = 0.7 + len(order) * (0.14 + 0.05 * len(arms.few))
    figure, (axes,) = canvas(height, 1, len(panels), sharey=True, squeeze=False)
    style: dict[str, Any] = {"errorbar": "sd", "err_kws": {"linewidth": 0.7}, "linewidth": 0}
    style |= {"palette": arms.palette, "hue_order": list(arms.palette), "saturation": 1}
    for panel, axis in zip(panels, axes, strict=True):
        own = frame[frame["panel"] == panel]
        sns.barplot(own, y="class", x="value", hue="arm", order=order, orient="h", ax=axis, **style)
        axis.set(xlabel=plain(panel, 10), ylabel=None)
        axis.locator_params(axis="x", nbins=2)
    axes[0].set_xlim(0, 100)
    legend_below(figure, *axes)
    notes = ["IoU: mean and SD over replicates.", truth_note(results), shared_note(results)]
    if panels[1:]:
        notes.append(
            "Differences are against each arm's baseline. A class's share of the noise is its "
            "covariance with the difference in mIoU. The shares sum to 100%."
        )
    return Plot("classes", "By class", " ".join(filter(None, notes)) + arms.note, figure)


def _parts(results: Results, arm: str) -> dict[int, ClassPart]:
    """Of its comparison with its own baseline."""
    for one in results.comparisons.main:
        if (one.arm, one.baseline) == (arm, results.arms[arm].versus):
            return results.comparisons.by_class(one._replace(metric="miou"))
    return {}
