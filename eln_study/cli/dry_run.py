"""`eln-study run --dry-run`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TextIO

from rich.filesize import decimal
from rich.text import Text
from rich.tree import Tree

from eln_study.api import in_memory
from eln_study.cli.running import emit
from eln_study.cli.terminal import Terminal, duration
from eln_study.study.planning.estimate import Estimate, estimate
from eln_study.study.planning.plan import Plan
from eln_study.study.planning.work import Work
from eln_study.study.preview import preview
from eln_study.study.where import Where

_MOST_BRANCHES = 24


def dry_run(plan: Plan, where: Where, terminal: Terminal, channel: TextIO | None) -> int:
    dispatcher, sure, most = preview(plan, where, terminal.notice)
    tree = Tree(Text(f"{plan.study.name} (recipe {plan.study.recipe.name})", "bold"))
    _grow(tree, list((most if plan.study.search else sure).roots.values()))
    terminal.out.print(tree)
    if most.unknown:
        terminal.say(f"Up to {most.unknown} trials depend on the search; priced without pruning.")
    elif most.steps > sure.steps:
        terminal.say(f"Arms without a verdict then get more replicates, up to {plan.most}.")
    ends = [most] if plan.study.search else [sure, most]
    terminal.say(f"Steps to train: {_span([end.steps for end in ends], '{:,}'.format)}")
    costs = [Estimate(0, 0, 0, 0)] * 2
    if most.steps:
        costs = estimate([sure, most], plan.settings, where.parallel)
        shown = costs[-len(ends) :]
        flops = _span([cost.flops for cost in shown], "{:.2e}".format)
        time = _span([cost.seconds for cost in shown], duration)
        terminal.say(f"Compute:        {flops} FLOP, if every gate stays open")
        terminal.say(f"Disk:           {_span([cost.disk for cost in shown], decimal)}")
        terminal.say(f"Time:           about {time} here, {shown[0].parallel} trials at a time")
    price = {
        name + end: value
        for end, work, cost in zip(("_min", ""), (sure, most), costs, strict=True)
        for name, value in (
            ("steps_planned", work.steps),
            ("seconds_estimated", cost.seconds),
            ("flops_planned", cost.flops),
            ("bytes_planned", cost.disk),
        )
    }
    if channel:
        emit(channel, in_memory(plan, dispatcher), terminal, report=None, **price)
    return 0


def _span(values: Sequence[float], show: Callable[..., str]) -> str:
    return " to ".join(dict.fromkeys(map(show, values)))


def _grow(tree: Tree, phases: list[Work]) -> None:
    for work in sorted(phases, key=lambda work: work.trials[0].replicate)[:_MOST_BRANCHES]:
        trials = work.trials
        whose = (
            f"replicate {trials[0].replicate}" if work.phase == "pretrain" else trials[0].arm.name
        )
        if len(trials) > 1:
            whose += f", shared by {len(trials)} trials"
        left = f"{work.steps:,}" + f" of {work.key.steps:,}" * (work.steps != work.key.steps)
        stored = "stored" + ", to be scored again" * work.rescored
        state = (stored, "green") if work.stored else (f"{left} steps", "yellow")
        _grow(
            tree.add(Text.assemble(f"{work.phase} ({whose}): ", state)),
            list(work.following.values()),
        )
    if len(phases) > _MOST_BRANCHES:
        tree.add(f"... and {len(phases) - _MOST_BRANCHES} more")
