"""The points of a search, and what they say of its settings."""

import statistics
from collections import Counter
from typing import Any, NamedTuple

from eln_study.config.overrides import is_option
from eln_study.config.value_types import one_number
from eln_study.report.results import Results
from eln_study.report.text.formatting import value_text
from eln_study.scores import curve_of
from eln_study.statistics import importance

NOISE_SHARE = 0.15
"""A setting without any effect can get about this much importance."""
_FIRST_TO_SHOW = ("failed", "pruned", "running", "interrupted", "planned")


class Point(NamedTuple):
    name: str
    status: str
    score: float | None
    """`None` until all its replicates have finished."""

    @property
    def number(self) -> int:
        return int(self.name.split()[-1])


def points(results: Results, tuned: str | None = None) -> list[Point]:
    """Those of one tuned arm, or of all."""
    wanted, found = results.plan.point_replicates, []
    searched = (arm for arm in results.plan.arms if arm.role == "search")
    for arm in (arm.name for arm in searched if tuned in (None, arm.group)):
        statuses = [trial.status for trial in results.by_arm[arm]]
        statuses += ["planned"] * (wanted - len(statuses))
        status = next((status for status in _FIRST_TO_SHOW if status in statuses), "finished")
        scores = results.scores(arm, results.plan.metric).values()
        mean = statistics.fmean(scores) if len(scores) >= wanted else None
        found.append(Point(arm, status, mean))
    return found


def choice_text(key: str, value: Any) -> str:
    """A user's class may tell 1.0 from 1, and has its own default."""
    if value is None and is_option(key):
        return "default"
    whole = isinstance(value, float) and value.is_integer()
    return str(value) if whole and is_option(key) else value_text(value)


def values(results: Results, tuned: str, names: list[str]) -> dict[str, list[Any]]:
    """The values of these points for each searched setting. Listed values are text."""
    found = {}
    for key, spec in results.plan.spaces[tuned].items():
        own = [results.setting(name, key) for name in names]
        found[key] = [choice_text(key, v) if "values" in spec else one_number(v) for v in own]
    return found


def semi_curve(results: Results, point: str) -> dict[int, float]:
    """The validation scores that the pruner saw, by the step of `semi`."""
    curve = results.curve(results.by_arm[point][0], f"val/{curve_of(results.plan.metric)}")
    before = results.setting(point, "steps.pretrain") + results.setting(point, "steps.eln")
    return {step - before: score for step, score in curve.items() if step > before}


def comparable_scores(results: Results, tuned: str) -> tuple[dict[str, float], int | None]:
    """The points' final scores. If some were pruned: those at the last step that all reached."""
    ended = [point for point in points(results, tuned) if point.status in ("finished", "pruned")]
    if any(point.status == "pruned" for point in ended):
        curves = {point.name: semi_curve(results, point.name) for point in ended}
        reached = Counter(step for curve in curves.values() for step in curve)
        if reached:
            last = max(reached, key=lambda step: (reached[step], step))
            return {name: curve[last] for name, curve in curves.items() if last in curve}, last
    return {point.name: point.score for point in ended if point.score is not None}, None


def importances(results: Results, tuned: str = "") -> dict[str, float] | None:
    """Each searched setting's share. `None` where the points cannot tell."""
    if not results.plan.spaces.get(tuned):  # a results.csv does not have the space
        return None
    scores, _ = comparable_scores(results, tuned)
    return importance.importances(values(results, tuned, list(scores)), list(scores.values()))
