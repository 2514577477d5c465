"""The phases that queued and running trials still have to train, over all the studies of a run."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable

from eln_study.study.running.pace import Pace
from eln_study.study.trial import Trial
from eln_study.workspace.store import Key


class Backlog:
    def __init__(self) -> None:
        self.running: set[Trial] = set()
        self.pace = Pace()
        self._starts: dict[Trial, dict[Key, int]] = {}
        self._wanted: dict[str, Counter[Key]] = defaultdict(Counter)  # by lineage
        self._done: set[Key] = set()
        self._reached: dict[Key, int] = {}

    def add(self, trial: Trial, starts: dict[Key, int]) -> None:
        """`starts` has the phases that the store lacks, with the step that each starts from."""
        self._starts[trial] = starts
        for key in starts:
            self._wanted[key.lineage][key] += 1

    def remove(self, trial: Trial) -> None:
        for key in self._starts.pop(trial, ()):
            self._wanted[key.lineage] -= Counter([key])

    def reach(self, key: Key, step: int) -> None:
        self._reached[key] = max(step, self._reached.get(key, 0))

    def finish(self, keys: Iterable[Key]) -> None:
        self._done.update(keys)

    def to_train(self, trial: Trial) -> list[Key]:
        return [key for key in self._starts.get(trial, ()) if key not in self._done]

    def steps_left(self, trial: Trial) -> dict[Key, int]:
        return {
            key: key.steps - max(start, self._reached.get(key, 0))
            for key, start in self._starts.get(trial, {}).items()
            if key not in self._done
        }

    def busy(self) -> set[Key]:
        return {key for trial in self.running for key in self.to_train(trial)}

    def is_ready(self, trial: Trial) -> bool:
        """A phase resumes from a shorter one of its lineage, so that one has to end first."""
        return not any(
            other.steps < key.steps and other not in self._done
            for key in self.to_train(trial)
            for other in self._wanted[key.lineage]
        )
