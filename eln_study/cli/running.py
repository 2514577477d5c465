"""`eln-study run` and `eln-study report`."""

from __future__ import annotations

import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from rich.text import Text

from eln_study.cli.progress import Progress, size
from eln_study.cli.terminal import Terminal, duration
from eln_study.outcome import execute, in_memory
from eln_study.study.plan import Plan
from eln_study.study.runner import open_run
from eln_study.study.where import Where

if TYPE_CHECKING:
    from eln_study.report.results import Results

EXIT_FAILED, EXIT_INTERRUPTED = 1, 130
_MOST_ROWS, _MOST_POINTS = 60, 5


def run(
    plans: Mapping[Plan, Terminal], where: Where, terminal: Terminal, channel: TextIO | None
) -> int:
    for plan in plans:
        recipe, data = plan.study.recipe.name, plan.probes[0].catalog.name
        terminal.errors.print(f"{plan.study.name}: {size(plan)} trials, recipe {recipe}, {data}")
    notifiers = {plan: own.notice for plan, own in plans.items()}
    with open_run(notifiers, where, terminal.errors.print) as studies:
        progress = Progress(terminal, studies.plans)
        try:
            ends = execute(studies, progress.stop)
        finally:
            progress.stop()
    outputs = []
    for (dispatcher, plan), ended in zip(studies.plans.items(), ends, strict=True):
        own = plans[plan]
        if dispatcher.stopping:
            own.notice("run the same command again to resume.", "Interrupted")
        else:
            show_results(own, ended.results, ended.report)
            own.say(f"Trained:  {_trained(dispatcher.steps_trained, dispatcher.seconds_trained)}")
        if channel:
            outputs.append(
                as_object(
                    in_memory(plan, dispatcher),
                    own,
                    report=ended.report and str(ended.report),
                    steps_trained=dispatcher.steps_trained,
                    seconds_trained=dispatcher.seconds_trained,
                )
            )
    steps = sum(dispatcher.steps_trained for dispatcher in studies.plans)
    seconds = sum(dispatcher.seconds_trained for dispatcher in studies.plans)
    if len(plans) > 1:
        terminal.say(f"\nIn all:   {_trained(steps, seconds)}")
    if channel:
        emit(channel, outputs, steps_trained=steps, seconds_trained=seconds)
    if any(dispatcher.stopping for dispatcher in studies.plans):
        return EXIT_INTERRUPTED
    failed = any(state.status == "failed" for one in studies.plans for state in one.states)
    return EXIT_FAILED if failed else 0


def _trained(steps: int, seconds: float) -> str:
    return f"{steps:,} steps, in {duration(seconds)} of worker time" if steps else "nothing new"


def show_results(terminal: Terminal, results: Results, report: Path | None) -> None:
    from eln_study.report.tables.verdicts import answer_tables, points_table
    from eln_study.report.text.answer import answer
    from eln_study.report.text.warnings import warnings

    terminal.say()
    terminal.out.print(Text(terminal.prefix + answer(results), "bold"))
    if points := points_table(results):
        terminal.table(points, _MOST_POINTS)
    for table in answer_tables(results):
        terminal.table(table, _MOST_ROWS)
    terminal.say()
    for warning in warnings(results):
        terminal.notice(warning, "Warning")
    if report:
        terminal.say(f"Report:   {report}")
        terminal.say(f"Trials:   {report.with_name('results.csv')}")
    if connection := results.connection:
        terminal.say(f"MLflow:   {connection.link(results.experiment_id)}")
        if report and results.latest:
            link = connection.report_link(results.experiment_id, results.report_run)
            terminal.say(f"          its report: {link}")
        if connection.local:
            root = connection.workspace.root
            option = "" if root == Path.cwd() else f" --workspace {shlex.quote(str(root))}"
            terminal.say(f"          once `eln-study ui{option}` is running")


def emit(channel: TextIO, studies: Sequence[dict[str, Any]], **totals: Any) -> None:
    """What `--json` writes: one study's object, or several of those with their totals."""
    print(json.dumps({"studies": studies, **totals} if studies[1:] else studies[0]), file=channel)


def as_object(results: Results, terminal: Terminal, **fields: Any) -> dict[str, Any]:
    from eln_study.report.json_output import as_json, left_out_as_json
    from eln_study.report.text.answer import answer

    trials = [
        {
            "arm": trial.arm,
            "replicate": trial.replicate,
            "params": results.arms[trial.arm].params,
            "status": trial.status,
            "miou": trial.scores.get("miou"),
            # Apart, so that two runs of a study give equal scores.
            "scores": {k: v for k, v in trial.scores.items() if not k.startswith("cost/")},
            "cost": {
                k.removeprefix("cost/"): v for k, v in trial.scores.items() if k.startswith("cost/")
            },
            "run_id": trial.run_id,
            "role": results.arms[trial.arm].role,
            "error": trial.error or None,
        }
        for trial in results.trials
    ]
    output = {"study": results.plan.study, "answer": answer(results), **fields}
    output |= {"comparisons": as_json(results), "not_compared": left_out_as_json(results)}
    return output | {"trials": trials, "notices": terminal.notices}
