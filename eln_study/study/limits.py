"""What ends a study early: its time limit, and trials that all fail in the same way."""

import functools
import time
from collections import Counter

from eln_study.config.overrides import is_option
from eln_study.study.trial import Trial


class TimeLimit:
    """It runs only while a trial of the study does. Other studies may have the time between."""

    def __init__(self, limit: float | None) -> None:
        self.seconds, self._spent, self._since = limit, 0.0, 0.0
        self._running: set[Trial] = set()

    def note(self, trial: Trial) -> None:
        """Call it when a trial starts, and when it ends."""
        self._count()
        if trial.result.ended:
            self._running.discard(trial)
        else:
            self._running.add(trial)

    @property
    def run_out(self) -> bool:
        self._count()
        return self.seconds is not None and self._spent > self.seconds

    def notice(self, waiting: int) -> str:
        return (
            f"The time limit is reached, with at least {waiting} trial(s) still to run. The same "
            "command continues the study."
        )

    def _count(self) -> None:
        now = time.monotonic()
        self._spent += now - self._since if self._running else 0
        self._since = now


_ENOUGH = {"grid": 3, "confirmation": 3, "search": 5}  # a search may begin in a bad corner


class FailureLimit:
    """A trial that is unlike all the failed ones still runs, so one bad arm stops no other.

    Failures that an earlier run has had do not count, so running again always gets further.
    """

    def __init__(self) -> None:
        self.errors: Counter[str] = Counter()
        """Of the trials that ran, with no error for those that got to an outcome."""
        self.earlier: set[Trial] = set()
        """Those that failed in an earlier run."""
        self._new = 0
        self._tried: set[tuple[str, str]] = set()

    def note(self, trial: Trial, *, raised: bool) -> None:
        """A trial has run to its end. A diverged one has not `raised`: training works."""
        self.errors[trial.result.error if raised else ""] += 1
        self._new += trial not in self.earlier
        self._tried |= _traits(trial)

    def holds(self, trial: Trial) -> bool:
        alike = len(self.errors) == 1 and "" not in self.errors
        enough = alike and self._new >= _ENOUGH[trial.role]
        return enough and not trial.result.started and _traits(trial) <= self._tried

    def notice(self) -> str:
        ((error, count),) = self.errors.items()
        return (
            f"Stopped early: all {count} trials that ran failed in the same way ({error}). Fix "
            "that, or run the same command again to try more."
        )


@functools.lru_cache(maxsize=4096)
def _traits(trial: Trial) -> set[tuple[str, str]]:
    """The values that may take it down another path. Of a rate, that is just being 0."""
    traits = set()
    for key, value in trial.arm.settings.flat().items():
        rate = isinstance(value, float) and not is_option(key)
        drawn = trial.role == "search" and isinstance(value, int | float)
        traits.add((key, repr(bool(value) if rate or drawn else value)))
    return traits
