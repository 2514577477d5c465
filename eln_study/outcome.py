"""Takes a run to its outcome: each study's results and report."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from eln_study.errors import InputError, first_line
from eln_study.study.plan import Plan
from eln_study.study.rerun_files import sources_of
from eln_study.study.runner import Run
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.running.state import TrialState
from eln_study.study.running.stored import stored_counts
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.sources import save_sources

if TYPE_CHECKING:
    from eln_study.report.results import Results

_PAGE = "eln_study.report.html"


@dataclass
class Ended:
    results: Results
    report: Path | None


def execute(run: Run, on_trained: Callable[[], None] = lambda: None) -> list[Ended]:
    """Train, log and report. An interrupted study has no report."""

    def get_ready(state: TrialState) -> None:
        # The report's libraries take seconds to import. Neither the start nor the end waits.
        if state.ended and state.started and _PAGE not in sys.modules:
            run.aside(lambda: importlib.import_module(_PAGE))

    workspace = run.where.workspace
    for dispatcher, plan in run.plans.items():
        dispatcher.listeners.append(get_ready)
        with suppress(OSError, InputError):  # the folder then says that it lacks the study file
            workspace.move_records(plan.study.name)
            save_sources(workspace, plan.study.name, plan.record().revision, sources_of(plan))
    ended = run.execute(_report, on_trained)
    return [ended.get(one) or Ended(in_memory(plan, one), None) for one, plan in run.plans.items()]


def _report(plan: Plan, dispatcher: Dispatcher, connection: Connection, problem: str) -> Ended:
    """From MLflow; or from memory, if there is a `problem` with that."""
    from mlflow.exceptions import MlflowException

    from eln_study.report.folder import write_folder
    from eln_study.report.results import results_of

    def ended(results: Results) -> Ended:
        return Ended(results, write_folder(results, connection.workspace, dispatcher.notify))

    if not problem:
        try:
            return ended(results_of(connection, plan.record()))
        except (MlflowException, InputError, OSError) as error:
            problem = first_line(error)
    dispatcher.notify(
        f"MLflow or the report is behind ({problem}). No training is lost: run the same "
        "command again to catch up."
    )
    results = in_memory(plan, dispatcher)
    try:
        return ended(results)
    except OSError:
        return Ended(results, None)


def in_memory(plan: Plan, dispatcher: Dispatcher) -> Results:
    """The results as the driver knows them: without curves or pictures."""
    from eln_study.report.results import Results
    from eln_study.report.trial_result import TrialResult

    trials = [
        TrialResult(
            s.trial.arm.name,
            s.trial.replicate,
            s.status,
            s.scores_and_cost,
            s.error,
            s.run_id,
            s.made_with,
            functools.partial(stored_counts, dispatcher.store, s.trial.keys[-1]),
        )
        for s in dispatcher.in_order()
    ]
    return Results(plan.record(), trials)
