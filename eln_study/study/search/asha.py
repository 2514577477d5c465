"""Judging points before their end, by asynchronous successive halving."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from eln_study.config.settings import Settings
from eln_study.scores import Row

_REDUCTION = 3
Curve = dict[int, float]
"""A point's scores in `semi`, by the number of the evaluation."""


def falls_behind(score: float, count: int, others: Iterable[Mapping[int, float]]) -> bool:
    """At the 1st, 3rd, 9th... evaluation, only the best third of the scores so far continue.

    Optuna's pruner has the same rule, but judges each rung only once. A driver that was killed
    between that judgement and acting on it would let the point pass.
    """
    if count not in (_REDUCTION**rung for rung in range(count.bit_length())):
        return False
    scores = sorted([score, *(curve[count] for curve in others if count in curve)], reverse=True)
    return score < scores[max(1, len(scores) // _REDUCTION) - 1]


def evaluation(row: Row, settings: Settings, metric: str) -> tuple[int, float] | None:
    """The number and the score of a row's evaluation, if it has one before the end of `semi`."""
    step = int(row["step"]) - settings.steps.before("semi")
    count, rest = divmod(step, settings.log.evaluate_every)
    score = row.get(f"val/{metric}", row.get("val/miou"))
    return None if score is None or rest or not 0 < step < settings.steps.semi else (count, score)
