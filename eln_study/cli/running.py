"""`eln-study run` and `eln-study report`."""

from __future__ import annotations

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from rich.text import Text

from eln_study.api import execute, in_memory
from eln_study.cli.progress import StudyProgress
from eln_study.cli.terminal import Terminal, duration
from eln_study.study.planning.plan import Plan
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.where import Where

if TYPE_CHECKING:
    from eln_study.report.results import Results

EXIT_FAILED, EXIT_INTERRUPTED = 1, 130
_MOST_ROWS, _MOST_POINTS = 60, 5


def run(plan: Plan, where: Where, terminal: Terminal, channel: TextIO | None) -> int:
    dispatcher = Dispatcher(where.store(), terminal.notice)
    progress = StudyProgress(terminal, plan, dispatcher)
    data = plan.probes[0].catalog.name
    terminal.errors.print(
        f"{plan.study.name}: {progress.size} trials, recipe {plan.study.recipe.name}, {data}"
    )
    try:
        ended = execute(plan, where, dispatcher, progress.stop)
    finally:
        progress.stop()
    if dispatcher.stopping:
        terminal.notice("run the same command again to go on from here.", "Interrupted")
    else:
        show_results(terminal, ended.results, ended.report)
        steps, seconds = dispatcher.steps_trained, duration(dispatcher.seconds_trained)
        terminal.say(
            f"Trained:  {steps:,} steps, in {seconds} of worker time"
            if steps
            else "Trained:  nothing new"
        )
    if channel:
        emit(
            channel,
            in_memory(plan, dispatcher),
            terminal,
            report=ended.report and str(ended.report),
            steps_trained=dispatcher.steps_trained,
            seconds_trained=dispatcher.seconds_trained,
        )
    failed = any(state.status == "failed" for state in dispatcher.states)
    return EXIT_INTERRUPTED if dispatcher.stopping else EXIT_FAILED if failed else 0


def show_results(terminal: Terminal, results: Results, report: Path | None) -> None:
    from eln_study.report import findings, summary

    terminal.say()
    terminal.out.print(Text(findings.answer(results), "bold"))
    if points := summary.points_table(results):
        terminal.table(points, _MOST_POINTS)
    for table in summary.answer_tables(results):
        terminal.table(table, _MOST_ROWS)
    terminal.say()
    for warning in findings.warnings(results):
        terminal.notice(warning, "Warning")
    if report:
        terminal.say(f"Report:   {report}")
        terminal.say(f"Trials:   {report.with_name('results.csv')}")
    if connection := results.connection:
        terminal.say(f"MLflow:   {connection.link(results.experiment_id)}")
        if connection.local:
            root = connection.workspace.root
            option = "" if root == Path.cwd() else f" --workspace {shlex.quote(str(root))}"
            terminal.say(f"          once `eln-study ui{option}` is running")


def emit(channel: TextIO, results: Results, terminal: Terminal, **fields: Any) -> None:
    """The object that `--json` writes."""
    from eln_study.report.comparisons import as_json
    from eln_study.report.findings import answer

    trials = [
        {
            "arm": trial.arm,
            "replicate": trial.replicate,
            "params": results.arms[trial.arm].params,
            "status": trial.status,
            "miou": trial.scores.get("miou"),
            "scores": trial.scores,
            "run_id": trial.run_id,
            "role": results.arms[trial.arm].role,
            "error": trial.error or None,
        }
        for trial in results.trials
    ]
    output = {"study": results.plan.study, "answer": answer(results), **fields}
    output |= {"comparisons": as_json(results), "trials": trials}
    print(json.dumps(output | {"notices": terminal.notices}), file=channel)
