"""Why a filter wins or loses: figures from the hidden masks."""

import pandas as pd
import seaborn as sns

from eln_study.report.figures.arms import Arms
from eln_study.report.figures.style import LETTER, Plot, canvas, legend_below, plain
from eln_study.report.tables.details import class_names, percent
from eln_study.scores import COVERAGES


def kept_by_class(arms: Arms) -> Plot | None:
    results, shown = arms.results, arms.having("labels/accuracy")
    if not shown:
        return None
    names = class_names(results, shown[0])
    alike = [arm for arm in shown if class_names(results, arm) == names]
    columns = [arms.name(arm, 18) for arm in alike]
    below = LETTER * min(36, max(map(len, columns)))
    figure, axes = canvas(0.6 + below + 0.34 * len(names), rows=2, sharex=True)
    titles = {"class_kept": "Kept (%)", "class_precision": "Right, of those kept (%)"}
    for axis, (score, title) in zip(axes, titles.items(), strict=True):
        shares = [
            [percent(results, arm, f"labels/{score}/{c}") for arm in alike]
            for c in range(len(names))
        ]
        rows = [plain(arms.names(name), 18) for name in names]
        frame = pd.DataFrame(shares, rows, columns, dtype=float)
        style = {"annot": True, "fmt": ".0f", "cbar": False, "cmap": "rocket"}
        sns.heatmap(frame, vmin=0, vmax=100, xticklabels=True, yticklabels=True, ax=axis, **style)
        axis.set_title(title)
        axis.grid(False)
        axis.tick_params(axis="y", rotation=0)
        axis.tick_params(axis="x", rotation=90)
    caption = (
        "Of the pixels that the final teacher gives a class, the share that the filter keeps, and "
        "how many of the kept ones are right. A cell is empty where there are no such pixels."
    )
    caption += " Arms with other classes are only in the table." if alike != shown else ""
    return Plot("kept_by_class", "Which classes each filter keeps", caption + arms.note, figure)


def risk_coverage(arms: Arms) -> Plot | None:
    results = arms.results
    shown = [a for a in arms.having("labels/risk/100") if results.setting(a, "filter") != "none"]
    if not shown:
        return None
    figure, axis = canvas(2.4)
    for arm in shown:
        name = arms.name(arm)
        own, confidence = (
            [percent(results, arm, f"labels/{kind}/{coverage}") for coverage in COVERAGES]
            for kind in ("risk", "confidence_risk")
        )
        axis.plot(COVERAGES, own, color=arms.palette[name], label=name)
        axis.plot(COVERAGES, confidence, color=arms.palette[name], linestyle=":")
    axis.set(xlabel="Pixels kept, the most trusted first (%)", ylabel="Wrong, of those kept (%)")
    legend_below(figure, axis)
    caption = (
        "Solid: pixels ranked by the filter. Dotted: the same teacher's pixels, ranked by plain "
        "confidence. Lower is better, and no cut-off plays a part. Mean over replicates."
    )
    return Plot("risk_coverage", "Risk against coverage", caption + arms.note, figure)
