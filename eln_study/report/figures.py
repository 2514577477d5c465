"""The figures of any study. Each function returns `None` where it has nothing to show."""

from __future__ import annotations

import itertools
from typing import Any

import pandas as pd
import seaborn as sns

from eln_study.report.comparisons import Judged
from eln_study.report.drawing import (
    FILTER_TITLES,
    Plot,
    canvas,
    colors,
    filter_panels,
    painted,
    plain,
    sheet,
)
from eln_study.report.results import Results
from eln_study.report.trial_result import TrialResult
from eln_study.report.wording import shared_note, truth_note
from eln_study.statistics import summarize

_MOST_ARMS, _MOST_CURVES, _MOST_ROWS, _MOST_COLUMNS = 12, 10, 30, 6
_VERDICT_COLORS = {
    "better": "#1a7f4b",
    "worse": "#b3261e",
    "same": "#1f5fa8",
    "unresolved": "#555555",
}


def _first(arms: list[str], most: int) -> tuple[list[str], str]:
    note = f" The first {most} of {len(arms)} arms are shown." if len(arms) > most else ""
    return arms[:most], note


def _name(results: Results, arm: str) -> str:
    return plain(results.label(arm))


def _palette(results: Results) -> dict[str, Any]:
    """An arm has one colour in every figure."""
    shades = colors(min(len(results.compared), _MOST_ARMS))
    return {_name(results, arm): shades[n % len(shades)] for n, arm in enumerate(results.compared)}


def _legend(axis: Any) -> None:
    sns.move_legend(axis, "upper left", bbox_to_anchor=(1.01, 1), title=None, frameon=False)


def draw_differences(axis: Any, results: Results, shown: list[Judged], names: list[str]) -> None:
    """A named row for each comparison: its replicates, its mean and its interval."""
    axis.axvline(0, color="black", linewidth=1)
    if margin := results.plan.margin:
        axis.axvspan(-margin, margin, color=_VERDICT_COLORS["same"], alpha=0.1, linewidth=0)
    for row, (arm, baseline, score, one) in enumerate(shown):
        own, other = results.scores(arm, score), results.scores(baseline, score)
        gaps, color = [own[r] - other[r] for r in one.replicates], _VERDICT_COLORS[one.verdict]
        sns.scatterplot(x=gaps, y=[row + 0.22] * len(gaps), color="0.45", alpha=0.7, ax=axis)
        if one.interval:
            axis.hlines(row, *one.interval, color=color, linewidth=2)
        axis.plot(one.difference, row, "D", color=color)
    axis.set_yticks(range(len(shown)), names)
    axis.set_ylim(len(shown) - 0.4, -0.5)


def differences(results: Results) -> Plot | None:
    found = [one for one in results.comparisons.main if one.comparison.pairs]
    shown, margin = found[:_MOST_ROWS], results.plan.margin
    if not shown:
        return None
    figure, axis = canvas(1.0 + 0.42 * len(shown))
    names = [
        f"{_name(results, one.arm)}\nagainst {_name(results, one.baseline)}"
        if results.plan.also_compare
        else _name(results, one.arm)
        for one in shown
    ]
    draw_differences(axis, results, shown, names)
    axis.set_xlabel(f"{plain(results.metric().title)} minus the baseline's, on the same replicate")
    caption = (
        "Dots are replicates; diamonds and bars are means and the intervals that the verdicts rest "
        "on. Green is better, red worse, blue the same and grey unresolved."
    )
    caption += f" The band is the margin, ±{margin:g}." if margin else ""
    if shown != found:
        caption += f" The first {len(shown)} of {len(found)} are shown."
    return Plot("differences", "Paired differences", caption, figure)


def _shared_trials(results: Results, arm: str) -> list[TrialResult]:
    return [t for t in results.by_arm[arm] if results.comparisons.is_shared(t.replicate)]


def _curves(results: Results, arms: list[str], metric: str) -> pd.DataFrame:
    points = [
        (_name(results, arm), step, value)
        for arm in arms
        for trial in _shared_trials(results, arm)[:_MOST_CURVES]
        if trial.status in ("finished", "running")
        for step, value in results.curve(trial, metric).items()
    ]
    return pd.DataFrame(points, columns=["arm", "step", "value"])


def _mark_phases(results: Results, arm: str, axis: Any, phases: tuple[str, ...]) -> None:
    start = 0
    for phase in ("pretrain", "eln", "semi"):
        steps = results.setting(arm, f"steps.{phase}")
        if steps and phase in phases:
            axis.axvline(start, color="0.4", linestyle=":")
            place = (start + steps / 2, 1.01)
            axis.text(*place, phase, transform=axis.get_xaxis_transform(), ha="center", va="bottom")
        start += steps
    axis.set_xlim(right=start)


def learning_curves(results: Results) -> Plot | None:
    arms, cut = _first(results.compared, _MOST_ARMS)
    for score in dict.fromkeys((results.plan.metric, "miou")):  # few scores have a curve
        if not (points := _curves(results, arms, f"val/{score}")).empty:
            break
    else:
        return None
    figure, axis = canvas(3.4)
    style = {
        "errorbar": "sd",
        "marker": "o",
        "err_kws": {"alpha": 0.08},
        "palette": _palette(results),
    }
    sns.lineplot(points, x="step", y="value", hue="arm", ax=axis, **style)
    _mark_phases(results, arms[0], axis, ("pretrain", "eln", "semi"))
    axis.set(ylabel=f"{plain(results.metric(score).title)} on the validation images")
    _legend(axis)
    caption = (
        f"Mean and SD over up to {_MOST_CURVES} replicates. Arms that share stage 1 have the same "
        "curve there. The phases marked are the first arm's."
    )
    return Plot("curves", "Learning curves", caption + cut, figure)


def _class_labels(results: Results, arm: str) -> list[str]:
    names = results.data(arm).class_names[: _MOST_ROWS * 2]
    return [
        plain(name if names.count(name) == 1 else f"{name} ({n})") for n, name in enumerate(names)
    ]


def class_iou(results: Results) -> Plot | None:
    arms, cut = _first(results.compared, _MOST_ARMS)
    points = [
        (_name(results, arm), name, score)
        for arm in arms
        for number, name in enumerate(_class_labels(results, arm))
        for score in results.shared_scores(arm, f"iou/{number}").values()
    ]
    names = list(dict.fromkeys(name for arm in arms for name in _class_labels(results, arm)))
    if not points:
        return None
    figure, axis = canvas(max(0.25 * len(arms), len(names) * (0.12 + 0.075 * len(arms))) + 0.9)
    frame = pd.DataFrame(points, columns=["arm", "class", "IoU"])
    style = {"errorbar": "sd", "err_kws": {"linewidth": 1}, "palette": _palette(results)}
    shown = set(frame["class"])
    order = [name for name in names if name in shown]
    sns.barplot(frame, y="class", x="IoU", hue="arm", order=order, orient="h", ax=axis, **style)
    axis.set(ylabel=None, xlim=(0, 100))
    _legend(axis)
    notes = ("Mean and SD over replicates.", truth_note(results), shared_note(results))
    caption = " ".join(filter(None, notes))
    return Plot("classes", "IoU by class", caption + cut, figure)


def gate_rates(results: Results) -> Plot | None:
    arms = [arm for arm in results.compared if results.scores(arm, "mean/aux1/gate")]
    arms, cut = _first(arms, _MOST_ARMS)
    curves = [
        _curves(results, [arm], f"aux{k}/gate").assign(decoder=f"decoder {k}")
        for arm in arms
        for k in range(1, len(results.alphas(arm)) + 1)
    ]
    if not curves or (points := pd.concat(curves, ignore_index=True)).empty:
        return None
    figure, axis = canvas(3.4)
    style = {"errorbar": None, "palette": _palette(results)}
    sns.lineplot(points, x="step", y="value", hue="arm", style="decoder", ax=axis, **style)
    _mark_phases(results, arms[0], axis, ("eln", "semi"))
    axis.set(ylabel="Share of images with the gate open", ylim=(-0.02, 1.02))
    _legend(axis)
    caption = "A decoder learns from an image only while its gate is open. Mean over replicates."
    return Plot("gates", "Gate rates", caption + cut, figure)


def precision_recall(results: Results) -> Plot | None:
    arms = [arm for arm in results.compared if results.scores(arm, "filter/precision")]
    arms, cut = _first(arms, _MOST_ARMS)
    if not arms:
        return None
    figure, axes = canvas(3.2, columns=2)
    for axis, prefix, title in zip(axes, ("", "error_"), ("right", "wrong"), strict=True):
        points = pd.DataFrame(
            {"arm": _name(results, arm)}
            | {name: t.scores.get(f"filter/{prefix}{name}") for name in ("precision", "recall")}
            for arm in arms
            for t in _shared_trials(results, arm)
            if t.scores
        ).astype({"precision": float, "recall": float})
        style = {"hue": "arm", "style": "arm", "s": 40, "palette": _palette(results)}
        sns.scatterplot(points, x="recall", y="precision", legend=not prefix, ax=axis, **style)
        axis.locator_params(nbins=5)
        axis.set_title(f"Positive: the pixel is {title}")
    if legend := axes[0].get_legend():
        labels = [text.get_text() for text in legend.get_texts()]
        axes[1].legend(
            legend.legend_handles, labels, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False
        )
        legend.remove()
    caption = "One dot a trial, for its final teacher on the unlabelled images."
    return Plot("precision_recall", "Precision and recall of the filters", caption + cut, figure)


def heat_map(results: Results) -> Plot | None:
    """For a grid that varies exactly two things. `arms` counts as one of them."""
    cells = pd.DataFrame(
        {"arm": plain(arm.group)} | {key: plain(value) for key, value in arm.point.items()}
        for arm in results.plan.arms
    )
    ways = [column for column in cells if cells[column].nunique() > 1]
    means = [summarize(results.shared_scores(a, results.plan.metric)).mean for a in results.arms]
    if results.plan.search or len(ways) != 2 or means.count(None) == len(means):
        return None
    cells = cells[ways].assign(mean=pd.Series(means, dtype=float)).dropna(subset=ways)
    grid = cells.pivot_table("mean", index=ways[0], columns=ways[1], sort=False)
    if grid.empty:
        return None
    figure, axis = canvas(min(8, 1.2 + 0.45 * len(grid)))
    metric = results.metric()
    style = {"fmt": f".{metric.digits - 1}f", "cbar_kws": {"label": plain(metric.title)}}
    sns.heatmap(grid, annot=grid.size <= 150, cmap="viridis", ax=axis, **style)
    axis.tick_params(axis="y", rotation=0)
    axis.grid(False)
    caption = f"Mean {metric.title}. The table gives each cell's spread and n."
    return Plot("grid", "The grid", f"{caption} {truth_note(results)}".strip(), figure)


def predictions(results: Results) -> Plot | None:
    arms, cut = _first([arm for arm in results.compared if results.scores(arm)], _MOST_COLUMNS)
    found = {arm: pictures for arm in arms if (pictures := results.pictures(arm))}
    if not found:
        return None
    titles, blocks = [], []
    for group in results.by_truth(found):
        titles += ["Image", "Truth", *map(results.label, group)]
        blocks.append(_prediction_rows([found[arm] for arm in group]))
    rows = [list(itertools.chain(*parts)) for parts in zip(*blocks, strict=False)]
    caption = "Evenly spaced validation images, for each arm's first finished replicate."
    return Plot("predictions", "Sample predictions", caption + cut, sheet(titles, rows))


def _prediction_rows(pictures: list[dict[str, Any]]) -> list[list[Any]]:
    """Image, truth and each arm's prediction, for arms with the same ground truth."""
    first, rows = pictures[0], []
    for key in sorted(key for key in first if key.startswith("val/") and key.endswith("image")):
        name, image = key.removesuffix("image"), first[key]
        same = [one if _same(one.get(key), image) else None for one in pictures]
        masks = [one and painted(one[f"{name}prediction"]) for one in same]
        rows.append([image, painted(first[f"{name}truth"]), *masks])
    return rows


def _same(one: Any, other: Any) -> bool:
    return one is not None and one.shape == other.shape and bool((one == other).all())


def filtering(results: Results) -> Plot | None:
    filtered = [arm for arm in results.compared if results.scores(arm, "teacher_miou")]
    arm = min(filtered, key=lambda arm: results.setting(arm, "filter") != "eln", default=None)
    pictures = results.pictures(arm) if arm else {}
    rows = list(filter(None, (filter_panels(pictures, number) for number in range(4))))
    if arm is None or not rows:
        return None
    caption = (
        f"Unlabelled images under '{results.label(arm)}'. In the last column, white is dropped."
    )
    return Plot("filtering", "What the filter keeps", caption, sheet(FILTER_TITLES, rows))


FIGURES = (
    differences,
    heat_map,
    learning_curves,
    class_iou,
    gate_rates,
    precision_recall,
    predictions,
    filtering,
)
