"""`eln-study run` and `eln-study report`."""

from __future__ import annotations

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from rich.filesize import decimal
from rich.text import Text
from rich.tree import Tree

from eln_study.api import execute
from eln_study.cli.progress import StudyProgress
from eln_study.cli.terminal import Terminal, duration
from eln_study.study.planning.plan import Plan
from eln_study.study.preview import Work, preview
from eln_study.study.runner import Where
from eln_study.study.running.dispatch import Dispatcher

if TYPE_CHECKING:
    from eln_study.report.results import Results

EXIT_FAILED, EXIT_INTERRUPTED = 1, 130
_MOST_ROWS, _MOST_POINTS, _MOST_BRANCHES = 60, 5, 24


def run(plan: Plan, where: Where, terminal: Terminal, channel: TextIO | None) -> int:
    dispatcher = Dispatcher(where.store(), terminal.notice)
    progress = StudyProgress(terminal, plan, dispatcher)
    data = plan.probes[0].catalog.name
    terminal.errors.print(
        f"{plan.study.name}: {progress.total} trials, recipe {plan.study.recipe.name}, {data}"
    )
    try:
        ended = execute(plan, where, dispatcher, progress.stop)
    finally:
        progress.stop()
    if ended.interrupted:
        terminal.notice("run the same command again to go on from here.", "Interrupted")
    else:
        show_results(terminal, ended.results, ended.report)
        steps, seconds = dispatcher.steps_trained, duration(dispatcher.seconds_trained)
        terminal.say(
            f"Trained:  {steps:,} steps, in {seconds} of worker time"
            if steps
            else "Trained:  nothing new"
        )
    _emit(
        channel,
        plan,
        dispatcher,
        report=ended.report and str(ended.report),
        steps_trained=dispatcher.steps_trained,
        seconds_trained=dispatcher.seconds_trained,
    )
    failed = any(state.status == "failed" for state in dispatcher.states)
    return EXIT_INTERRUPTED if ended.interrupted else EXIT_FAILED if failed else 0


def show_results(terminal: Terminal, results: Results, report: Path | None) -> None:
    from eln_study.report import findings, summary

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


def dry_run(plan: Plan, where: Where, terminal: Terminal, channel: TextIO | None) -> int:
    ahead = preview(plan, where)
    tree = Tree(Text(f"{plan.study.name} (recipe {plan.study.recipe.name})", "bold"))
    _grow(tree, list(ahead.roots.values()))
    terminal.out.print(tree)
    if ahead.further_points:
        terminal.say(
            f"Up to {ahead.further_points} trials depend on the search; priced as the defaults."
        )
    terminal.say(f"Steps to train: {ahead.steps:,}")
    price: dict[str, float] = {"seconds_estimated": 0, "flops_planned": 0, "bytes_planned": 0}
    if ahead.steps:
        from eln_study.study.planning.estimate import estimate

        cost = estimate(ahead, plan.settings, where.parallel)
        price = dict(zip(price, (cost.seconds, cost.flops, cost.disk), strict=True))
        terminal.say(f"Compute:        {cost.flops:.2e} FLOP, if every gate stays open")
        terminal.say(f"Disk:           {decimal(cost.disk)}")
        terminal.say(
            f"Time:           about {duration(cost.seconds)} here, {cost.parallel} trials at a time"
        )
    _emit(channel, plan, ahead.dispatcher, report=None, steps_planned=ahead.steps, **price)
    return 0


def _grow(tree: Tree, phases: list[Work]) -> None:
    for work in sorted(phases, key=lambda work: work.trials[0].replicate)[:_MOST_BRANCHES]:
        trials = work.trials
        whose = (
            f"replicate {trials[0].replicate}" if work.phase == "pretrain" else trials[0].arm.name
        )
        if len(trials) > 1:
            whose += f", shared by {len(trials)} trials"
        left = f"{work.steps:,}" + f" of {work.key.steps:,}" * (work.steps != work.key.steps)
        state = ("stored", "green") if work.stored else (f"{left} steps", "yellow")
        _grow(
            tree.add(Text.assemble(f"{work.phase} ({whose}): ", state)),
            list(work.following.values()),
        )
    if len(phases) > _MOST_BRANCHES:
        tree.add(f"... and {len(phases) - _MOST_BRANCHES} more")


def _emit(channel: TextIO | None, plan: Plan, dispatcher: Dispatcher, **fields: Any) -> None:
    if channel:
        trials = [
            {
                "arm": state.trial.arm.name,
                "replicate": state.trial.replicate,
                "params": state.trial.arm.params,
                "status": state.status,
                "miou": state.scores.get("miou"),
                "run_id": state.run_id,
                "role": state.trial.role,
                "error": state.error or None,
            }
            for state in dispatcher.states
        ]
        print(json.dumps({"study": plan.study.name, **fields, "trials": trials}), file=channel)
