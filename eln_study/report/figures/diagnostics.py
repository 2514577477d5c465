"""Why a filter wins or loses: figures from the hidden masks."""

from __future__ import annotations

import pandas as pd
import seaborn as sns

from eln_study.report.figures.arms import MOST_ARMS, arm_name, arm_palette, curve_points, first_arms
from eln_study.report.figures.style import COLUMN, PAGE, Plot, canvas, legend_below, plain
from eln_study.report.results import Results
from eln_study.report.tables.details import class_names, diagnosed, percent
from eln_study.scores import COVERAGES


def kept_by_class(results: Results) -> Plot | None:
    arms, cut = first_arms(diagnosed(results), MOST_ARMS)
    if not arms:
        return None
    names = class_names(results, arms[0])
    alike = [arm for arm in arms if class_names(results, arm) == names]
    if alike != arms:
        cut += " Arms with other classes are only in the table."
    figure, axes = canvas(1.3 + 0.17 * len(names), 1, 2, PAGE, sharey=True)
    titles = {"class_kept": "Kept (%)", "class_precision": "Right, of those kept (%)"}
    for axis, (score, title) in zip(axes, titles.items(), strict=True):
        shares = [
            [percent(results, arm, f"labels/{score}/{c}") for arm in alike]
            for c in range(len(names))
        ]
        columns = [arm_name(results, arm) for arm in alike]
        frame = pd.DataFrame(shares, [plain(name) for name in names], columns, dtype=float)
        style = {"annot": True, "fmt": ".0f", "cbar": False, "cmap": "rocket"}
        sns.heatmap(frame, vmin=0, vmax=100, xticklabels=True, yticklabels=True, ax=axis, **style)
        axis.set_title(title)
        axis.grid(False)
        axis.tick_params(axis="y", rotation=0)
    caption = (
        "Of the pixels that the final teacher gives a class, the share that the filter keeps, and "
        "how many of the kept ones are right. A cell is empty where there are no such pixels."
    )
    return Plot("kept_by_class", "Which classes each filter keeps", caption + cut, figure)


def label_accuracy(results: Results) -> Plot | None:
    arms, cut = first_arms(results.compared, MOST_ARMS)
    titles = {"accuracy": "All pseudo labels", "kept_accuracy": "Those kept"}
    curves = [curve_points(results, arms, f"pseudo/{name}") for name in titles]
    if curves[0].empty:
        return None
    figure, axes = canvas(2.1, 1, 2, PAGE, sharey=True)
    for axis, points, title in zip(axes, curves, titles.values(), strict=True):
        if not points.empty:
            style = {"errorbar": None, "palette": arm_palette(results), "legend": axis is axes[0]}
            points = points.assign(value=100 * points["value"])
            sns.lineplot(points, x="step", y="value", hue="arm", ax=axis, **style)
        axis.set(title=title, xlabel="Step", ylabel="Right (%)")
    legend_below(figure, axes[0])
    caption = (
        "Through stage 2; mean over replicates. Each point is one training batch, the same in "
        "every arm, so the lines rise and fall together."
    )
    return Plot("label_accuracy", "How many pseudo labels are right", caption + cut, figure)


def risk_coverage(results: Results) -> Plot | None:
    ranked = [arm for arm in diagnosed(results) if results.shared_scores(arm, "labels/risk/100")]
    arms, cut = first_arms([a for a in ranked if results.setting(a, "filter") != "none"], MOST_ARMS)
    if not arms:
        return None
    figure, axis = canvas(2.4, width=COLUMN)
    for arm in arms:
        color = arm_palette(results)[name := arm_name(results, arm)]
        own, confidence = (
            [percent(results, arm, f"labels/{kind}/{coverage}") for coverage in COVERAGES]
            for kind in ("risk", "confidence_risk")
        )
        axis.plot(COVERAGES, own, color=color, label=name)
        axis.plot(COVERAGES, confidence, color=color, linestyle=":")
    axis.set(xlabel="Pixels kept, the most trusted first (%)", ylabel="Wrong, of those kept (%)")
    legend_below(figure, axis)
    caption = (
        "Solid: pixels ranked by the filter. Dotted: the same teacher's pixels, ranked by plain "
        "confidence. Lower is better, and no cut-off plays a part. Mean over replicates."
    )
    return Plot("risk_coverage", "Risk against coverage", caption + cut, figure)


FIGURES = (kept_by_class, label_accuracy, risk_coverage)
