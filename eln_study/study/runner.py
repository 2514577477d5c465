"""Runs plans together: trains what the store lacks, and logs every trial."""

from __future__ import annotations

import functools
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.pool import AsyncResult, ThreadPool
from typing import TYPE_CHECKING, Any, TypeVar, cast

from eln_study.study.changes import explain, rule_changes
from eln_study.study.plan import Plan
from eln_study.study.preflight import preflight
from eln_study.study.replicates import Replicates
from eln_study.study.running.backlog import Backlog
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.running.logs import Logs
from eln_study.study.running.queue import Queue
from eln_study.study.running.sizing import Sizing
from eln_study.study.tracking.tracker import Tracker
from eln_study.study.tune.cluster import is_running, ray_session
from eln_study.study.where import Where
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.store import PhaseStore
from eln_study.workspace.store_users import Claims, announce, inherit_claims
from eln_study.workspace.workspace import Workspace

if TYPE_CHECKING:
    from eln_study.study.search.proposer import Search

_log = logging.getLogger("eln_study")
T = TypeVar("T")
Notify = Callable[[str], None]
Reporter = Callable[[Plan, Dispatcher, Connection, str], T]
"""The last argument is why MLflow does not hold everything, or nothing if it does."""


def make_dispatcher(
    plan: Plan,
    workspace: Workspace,
    store: PhaseStore,
    notify: Notify,
    *,
    backlog: Backlog | None = None,
    dry: bool = False,
) -> Dispatcher:
    """The dispatcher of a grid or a search. It first says what has to be trained again, and why."""
    for notice in explain(plan.trials, plan.site.earlier, store):
        notify(notice)
    claims = None if dry else Claims(store.storage, workspace, plan.study.name)
    if plan.site.earlier:
        plan.rule_changes = rule_changes(plan.record(), plan.site.earlier, store)
    dispatcher = functools.partial(
        Dispatcher, store, notify, backlog=backlog, claims=claims, rescore=plan.study.rescore
    )
    if not plan.study.search:
        return dispatcher(Replicates(plan, plan.arms), time_limit=plan.study.time_limit)
    from eln_study.study.search.memory import Memory
    from eln_study.study.search.proposer import Search

    memories = Memory.copy(plan, workspace) if dry else Memory.open(plan, workspace)
    search = Search(plan, memories, store, notify, dry=dry)
    pruner = search if plan.study.search.pruner == "asha" else None
    return dispatcher(search, pruner=pruner)


def search_of(dispatcher: Dispatcher) -> Search | None:
    """Tells a search from a grid without importing Optuna."""
    proposer = dispatcher.proposer
    return None if isinstance(proposer, Replicates) else cast("Search", proposer)


@contextmanager
def open_run(plans: Mapping[Plan, Notify], where: Where, say: Notify = _log.info) -> Iterator[Run]:
    """Check the studies, and lock them against a second run.

    Each plan comes with the function that shows its notices. `say` shows the device and precision.
    """
    preflight(plans, where)
    with ExitStack() as stack:
        for plan in plans:
            stack.enter_context(where.workspace.running(plan.study.name))
        # For both threads at once: the filters are the whole process's.
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        side = stack.enter_context(ThreadPool(1))  # a second Ctrl-C does not wait for it
        yield Run(plans, where, say, side)


class Run:
    """Studies on one Ray and one queue. `open_run` makes it.

    A side thread does what the workers need not wait for: it opens MLflow while Ray starts, and
    writes a study's report while the next ones train.
    """

    def __init__(
        self, plans: Mapping[Plan, Notify], where: Where, say: Notify, side: ThreadPool
    ) -> None:
        self.where, self.say, self._side = where, say, side
        self.queue = queue = Queue(where.store())
        self._notify = next(iter(plans.values()))
        if where.tracking_uri:
            self._connection.get()  # a wrong one is refused before Ray starts
        inherit_claims(queue.store.storage, where.workspace)
        self.plans: dict[Dispatcher, Plan] = {}
        for plan, notify in plans.items():
            dispatcher = make_dispatcher(
                plan, where.workspace, queue.store, notify, backlog=queue.backlog
            )
            dispatcher.listeners.append(Logs(where.workspace, plan.study.name, notify).keep)
            queue.join(dispatcher)
            self.plans[dispatcher] = plan
        self._trackers: dict[Dispatcher, Tracker] = {}
        self._reports: dict[Dispatcher, AsyncResult[Any]] = {}

    def execute(self, report: Reporter[T], on_trained: Callable[[], None]) -> dict[Dispatcher, T]:
        """What `report` made of each study that has ended. Any other was interrupted."""
        local = None if self.where.address or is_running() else self._size(joined=False)
        self.queue.on_end = functools.partial(self._conclude, report)
        with _on_signals(self.queue.stop):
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
        where, options = self.where, {"create": True, "notify": self._notify}
        return self._side.apply_async(Connection, (where.workspace, where.tracking_uri), options)

    def _size(self, *, joined: bool) -> Sizing:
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
                    from eln_study.study.tune.tuner import run_trials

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

        self._save_progress(dispatcher)
        self._reports[dispatcher] = self._side.apply_async(close)

    def _abandon(self) -> None:
        """Leave the studies that have not ended as the next run expects to find them."""
        for dispatcher in self.queue.open:
            dispatcher.interrupt()
            self._save_progress(dispatcher)
            if tracker := self._trackers.get(dispatcher):
                tracker.close(patient=False)

    def _save_progress(self, dispatcher: Dispatcher) -> None:
        if search := search_of(dispatcher):
            search.suspend()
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
