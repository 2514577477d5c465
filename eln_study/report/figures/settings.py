"""A grid's score against each numeric setting that it varies. A search has its slices instead."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from eln_study.report.figures.style import (
    COLUMN,
    MARKERS,
    Plot,
    canvas,
    colors,
    legend_below,
    plain,
)
from eln_study.report.results import Results
from eln_study.report.text.formatting import (
    is_number,
    parts,
    shared_note,
    text_of,
    title,
    truth_note,
    users_of,
    varied_keys,
)
from eln_study.statistics import summarize

_MOST_LINES, _MOST_TICKS = 12, 8
_ROOM = 0.12
"""The share of the axis that a label needs."""


def plots(results: Results) -> Iterator[Plot]:
    if not results.plan.search:
        keys = varied_keys(results, results.compared)
        yield from filter(None, (score_against(results, key) for key in keys))


def score_against(results: Results, key: str) -> Plot | None:
    lines = _lines(results, key)
    shown = dict(list(lines.items())[:_MOST_LINES])
    values = sorted({value for line in shown.values() for value in line})
    if len(values) < 2:
        return None
    metric = results.metric()
    places, spacing = _places(values)
    figure, axis = canvas(2.2, width=COLUMN)
    for (name, line), color, marker in zip(
        shown.items(), colors(len(shown)), MARKERS, strict=False
    ):
        means, sds, _ = zip(*map(summarize, line.values()), strict=True)
        style = {"color": color, "marker": marker, "capsize": 2, "elinewidth": 0.7}
        axis.errorbar(
            [places[v] for v in line], means, [sd or 0 for sd in sds], label=plain(name), **style
        )
    notes = ["Mean and SD over replicates.", spacing]
    if len(shown) == 1:
        _draw_replicates(axis, places, *shown.values())
        notes.append("Each thin line is one replicate.")
    else:
        legend_below(figure, axis)
    ticks = values[:: -(-len(values) // _MOST_TICKS)]
    axis.set_xticks([places[value] for value in ticks], [text_of(key, value) for value in ticks])
    axis.set(xlabel=plain(title(key)), ylabel=plain(metric.title))
    notes += [truth_note(results), shared_note(results)]
    if shown != lines:
        notes.append(f"The first {len(shown)} of {len(lines)} lines are shown.")
    name = "score_vs_" + re.sub(r"\W", "_", key, flags=re.ASCII)[:100]
    return Plot(name, f"{metric.title} against {title(key)}", " ".join(filter(None, notes)), figure)


def _places(values: list[float]) -> tuple[dict[float, float], str]:
    """Where each value stands: on the first scale that leaves room for the labels."""
    scales = {"": values}
    if values[0] > 0:
        scales["The axis is logarithmic."] = list(map(math.log, values))
    for note, places in scales.items():
        closest = min(after - before for before, after in itertools.pairwise(places))
        if closest / (places[-1] - places[0]) >= min(_ROOM, 0.99 / (len(places) - 1)):
            return dict(zip(values, places, strict=True)), note
    return {value: n for n, value in enumerate(values)}, "The values are spaced evenly."


def _lines(results: Results, key: str) -> dict[str, dict[float, dict[int, float]]]:
    """Arms that differ in nothing else form a line: its scores, by value and replicate."""
    others = [other for other in varied_keys(results, results.compared) if other != key]
    alike = defaultdict(list)
    for arm in results.compared:
        if is_number(results.setting(arm, key)) and results.shared_scores(arm, results.plan.metric):
            alike[str([results.setting(arm, other) for other in others])].append(arm)
    users = users_of(results, key)
    return {
        _line_name(results, arms, key): {
            results.setting(arm, key): results.shared_scores(arm, results.plan.metric)
            for arm in sorted(arms, key=lambda arm: results.setting(arm, key))
        }
        for arms in sorted(alike.values(), key=lambda arms: len(arms) == 1)
        if arms[1:] or arms[0] in users
    }


def _line_name(results: Results, arms: list[str], key: str) -> str:
    found = [parts(results, arm) for arm in arms]
    groups = " / ".join(dict.fromkeys(filter(None, (one.group for one in found))))
    rest = {
        f"{title(k)}={text}": None for one in found for k, text in one.point.items() if k != key
    }
    return results.label(arms[0], ", ".join(filter(None, (groups, *rest))))


def _draw_replicates(
    axis: Any, places: dict[float, float], line: dict[float, dict[int, float]]
) -> None:
    for r in {r for scores in line.values() for r in scores}:
        points = [(places[value], scores[r]) for value, scores in line.items() if r in scores]
        axis.plot(*zip(*points, strict=True), color="0.65", linewidth=0.6, zorder=1)
