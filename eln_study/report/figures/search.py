"""The figures of a search: history, importance and slices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd
import seaborn as sns

from eln_study.report.figures.style import COLUMN, Plot, canvas, legend_below, plain
from eln_study.report.points import points as search_points
from eln_study.report.results import Results
from eln_study.report.text.formatting import title, value_text

_FEWEST_FOR_IMPORTANCE = 4
_LAST_SCORES = 200
_SCORE = "score"


def _space(results: Results, arm: str) -> dict[str, dict[str, Any]]:
    return results.plan.spaces.get(arm, {})


def _finished(results: Results, arm: str) -> pd.DataFrame:
    """The finished points, with listed values as text."""
    rows = [
        {_SCORE: point.score}
        | {
            key: value_text(results.setting(point.name, key))
            if "values" in spec
            else results.setting(point.name, key)
            for key, spec in _space(results, arm).items()
        }
        for point in search_points(results, arm)
        if point.score is not None
    ]
    return pd.DataFrame(rows)


def history(results: Results, arm: str = "") -> Plot | None:
    rows: list[tuple[int, float, str]] = []
    for point in search_points(results, arm):
        score = point.score
        if point.status == "pruned" and len(rows) < _LAST_SCORES:
            trial = next(t for t in results.by_arm[point.name] if t.status == "pruned")
            curve = results.curve(trial, f"val/{results.plan.metric}")
            score = next(reversed(curve.values()), None)
        if score is not None:
            rows.append((point.number, score, point.status))
    if not rows:
        return None
    points = pd.DataFrame(sorted(rows), columns=["point", _SCORE, "status"])
    figure, axis = canvas(2.1, width=COLUMN)
    palette = {"finished": "#0173b2", "pruned": "0.6"}
    sns.scatterplot(
        points, x="point", y=_SCORE, hue="status", style="status", palette=palette, ax=axis
    )
    finished = points[points["status"] == "finished"]
    axis.step(finished["point"], finished[_SCORE].cummax(), where="post", label="best so far")
    legend_below(figure, axis)
    axis.set(ylabel=plain(results.metric().title))
    axis.locator_params(axis="x", integer=True)
    return Plot(
        "history", "History of the search", "A pruned point stands at its last score.", figure
    )


def importance(results: Results, arm: str = "") -> Plot | None:
    points, space = _finished(results, arm), _space(results, arm)
    if len(points) < _FEWEST_FOR_IMPORTANCE or points[_SCORE].nunique() < 2:
        return None
    import optuna
    from optuna import distributions as d

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    shapes: dict[str, d.BaseDistribution] = {
        key: d.CategoricalDistribution(list(map(value_text, spec["values"])))
        if "values" in spec
        else d.FloatDistribution(spec["min"], spec["max"], log=spec["log"])
        for key, spec in space.items()
    }
    study = optuna.create_study(direction="maximize")
    for point in points.to_dict("records"):
        params = {key: point[key] for key in space}
        study.add_trial(
            optuna.trial.create_trial(params=params, distributions=shapes, value=point[_SCORE])
        )
    evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
    shares = optuna.importance.get_param_importances(study, evaluator=evaluator)
    figure, axis = canvas(0.6 + 0.28 * len(shares), width=COLUMN)
    names = [plain(title(key), 20) for key in shares]
    sns.barplot(x=list(shares.values()), y=names, color="#0173b2", orient="h", ax=axis)
    axis.set(xlabel="Importance")
    caption = (
        f"PED-ANOVA for the top quarter of {len(points)} finished points. With few, it is a hint."
    )
    return Plot("importance", "Importance of each setting", caption, figure)


def slices(results: Results, arm: str = "") -> Plot | None:
    points, space = _finished(results, arm), _space(results, arm)
    if points.empty:
        return None
    columns = min(2, len(space))
    rows = -(-len(space) // columns)
    figure, axes = canvas(0.3 + 1.5 * rows, rows, columns, COLUMN, sharey=True, squeeze=False)
    for axis in axes.flat[len(space) :]:
        axis.set_axis_off()
    for axis, (key, spec) in zip(axes.flat, space.items(), strict=False):
        if "values" in spec:
            order = [plain(value_text(value)) for value in spec["values"]]
            sns.stripplot(
                x=points[key].map(plain), y=points[_SCORE], order=order, jitter=False, ax=axis
            )
        else:
            sns.scatterplot(points, x=key, y=_SCORE, ax=axis)
            if spec["log"]:
                ticks = [spec["min"], (spec["min"] * spec["max"]) ** 0.5, spec["max"]]
                axis.set_xscale("log")
                axis.minorticks_off()
                axis.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        axis.set(xlabel=plain(title(key), 40 // columns), ylabel=plain(results.metric().title))
    return Plot("slices", "Score against each setting", "Finished points only.", figure)


def plots(results: Results) -> Iterator[Plot]:
    """Each tuned arm has its own."""
    for number, arm in enumerate(results.plan.spaces, start=1):
        for plot in filter(None, (draw(results, arm) for draw in (history, importance, slices))):
            name, heading = f"{plot.name}_{number}", f"{plot.title}: {arm}"
            yield Plot(name, heading, plot.caption, plot.figure) if arm else plot
