"""The one queue of a run: which study the next trial comes from."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from eln_study.study.running.backlog import Backlog
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.running.job import Job
from eln_study.study.running.state import TrialState
from eln_study.workspace.store import PhaseStore


class Taken(NamedTuple):
    dispatcher: Dispatcher
    state: TrialState
    job: Job


class Queue:
    """Earlier studies go first, and later ones get the cores that those cannot use."""

    def __init__(self, store: PhaseStore) -> None:
        self.store, self.backlog = store, Backlog()
        self.open: list[Dispatcher] = []
        """Those of the studies that have not ended."""
        self.on_end: Callable[[Dispatcher], None] = lambda _: None
        self.stopping = False

    def join(self, dispatcher: Dispatcher) -> None:
        """It must have been made with this queue's `backlog`."""
        self.open.append(dispatcher)

    def take(self, fits: Callable[[Dispatcher], bool] = lambda _: True) -> Taken | None:
        """The next trial: if possible, one that will not have to wait for a shared phase."""
        self.close_ended()
        for may_wait in (False, True):
            for dispatcher in filter(fits, self.open):
                if taken := dispatcher.take(may_wait=may_wait):
                    return Taken(dispatcher, *taken)
        self.close_ended()  # the store may have answered a study's last trials
        return None

    def close_ended(self) -> None:
        for dispatcher in list(self.open):
            if not (dispatcher.running or dispatcher.has_work() or self.stopping):
                self.open.remove(dispatcher)
                self.on_end(dispatcher)

    def stop(self) -> None:
        self.stopping = True
        for dispatcher in self.open:
            dispatcher.stopping = True
