"""The figures of any study. Each function returns `None` where it has nothing to show."""

from __future__ import annotations

import itertools
from typing import Any

import pandas as pd
import seaborn as sns

from eln_study.report.comparisons import Judged
from eln_study.report.figures.arms import (
    MOST_ARMS,
    MOST_CURVES,
    arm_markers,
    arm_name,
    arm_palette,
    curve_points,
    first_arms,
    shared_trials,
    short_name,
)
from eln_study.report.figures.style import (
    COLUMN,
    FILTER_TITLES,
    PAGE,
    Plot,
    canvas,
    color_key,
    filter_panels,
    legend_below,
    painted,
    plain,
    sheet,
)
from eln_study.report.results import Results
from eln_study.report.text.formatting import shared_note, truth_note
from eln_study.statistics import summarize

_MOST_ROWS, _MOST_COLUMNS = 30, 6
_VERDICT_COLORS = {
    "better": "#1a7f4b",
    "worse": "#b3261e",
    "same": "#1f5fa8",
    "unresolved": "#555555",
}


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
    names = [
        arm_name(results, one.arm, 20)
        + (
            ""
            if one.baseline == results.arms[one.arm].versus
            else f"\nvs {arm_name(results, one.baseline, 18)}"
        )
        for one in shown
    ]
    lines = max(name.count("\n") + 1 for name in names)
    figure, axis = canvas(0.6 + (0.18 + 0.08 * lines) * len(shown), width=COLUMN)
    draw_differences(axis, results, shown, names)
    axis.set_xlabel(plain(f"Difference in {results.metric().title}", 26))
    axis.locator_params(axis="x", nbins=5)
    caption = (
        "Each arm minus its baseline. Dots are replicates; diamonds and bars are means and the "
        "intervals that the verdicts rest on. Green is better, red worse, blue the same and "
        "grey unresolved."
    )
    caption += f" The band is the margin, ±{margin:g}." if margin else ""
    if shown != found:
        caption += f" The first {len(shown)} of {len(found)} are shown."
    return Plot("differences", "Paired differences", caption, figure)


def _mark_phases(results: Results, arm: str, axis: Any, first: float) -> None:
    """Those that reach beyond the step `first`."""
    start = 0
    for phase in ("pretrain", "eln", "semi"):
        end = start + results.setting(arm, f"steps.{phase}")
        if end > max(start, first):
            axis.axvline(max(start, first), color="0.4", linestyle=":")
            place = ((max(start, first) + end) / 2, 1.01)
            axis.text(*place, phase, transform=axis.get_xaxis_transform(), ha="center", va="bottom")
        start = end


def _gaps(results: Results, arms: list[str], points: pd.DataFrame) -> pd.DataFrame:
    """Each arm's curve minus its baseline's, on the same replicate."""
    pairs = [
        (arm_name(results, arm), arm_name(results, baseline))
        for arm in arms
        if (baseline := results.arms[arm].versus) and results.plan.same_truth(arm, baseline)
    ]
    theirs = points.rename(columns={"arm": "baseline", "value": "theirs"})
    both = points.merge(pd.DataFrame(pairs, columns=["arm", "baseline"], dtype=points["arm"].dtype))
    both = both.merge(theirs)
    return both.assign(value=both["value"] - both["theirs"])


def learning_curves(results: Results) -> Plot | None:
    arms, cut = first_arms(results.compared, MOST_ARMS)
    for score in dict.fromkeys((results.plan.metric, "miou")):  # few scores have a curve
        if not (points := curve_points(results, arms, f"val/{score}")).empty:
            break
    else:
        return None
    gaps = _gaps(results, arms, points)
    parted = gaps.loc[gaps["value"] != 0, "step"].min()  # NaN if they never part
    shared = gaps.loc[gaps["step"] < parted, "step"]
    first = points["step"].min() if shared.empty else shared.max()
    name = results.metric(score).title
    panels = {f"Validation {name}": points} | ({} if gaps.empty else {"Minus the baseline": gaps})
    figure, axes = canvas(
        0.4 + 1.6 * len(panels), len(panels), 1, COLUMN, sharex=True, squeeze=False
    )
    style = {"palette": arm_palette(results), "markers": arm_markers(results), "dashes": False}
    style |= {"x": "step", "y": "value", "hue": "arm", "style": "arm", "errorbar": None}
    for axis, (label, frame) in zip(axes.flat, panels.items(), strict=True):
        shown = frame[frame["step"] >= first]
        sns.lineplot(shown, legend=frame is points, markeredgewidth=0, ax=axis, **style)
        axis.set(xlabel="Step", ylabel=plain(label, 22))
    _mark_phases(results, arms[0], axes[0, 0], first)
    legend_below(figure, axes[0, 0])
    caption = f"Means over up to {MOST_CURVES} replicates. The phases marked are the first arm's."
    if not gaps.empty:
        axes[1, 0].axhline(0, color="black", linewidth=0.8, zorder=1)
        caption += " Below, each arm minus its baseline on the same replicate."
    if not shared.empty:
        caption += f" Up to step {first:,}, each arm has its baseline's curve."
    return Plot("curves", "Learning curves", caption + cut, figure)


def _class_labels(results: Results, arm: str) -> list[str]:
    names = results.data(arm).class_names[: _MOST_ROWS * 2]
    return [
        plain(name if names.count(name) == 1 else f"{name} ({n})", 18)
        for n, name in enumerate(names)
    ]


def class_iou(results: Results) -> Plot | None:
    arms, cut = first_arms(results.compared, MOST_ARMS)
    points = [
        (arm_name(results, arm), name, score)
        for arm in arms
        for number, name in enumerate(_class_labels(results, arm))
        for score in results.shared_scores(arm, f"iou/{number}").values()
    ]
    names = list(dict.fromkeys(name for arm in arms for name in _class_labels(results, arm)))
    if not points:
        return None
    figure, axis = canvas(0.6 + len(names) * (0.14 + 0.05 * len(arms)), width=COLUMN)
    frame = pd.DataFrame(points, columns=["arm", "class", "IoU"])
    style: dict[str, Any] = {"errorbar": "sd", "err_kws": {"linewidth": 0.7}, "linewidth": 0}
    style |= {"palette": arm_palette(results), "saturation": 1}
    shown = set(frame["class"])
    order = [name for name in names if name in shown]
    sns.barplot(frame, y="class", x="IoU", hue="arm", order=order, orient="h", ax=axis, **style)
    axis.set(ylabel=None, xlim=(0, 100))
    legend_below(figure, axis)
    notes = ("Mean and SD over replicates.", truth_note(results), shared_note(results))
    caption = " ".join(filter(None, notes))
    return Plot("classes", "IoU by class", caption + cut, figure)


def gate_rates(results: Results) -> Plot | None:
    arms = [arm for arm in results.compared if results.scores(arm, "mean/aux1/gate")]
    arms, cut = first_arms(arms, MOST_ARMS)
    curves = [
        curve_points(results, [arm], f"aux{k}/gate").assign(decoder=f"decoder {k}")
        for arm in arms
        for k in range(1, len(results.alphas(arm)) + 1)
    ]
    if not curves or (points := pd.concat(curves, ignore_index=True)).empty:
        return None
    figure, axis = canvas(2.2, width=COLUMN)
    style = {"errorbar": None, "palette": arm_palette(results)}
    sns.lineplot(points, x="step", y="value", hue="arm", style="decoder", ax=axis, **style)
    _mark_phases(results, arms[0], axis, results.setting(arms[0], "steps.pretrain"))
    axis.set(xlabel="Step", ylabel="Share with the gate open", ylim=(-0.02, 1.02))
    for line in axis.get_lines():  # seaborn's two subtitles
        if line.get_label() in ("arm", "decoder") and not line.get_linewidth():
            line.remove()
    legend_below(figure, axis)
    caption = "A decoder learns from an image only while its gate is open. Mean over replicates."
    return Plot("gates", "Gate rates", caption + cut, figure)


def precision_recall(results: Results) -> Plot | None:
    arms = [arm for arm in results.compared if results.scores(arm, "filter/precision")]
    arms, cut = first_arms(arms, MOST_ARMS)
    if not arms:
        return None
    figure, axes = canvas(3.6, rows=2, width=COLUMN)
    for axis, prefix, kind in zip(axes, ("", "error_"), ("right", "wrong"), strict=True):
        points = pd.DataFrame(
            {"arm": arm_name(results, arm)}
            | {name: t.scores.get(f"filter/{prefix}{name}") for name in ("precision", "recall")}
            for arm in arms
            for t in shared_trials(results, arm)
            if t.scores
        ).astype({"precision": float, "recall": float})
        style = {"hue": "arm", "style": "arm", "s": 24, "palette": arm_palette(results)}
        style |= {"markers": arm_markers(results)}
        sns.scatterplot(points, x="recall", y="precision", legend=not prefix, ax=axis, **style)
        axis.locator_params(nbins=5)
        axis.set_title(f"Positive: the pixel is {kind}")
    legend_below(figure, axes[0])
    caption = "One dot a trial, for its final teacher on the unlabelled images."
    return Plot("precision_recall", "Precision and recall of the filters", caption + cut, figure)


def heat_map(results: Results) -> Plot | None:
    """For a grid that varies exactly two things. `arms` counts as one of them."""
    cells = pd.DataFrame(
        {"arm": plain(arm.group, 16)} | {key: plain(value, 16) for key, value in arm.point.items()}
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
    figure, axis = canvas(
        min(8, 1.0 + 0.3 * len(grid)), width=COLUMN if len(grid.columns) <= 4 else PAGE
    )
    metric = results.metric()
    style = {"fmt": f".{metric.digits - 1}f", "cbar_kws": {"label": plain(metric.title)}}
    sns.heatmap(grid, annot=grid.size <= 150, cmap="viridis", ax=axis, **style)
    axis.tick_params(axis="y", rotation=0)
    axis.grid(False)
    caption = f"Mean {metric.title}. The table gives each cell's spread and n."
    return Plot("grid", "The grid", f"{caption} {truth_note(results)}".strip(), figure)


def predictions(results: Results) -> Plot | None:
    arms, cut = first_arms([arm for arm in results.compared if results.scores(arm)], _MOST_COLUMNS)
    found = {arm: pictures for arm in arms if (pictures := results.pictures(arm))}
    if not found:
        return None
    titles, blocks, groups = [], [], results.by_truth(found)
    for group in groups:
        titles += ["Image", "Truth", *(short_name(results, arm) for arm in group)]
        blocks.append(_prediction_rows([found[arm] for arm in group]))
    rows = [list(itertools.chain(*row)) for row in zip(*blocks, strict=False)]
    caption = "Evenly spaced validation images, for each arm's first finished replicate."
    names = results.data(groups[0][0]).class_names
    key = color_key(found.values(), "val/", names) if len(groups) == 1 else []
    return Plot("predictions", "Sample predictions", caption + cut, sheet(titles, rows, key))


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
    key = color_key([pictures], "unlabeled/", results.data(arm).class_names)
    return Plot("filtering", "What the filter keeps", caption, sheet(FILTER_TITLES, rows, key))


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
