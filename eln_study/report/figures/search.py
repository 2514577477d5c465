"""The figures of a search: importance, slices and history."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import seaborn as sns

from eln_study.report import points
from eln_study.report.figures.style import COLUMN, PAGE, Plot, canvas, legend_below, plain
from eln_study.report.results import Results
from eln_study.report.text.formatting import title
from eln_study.scores import curve_of

_COLORS = {"finished": "#0173b2", "pruned": "0.6", "failed": "#c1121f"}
_MARKERS = {"finished": "o", "pruned": "s", "failed": "X"}
_BY_STATUS = {"hue": "status", "style": "status", "palette": _COLORS, "markers": _MARKERS}


def plots(results: Results) -> Iterator[Plot]:
    """Each tuned arm has its own."""
    for number, arm in enumerate(results.plan.spaces, start=1):
        for plot in filter(None, (draw(results, arm) for draw in (importance, history, slices))):
            name, heading = f"{plot.name}_{number}", f"{plot.title}: {arm}"
            yield Plot(name, heading, plot.caption, plot.figure) if arm else plot


def importance(results: Results, arm: str) -> Plot | None:
    shares = points.importances(results, arm)
    if shares is None:
        return None
    figure, axis = canvas(0.6 + 0.28 * len(shares))
    names = [plain(title(key), 20) for key in shares]
    percent = [100 * share for share in shares.values()]
    sns.barplot(x=percent, y=names, color=_COLORS["finished"], orient="h", ax=axis)
    axis.set(xlabel="Importance (%)", xlim=(0, 100))
    scores, step = points.comparable_scores(results, arm)
    caption = (
        f"Each setting's share of what a random forest explains, in {len(scores)} points' "
        f"{_which_scores(step)}. A share under {points.NOISE_SHARE:.0%} may be noise."
    )
    return Plot("importance", "Importance of each setting", caption, figure)


def slices(results: Results, arm: str) -> Plot | None:
    space = results.plan.spaces[arm]
    scores, step = points.comparable_scores(results, arm)
    if not (scores and space):
        return None
    statuses = {point.name: point.status for point in points.points(results, arm)}
    failed = [name for name, status in statuses.items() if status == "failed"]
    low, high = min(scores.values()), max(scores.values())
    scores |= dict.fromkeys(failed, low - 0.1 * (high - low or 1))
    table = pd.DataFrame({"score": scores.values(), "status": [statuses[name] for name in scores]})
    columns = min(4, len(space))
    rows, width = -(-len(space) // columns), COLUMN if columns <= 2 else PAGE
    figure, axes = canvas(0.3 + 1.6 * rows, rows, columns, width, sharey=True, squeeze=False)
    for axis in axes.flat[len(space) :]:
        axis.set_axis_off()
    values = points.values(results, arm, list(scores))
    for axis, (key, spec) in zip(axes.flat, space.items(), strict=False):
        table["value"] = values[key]
        if "values" in spec:
            choices = [points.choice_text(key, value) for value in spec["values"]]
            table["value"] = list(map(choices.index, values[key]))
            axis.set_xticks(range(len(choices)), [plain(text, 12) for text in choices])
            axis.set_xlim(-0.5, len(choices) - 0.5)
        elif spec["log"]:
            ticks = np.geomspace(spec["min"], spec["max"], 3)
            axis.set_xscale("log")
            axis.set_xlim(ticks[0] / 1.15, ticks[-1] * 1.15)
            axis.minorticks_off()
            axis.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        first = axis is axes.flat[0]
        sns.scatterplot(table, x="value", y="score", legend=first, ax=axis, **_BY_STATUS)
        axis.set(xlabel=plain(title(key), 20), ylabel=_axis_title(results, step))
    legend_below(figure, axes.flat[0])
    caption = f"The points' {_which_scores(step)}."
    if failed:
        caption += " Failed points have none, and stand at the bottom."
    return Plot("slices", "Score against each setting", caption, figure)


def history(results: Results, arm: str) -> Plot | None:
    rows = []
    for point in points.points(results, arm):
        score = point.score
        if point.status == "pruned" and curve_of(results.plan.metric) == results.plan.metric:
            score = next(reversed(points.semi_curve(results, point.name).values()), None)
        if score is not None and point.status in _COLORS:
            rows.append((point.number, score, point.status))
    if not rows:
        return None
    table = pd.DataFrame(sorted(rows), columns=["point", "score", "status"])
    figure, axis = canvas(2.1)
    sns.scatterplot(table, x="point", y="score", ax=axis, **_BY_STATUS)
    finished = table[table["status"] == "finished"]
    best = finished["score"].cummin() if results.plan.minimizes() else finished["score"].cummax()
    axis.step(finished["point"], best, where="post", label="best so far")
    legend_below(figure, axis)
    axis.set(ylabel=_axis_title(results, None))
    axis.locator_params(axis="x", integer=True)
    pruned = "pruned" in set(table["status"])
    caption = "A pruned point stands at its last score." if pruned else "In the order of drawing."
    return Plot("history", "History of the search", caption, figure)


def _which_scores(step: int | None) -> str:
    if step is None:
        return "final scores"
    return f"scores at step {step} of semi, which the pruned ones reached too"


def _axis_title(results: Results, step: int | None) -> str:
    return plain(results.metric(None if step is None else curve_of(results.plan.metric)).title)
