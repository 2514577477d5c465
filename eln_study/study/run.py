"""The one function that runs studies, for the command line and for Python."""

import functools
import importlib
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing.pool import AsyncResult, ThreadPool
from pathlib import Path
from typing import Any

from eln_study.study.options import RunOptions
from eln_study.study.plan import make_plans
from eln_study.study.preflight import preflight
from eln_study.study.resources import ResourcePlan
from eln_study.study.scheduler import Observer, Scheduler
from eln_study.study.study_run import StudyRun
from eln_study.study.tune.cluster import is_running, start_ray
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.store_users import inherit_claims
from eln_study.workspace.upgrade import upgrade_workspace


def run_studies(
    files: Sequence[str | Path], options: RunOptions, observer: Observer
) -> list[StudyRun]:
    """Plan and check all, train what the store lacks, and report. A dry run only plans."""
    with observer.checking_files() as on_scan:
        plans = make_plans(files, options, on_scan)
    for plan in plans:
        for notice in plan.notices:
            observer.notice(plan.study.name, notice)
    preflight(plans, options, observer)
    if options.dry_run:
        return [StudyRun(plan, options, observer.notice) for plan in plans]

    workspace, notify = options.workspace, functools.partial(observer.notice, plans[0].study.name)
    upgrade_workspace(workspace, notify)
    with ExitStack() as stack:
        with workspace.setting_up():
            inherit_claims(options.store.storage, workspace)
        for plan in plans:
            stack.enter_context(workspace.running(plan.study.name))
            data = plan.probes[0].catalog.name
            observer.say(
                f"{plan.study.name}: {plan.size} trials, recipe {plan.study.recipe.name}, {data}"
            )
        # For both threads at once: the filters are the whole process's.
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        # It opens MLflow while Ray starts, and writes a study's report while the next ones train.
        side = stack.enter_context(ThreadPool(1))  # a second Ctrl-C does not wait for it
        arguments = (workspace, options.tracking_uri), {"create": True, "notify": notify}
        connect = functools.cache(lambda: side.apply_async(Connection, *arguments))
        if options.tracking_uri:
            connect().get()  # a wrong one is refused before Ray starts

        studies, reports = [StudyRun(plan, options, observer.notice) for plan in plans], []
        scheduler = Scheduler(
            studies, observer, lambda study: reports.append(side.apply_async(study.write_report))
        )
        stack.enter_context(_on_signals(scheduler.stop))
        with observer.watching(scheduler):
            try:
                _train(scheduler, options, connect, side)
            finally:
                scheduler.interrupt()
        for report in reports:
            report.get()
    return studies


def _train(
    scheduler: Scheduler,
    options: RunOptions,
    connect: Callable[[], AsyncResult[Connection]],
    side: ThreadPool,
) -> None:
    """If the store answers every trial, Ray is not started."""
    studies = scheduler.studies

    def size(*, joined: bool) -> ResourcePlan:
        plans = {study.plan: study.notify for study in studies}
        resources = ResourcePlan(plans, options.parallel, joined=joined)
        for line in resources.devices():
            scheduler.observer.say(line)
        return resources

    def start_logging() -> None:
        for study in studies:
            study.logger.start(connect().get())

    local = None if options.address or is_running() else size(joined=False)
    work = [scheduler.has_work(study) for study in studies]
    for study in studies:
        study.save_plan()
    try:
        if any(work):
            session = start_ray(options.address, studies[0].plan.builder.code, meanwhile=connect)
            with session as scratch, _on_signals(scheduler.stop):
                start_logging()
                from eln_study.study.tune.tuner import run_trials

                # The report's libraries take seconds to import. The end need not wait for that.
                side.apply_async(importlib.import_module, ["eln_study.report.html"])
                run_trials(scheduler, local or size(joined=True), scratch)
    except SystemExit:  # while it starts, Ray answers SIGTERM with this
        scheduler.stop()
    except Exception:
        if not scheduler.stopping:  # Ctrl-C also reaches a Ray that is still starting
            raise
    start_logging()
    scheduler.close_ended()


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
