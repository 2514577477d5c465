"""The time that a study has trained in this run, against its limit."""

from __future__ import annotations

import functools
import time
from collections import Counter

from eln_study.config.overrides import is_option
from eln_study.study.running.state import TrialState
from eln_study.study.trial import Trial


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


_ENOUGH = {"grid": 3, "confirmation": 3, "search": 5}  # a search may begin in a bad corner


class Futility:
    """A trial that is unlike all the failed ones still runs, so one bad arm stops no other.

    Failures that an earlier run has had do not count, so running again always gets further.
    """

    def __init__(self) -> None:
        self.errors: Counter[str] = Counter()
        """Of the trials that ran, with no error for those that got to an outcome."""
        self._new = 0
        self._tried: set[tuple[str, str]] = set()

    def note(self, state: TrialState, *, raised: bool) -> None:
        """A trial has run to its end. A diverged one has not `raised`: training works."""
        self.errors[state.error if raised else ""] += 1
        self._new += not state.failed_before
        self._tried |= _traits(state.trial)

    def holds(self, state: TrialState) -> bool:
        trial = state.trial
        alike = len(self.errors) == 1 and "" not in self.errors
        enough = alike and self._new >= _ENOUGH[trial.role]
        return enough and not state.started and _traits(trial) <= self._tried


@functools.lru_cache(maxsize=4096)
def _traits(trial: Trial) -> set[tuple[str, str]]:
    """The values that may take it down another path. Of a rate, that is just being 0."""
    traits = set()
    for key, value in trial.arm.settings.flat().items():
        rate = isinstance(value, float) and not is_option(key)
        drawn = trial.role == "search" and isinstance(value, int | float)
        traits.add((key, repr(bool(value) if rate or drawn else value)))
    return traits
