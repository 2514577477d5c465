"""The points of a search, each with the mean score of its replicates."""

from __future__ import annotations

import statistics
from typing import NamedTuple

from eln_study.report.results import Results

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
    wanted, found = results.point_replicates, []
    for arm in (
        arm.name for arm in results.plan.arms if arm.role == "search" and tuned in (None, arm.group)
    ):
        statuses = [trial.status for trial in results.by_arm[arm]]
        statuses += ["planned"] * (wanted - len(statuses))
        status = next((status for status in _FIRST_TO_SHOW if status in statuses), "finished")
        scores = results.scores(arm, results.plan.metric).values()
        found.append(
            Point(arm, status, statistics.fmean(scores) if len(scores) >= wanted else None)
        )
    return found
