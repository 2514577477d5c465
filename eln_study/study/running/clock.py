"""The time that a study has trained in this run, against its limit."""

from __future__ import annotations

import time

from eln_study.study.running.state import TrialState


class Clock:
    """It runs only while a trial of the study does. Other studies may have the time between."""

    def __init__(self, limit: float | None) -> None:
        self._limit, self._spent, self._since = limit, 0.0, 0.0
        self._running: set[TrialState] = set()

    def note(self, state: TrialState) -> None:
        """Call it when a trial starts, and when it ends."""
        self._count()
        if state.ended:
            self._running.discard(state)
        else:
            self._running.add(state)

    @property
    def run_out(self) -> bool:
        self._count()
        return self._limit is not None and self._spent > self._limit

    def _count(self) -> None:
        now = time.monotonic()
        self._spent += now - self._since if self._running else 0
        self._since = now
