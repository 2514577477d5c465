"""Runs a plan: trains what the store lacks, and logs every trial."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from eln_study.config.overrides import located
from eln_study.errors import InputError
from eln_study.study.planning.changes import explain
from eln_study.study.planning.plan import Plan
from eln_study.study.planning.resources import check_weights, local_resources
from eln_study.study.running.cluster import check_address, ray_session
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.running.sequential import Replicates
from eln_study.study.tracking.tracker import Tracker
from eln_study.study.where import Where
from eln_study.workspace.connection import Connection
from eln_study.workspace.secrets import redact

if TYPE_CHECKING:
    from eln_study.study.search.proposer import Search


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
    check_weights(trial for trial in plan.probes if store.trained(trial.keys[-1]) is None)


def attach(plan: Plan, where: Where, dispatcher: Dispatcher, *, dry: bool = False) -> Search | None:
    """Give the dispatcher its source of trials, and say what has to be trained again and why."""
    for notice in explain(plan.trials, plan.site.earlier, dispatcher.store):
        dispatcher.notify(notice)
    if not plan.study.search:
        dispatcher.proposer = Replicates(plan, plan.arms)
        return None
    from eln_study.study.search.memory import Memory
    from eln_study.study.search.proposer import Search

    memory = (Memory.copy if dry else Memory.open)(plan, where.workspace)
    return Search(plan, memory, dispatcher, foreseeing=dry)


def run_plan(plan: Plan, where: Where, connection: Connection, dispatcher: Dispatcher) -> str:
    """Returns why MLflow does not hold everything, or nothing if it does."""
    tracker = Tracker(connection, plan, dispatcher.store, dispatcher.notify)
    dispatcher.listeners.append(tracker.mark)
    search = attach(plan, where, dispatcher)

    def stop() -> None:
        dispatcher.stopping = True

    with _on_signals(stop):
        work = dispatcher.has_work()
        _save_links(plan)
        tracker.start()
        try:
            if work:
                session = ray_session(where.address, plan.code)
                with session as scratch, _on_signals(stop), located(plan.base):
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
                search.memory.suspend()
            _save_links(plan)
            tracker.close(patient=connection.served and not dispatcher.stopping)
    return tracker.problem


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
