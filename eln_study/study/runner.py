"""Runs plans together: trains what the store lacks, and logs every trial."""

from __future__ import annotations

import functools
import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.pool import AsyncResult, ThreadPool
from typing import TYPE_CHECKING, Any, TypeVar

from eln_study.errors import InputError
from eln_study.study.hardware.resources import check_weights
from eln_study.study.planning.changes import explain
from eln_study.study.planning.plan import Plan
from eln_study.study.running.cluster import check_address, is_running, ray_session
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.running.logs import Logs
from eln_study.study.running.queue import Queue
from eln_study.study.running.sequential import Replicates
from eln_study.study.running.sizing import Sizing
from eln_study.study.tracking.tracker import Tracker
from eln_study.study.where import Where
from eln_study.workspace.claims import announce
from eln_study.workspace.connection import Connection
from eln_study.workspace.secrets import redact

if TYPE_CHECKING:
    from eln_study.study.search.proposer import Search

T = TypeVar("T")
Reporter = Callable[[Plan, Dispatcher, Connection, str], T]
"""The last argument is why MLflow does not hold everything, or nothing if it does."""


def preflight(plan: Plan, where: Where) -> None:
    """The checks that reach outside the study file."""
    if where.address:
        check_address(where.address)
    store = where.store()
    if where.storage:
        try:
            store.storage.write("README.txt", b"The phase store of eln-study.\n")
        except OSError as error:
            raise InputError(
                f"--storage: cannot write to {store.storage}: {redact(error)}"
            ) from None
    check_weights(trial for trial in plan.probes if store.trained(trial.keys[-1]) is None)


def attach(plan: Plan, where: Where, dispatcher: Dispatcher, *, dry: bool = False) -> Search | None:
    """Give the dispatcher its source of trials, and say what has to be trained again and why."""
    for notice in explain(plan.trials, plan.site.earlier, dispatcher.store):
        dispatcher.notify(notice)
    if not plan.study.search:
        dispatcher.proposer, dispatcher.eager = Replicates(plan, plan.arms), True
        return None
    from eln_study.study.search.memory import Memory
    from eln_study.study.search.proposer import Search

    memory = (Memory.copy if dry else Memory.open)(plan, where.workspace)
    return Search(plan, memory, dispatcher, foreseeing=dry)


class Run:
    """Studies on one Ray and one queue.

    A side thread does what the workers need not wait for: it opens MLflow while Ray starts, and
    writes a study's report while the next ones train.
    """

    def __init__(self, plans: Mapping[Plan, Callable[[str], None]], where: Where) -> None:
        """Each plan comes with the function that shows its notices."""
        self.where, self.queue = where, Queue(where.store())
        self.plans = {self.queue.join(notify): plan for plan, notify in plans.items()}
        self.say: Callable[[str], None] = logging.getLogger("eln_study").info
        """Is told the device and the precision."""
        for dispatcher, plan in self.plans.items():
            dispatcher.listeners.append(
                Logs(where.workspace, plan.study.name, dispatcher.notify).keep
            )
        self._searches: dict[Dispatcher, Search | None] = {}
        self._trackers: dict[Dispatcher, Tracker] = {}
        self._reports: dict[Dispatcher, AsyncResult[Any]] = {}

    def execute(self, report: Reporter[T], on_trained: Callable[[], None]) -> dict[Dispatcher, T]:
        """What `report` made of each study that has ended. Any other was interrupted."""
        where, queue = self.where, self.queue
        for plan in self.plans.values():
            preflight(plan, where)
        local = None if where.address or is_running() else self._size(joined=False)
        with ExitStack() as stack:
            for plan in self.plans.values():
                stack.enter_context(where.workspace.running(plan.study.name))
            # For both threads at once: the filters are the whole process's.
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            self._side = stack.enter_context(ThreadPool(1))  # a second Ctrl-C does not wait for it
            if where.tracking_uri:
                self._connection.get()  # a wrong one is refused before Ray starts
            for dispatcher, plan in self.plans.items():
                self._searches[dispatcher] = attach(plan, where, dispatcher)
            queue.on_end = functools.partial(self._conclude, report)
            with _on_signals(queue.stop):
                try:
                    self._train(local)
                finally:
                    self._abandon()
                on_trained()
                return {one: pending.get() for one, pending in self._reports.items()}

    def aside(self, work: Callable[[], object]) -> None:
        """Have the side thread do something that nothing waits for."""
        self._side.apply_async(work)

    @functools.cached_property
    def _connection(self) -> AsyncResult[Connection]:
        where, options = self.where, {"create": True, "notify": next(iter(self.plans)).notify}
        return self._side.apply_async(Connection, (where.workspace, where.tracking_uri), options)

    def _size(self, *, joined: bool) -> Sizing:
        if not joined and (address := os.environ.get("RAY_ADDRESS", "local")) not in ("", "local"):
            next(iter(self.plans)).notify(
                f"RAY_ADDRESS is ignored, and the study runs on this machine. To use "
                f"{redact(address)}, give it as --address."
            )
        sizing = Sizing(self.plans, self.where.parallel, joined=joined)
        for line in sizing.devices():
            self.say(line)
        return sizing

    def _train(self, local: Sizing | None) -> None:
        queue, code = self.queue, next(iter(self.plans.values())).code
        work = [dispatcher.has_work() for dispatcher in self.plans]
        for dispatcher, plan in self.plans.items():
            _save_links(plan)
            with suppress(OSError):  # the tracker does it again, and says what fails
                announce(plan.record(), self.where.workspace, dispatcher.store.storage)
        try:
            if any(work):
                session = ray_session(self.where.address, code, meanwhile=lambda: self._connection)
                with session as scratch, _on_signals(queue.stop):
                    self._track()
                    from eln_study.study.running.tuning import run_trials

                    run_trials(queue, local or self._size(joined=True), scratch)
        except SystemExit:  # while it starts, Ray answers SIGTERM with this
            queue.stop()
        except Exception:
            if not queue.stopping:  # Ctrl-C also reaches a Ray that is still starting
                raise
        self._track()
        queue.close_ended()

    def _track(self) -> None:
        connection = self._connection.get()
        for dispatcher, plan in self.plans.items():
            if dispatcher not in self._trackers:
                tracker = Tracker(connection, plan, dispatcher.store, dispatcher.notify)
                for state in dispatcher.states:
                    if state.ended:
                        tracker.mark(state)
                dispatcher.listeners.append(tracker.mark)
                tracker.start()
                self._trackers[dispatcher] = tracker

    def _conclude(self, report: Reporter[Any], dispatcher: Dispatcher) -> None:
        tracker, connection = self._trackers[dispatcher], self._connection.get()

        def close() -> Any:
            tracker.close(patient=connection.served and not self.queue.stopping)
            return report(self.plans[dispatcher], dispatcher, connection, tracker.problem)

        self._put_away(dispatcher)
        self._reports[dispatcher] = self._side.apply_async(close)

    def _abandon(self) -> None:
        """Leave the studies that have not ended as the next run expects to find them."""
        for dispatcher in self.queue.open:
            dispatcher.interrupt()
            self._put_away(dispatcher)
            if tracker := self._trackers.get(dispatcher):
                tracker.close(patient=False)

    def _put_away(self, dispatcher: Dispatcher) -> None:
        if search := self._searches[dispatcher]:
            search.memory.suspend()
        _save_links(self.plans[dispatcher])


def _save_links(plan: Plan) -> None:
    if plan.site.adoption:
        with suppress(OSError):  # they are found again while the settings stay
            plan.site.adoption.save()


@contextmanager
def _on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C and SIGTERM ask for an orderly stop. A second Ctrl-C does not wait for it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(*_: Any) -> None:
        stop()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
