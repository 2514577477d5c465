"""A grid's score against a numeric setting that it varies. A search has its slices instead."""

import itertools
import math
from collections import defaultdict

from eln_study.report.figures.arms import Arms
from eln_study.report.figures.style import MARKERS, Plot, canvas, colors, legend_below, plain
from eln_study.report.text.formatting import (
    RATIO,
    is_number,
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


def score_against(name: str, key: str, arms: Arms) -> Plot | None:
    results, lines = arms.results, _lines(arms, key)
    shown = dict(list(lines.items())[:_MOST_LINES])
    values = sorted({value for line in shown.values() for value in line})
    if len(values) < 2:
        return None
    metric = results.metric()
    places, spacing = _places(values)
    figure, axis = canvas(2.2)
    for (label, line), color, marker in zip(
        shown.items(), colors(len(shown)), MARKERS, strict=False
    ):
        means, sds, _ = zip(*map(summarize, line.values()), strict=True)
        style = {"color": color, "marker": marker, "capsize": 2, "elinewidth": 0.7}
        axis.errorbar(
            [places[v] for v in line], means, [sd or 0 for sd in sds], label=plain(label), **style
        )
    notes = ["Mean and SD over replicates.", spacing]
    if len(shown) > 1:
        legend_below(figure, axis)
    ticks = values[:: -(-len(values) // _MOST_TICKS)]
    axis.set_xticks([places[value] for value in ticks], [text_of(key, value) for value in ticks])
    axis.set(xlabel=plain(arms.names(key, title(key))), ylabel=plain(arms.names(metric.title)))
    notes += [truth_note(results), shared_note(results)]
    if shown != lines:
        notes.append(f"The first {len(shown)} of {len(lines)} lines are shown.")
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


def _lines(arms: Arms, key: str) -> dict[str, dict[float, dict[int, float]]]:
    """Arms that differ in nothing else form a line: its scores, by value and replicate."""
    results, alike = arms.results, defaultdict(list)
    others = [other for other in varied_keys(results, results.compared) if other != key]
    scores = {arm: results.shared_scores(arm, results.plan.metric) for arm in arms.all}
    for arm in arms.all:
        if is_number(results.setting(arm, key)) and scores[arm]:
            alike[str([results.setting(arm, other) for other in others])].append(arm)
    values = {arm: results.setting(arm, key) for own in alike.values() for arm in own}
    if key == RATIO and max(values.values(), default=0) > 1:  # shares and counts on one axis
        values = {arm: results.data(arm).labeled or value for arm, value in values.items()}
    users, lines = users_of(results, key), {}
    for own in sorted(alike.values(), key=lambda own: len(own) == 1):
        if own[1:] or own[0] in users:
            names = dict.fromkeys(
                arms.names.of_arm(results, arm, lambda k: k == key) for arm in own
            )
            name = results.label(own[0], " / ".join(filter(None, names)))
            lines[name] = dict(sorted({values[a]: scores[a] for a in own}.items()))
    return lines
