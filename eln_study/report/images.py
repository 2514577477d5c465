"""Adds to a comparison the interval that also allows for the choice of the scored images."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from eln_study.report.trial_result import TrialResult
from eln_study.statistics import Comparison
from eln_study.statistics.images import Values, has_counts, interval_with_images, leave_one_out

NO_COUNTS = (
    "some trials have no stored counts for each image. If an earlier release trained them, run "
    "the study again with --rescore, which trains nothing"
)


class Images:
    """Reads each trial's counts only once for a metric."""

    def __init__(self, by_arm: Mapping[str, Sequence[TrialResult]]) -> None:
        self._trials = {(t.arm, t.replicate): t for trials in by_arm.values() for t in trials}
        self._scores: dict[tuple[str, int, str], Values | None] = {}

    def added(self, one: Comparison, arm: str, baseline: str, metric: str) -> Comparison:
        if one.interval is None or not has_counts(metric):
            return one
        found = [self._left_out(a, r, metric) for a in (arm, baseline) for r in one.replicates]
        scores = [values for values in found if values is not None]
        if len(scores) < len(found):
            return replace(one, why_no_images=NO_COUNTS)
        if len(set(map(len, scores))) > 1:
            return replace(one, why_no_images="the trials group their images differently")
        own, other = np.split(np.stack(scores), 2)
        if (interval := interval_with_images(one, own - other)) is None:
            return replace(one, why_no_images="the score rests on a single image or group")
        return replace(one, interval_with_images=interval)

    def _left_out(self, arm: str, replicate: int, metric: str) -> Values | None:
        if (key := (arm, replicate, metric)) not in self._scores:
            counts = self._trials[arm, replicate].counts()
            # A trial that is scored again after a cleaning may have no teacher left.
            lacking = not counts or (
                metric.startswith("teacher_") and "teacher_counts" not in counts
            )
            self._scores[key] = None if lacking else leave_one_out(counts, metric)
        return self._scores[key]
