"""Runs a plan: trains what the store lacks, and logs every trial."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from eln_study.config.overrides import located
from eln_study.errors import InputError
from eln_study.study.planning.plan import Plan
from eln_study.study.planning.resources import check_weights, local_resources
from eln_study.study.running.cluster import check_address, ray_session
from eln_study.study.running.dispatch import Dispatcher, TrialState
from eln_study.study.tracking.tracker import Tracker
from eln_study.workspace.connection import Connection
from eln_study.workspace.folder import Workspace
from eln_study.workspace.secrets import redact
from eln_study.workspace.storage import open_storage
from eln_study.workspace.store import PhaseStore


@dataclass(frozen=True)
class Where:
    """Where a study runs and is kept. None of this changes a result."""

    workspace: Workspace
    tracking_uri: str | None = None
    storage: str | None = None
    address: str | None = None
    parallel: int | None = None

    def store(self) -> PhaseStore:
        return PhaseStore(open_storage(self.storage or str(self.workspace.runs / "store")))


def preflight(plan: Plan, where: Where) -> None:
    """The checks that reach outside the study file."""
    if where.address:
        check_address(where.address)
    else:
        settings = plan.settings
        with located(plan.base):
            local_resources(
                settings, find_gpus=settings.device == "cuda" or bool(settings.runtime.gpus)
            )
    store = where.store()
    if where.storage:
        try:
            store.storage.write("README.txt", b"The phase store of eln-study.\n")
        except OSError as error:
            raise InputError(
                f"--storage: cannot write to {store.storage}: {redact(error)}"
            ) from None
    check_weights(trial for trial in plan.probes if store.result(trial.keys[-1]) is None)


def run_plan(plan: Plan, where: Where, connection: Connection, dispatcher: Dispatcher) -> str:
    """Returns why MLflow does not hold everything, or nothing if it does."""
    tracker = Tracker(connection, plan, dispatcher.store, dispatcher.notify)
    dispatcher.listeners.append(tracker.mark)
    search = None
    if plan.study.search:
        from eln_study.study.search.proposer import OptunaSearch

        search = OptunaSearch(plan, where.workspace, dispatcher.store, dispatcher.notify)
        dispatcher.proposer = search

    def stop() -> None:
        dispatcher.stopping = True

    with _on_signals(stop):
        dispatcher.add([TrialState(trial) for trial in plan.trials])
        work = dispatcher.has_work()
        tracker.start()
        try:
            if work:
                with ray_session(where.address) as scratch, _on_signals(stop), located(plan.base):
                    from eln_study.study.running.tuning import run_trials

                    run_trials(plan, dispatcher, scratch, where.parallel)
        except SystemExit:  # while it starts, Ray answers SIGTERM with this
            stop()
        except Exception:
            if not dispatcher.stopping:  # Ctrl-C also reaches a Ray that is still starting
                raise
        finally:
            if dispatcher.stopping or dispatcher.running:
                dispatcher.interrupt()
            if search:
                search.suspend()
            tracker.close(patient=connection.served and not dispatcher.stopping)
    return tracker.problem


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
