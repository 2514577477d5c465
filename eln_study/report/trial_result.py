"""What a report knows of one trial."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from eln_study.statistics.images import Counts


@dataclass(frozen=True)
class TrialResult:
    arm: str
    replicate: int
    status: str
    scores: dict[str, float] = field(default_factory=dict)
    """Empty unless the trial finished."""
    error: str = ""
    run_id: str | None = None
    made_with: dict[str, str] = field(default_factory=dict)
    """Hardware, threads, precision and `version.*`. Several values are joined by " + "."""
    counts: Callable[[], Counts] = field(default=dict, repr=False, compare=False)
    """Fetches each image's pixel counts, which are empty if none were stored."""


def scores_by_replicate(trials: Iterable[TrialResult], name: str) -> dict[int, float]:
    return {trial.replicate: trial.scores[name] for trial in trials if name in trial.scores}
