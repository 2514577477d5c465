"""`eln-study run --dry-run`."""

from collections.abc import Callable, Sequence

from rich.filesize import decimal
from rich.text import Text
from rich.tree import Tree

from eln_study.cli.terminal import Terminal, duration
from eln_study.study.cost import Estimate, estimate
from eln_study.study.dry_run import PhaseTree, Preview, Work, preview, together
from eln_study.study.hardware import shows_gpu
from eln_study.study.plan import Plan
from eln_study.study.study_run import StudyRun

_MOST_BRANCHES = 24
_TOO_LONG_SECONDS, _GPU_FLOPS = 2 * 86400, 30e12
_FREE = Estimate(0, 0, 0, 0)


def show_price(studies: Sequence[StudyRun], terminal: Terminal) -> list[dict[str, float]]:
    """Returns each study's price as if it ran alone, and then that of several together."""
    plans, previews = [study.plan for study in studies], [preview(study) for study in studies]
    spans = [(ahead.sure, ahead.most) for ahead in previews]
    for plan, ahead in zip(plans, previews, strict=True):
        _show_phases(terminal, plan, ahead)
    if len(plans) > 1:
        spans.append(together(plans, previews))
        steps = _span([end.steps for end in spans[-1]], "{:,}".format)
        terminal.say(f"\nTogether:       {steps} steps; what the studies share is trained once")
    trees = [tree for span in spans for tree in span]
    costs = dict.fromkeys(trees, _FREE)
    priced = [tree for span in spans if span[1].steps for tree in span]
    if priced:
        settings, parallel = plans[0].settings, studies[0].options.parallel
        costs |= zip(priced, estimate(priced, settings, parallel), strict=True)
        ends = spans[-1][all(plan.study.search for plan in plans) :]
        _show_price(terminal, [costs[end] for end in ends])
    return [_fields(sure, costs[sure], "_min") | _fields(most, costs[most]) for sure, most in spans]


def _show_phases(terminal: Terminal, plan: Plan, ahead: Preview) -> None:
    sure, most = ahead
    tree = Tree(Text(f"{plan.study.name} (recipe {plan.study.recipe.name})", "bold"))
    _grow(tree, list((most if plan.study.search else sure).roots.values()))
    terminal.out.print(tree)
    if most.unknown:
        terminal.say(f"Up to {most.unknown} trials depend on the search; priced without pruning.")
    elif most.steps > sure.steps:
        terminal.say(f"Arms without a verdict then get more replicates, up to {plan.most}.")
    ends = [most] if plan.study.search else [sure, most]
    terminal.say(f"Steps to train: {_span([end.steps for end in ends], '{:,}'.format)}")


def _show_price(terminal: Terminal, costs: Sequence[Estimate]) -> None:
    flops = _span([cost.flops for cost in costs], "{:.2e}".format)
    time = _span([cost.seconds for cost in costs], duration)
    terminal.say(f"Compute:        {flops} FLOP, if every gate stays open")
    terminal.say(f"Disk:           {_span([cost.disk for cost in costs], decimal)}")
    if views := max(cost.views_to_encode for cost in costs):
        terminal.say(f"Feature cache:  {views:,} views to encode; the totals include them")
    memory = decimal(max(cost.memory for cost in costs))
    terminal.say(f"Memory:         about {memory} of tensors a trial, in float32")
    if costs[0].seconds < _TOO_LONG_SECONDS or shows_gpu():
        terminal.say(f"Time:           about {time} here, {costs[0].parallel} trials at a time")
    else:
        hours = _span([cost.flops / _GPU_FLOPS / 3600 for cost in costs], "{:,.1f}".format)
        terminal.say(
            f"Time:           days on this CPU; {hours} hours on one GPU that sustains "
            f"{_GPU_FLOPS / 1e12:g} TFLOP/s"
        )


def _fields(work: PhaseTree, cost: Estimate, end: str = "") -> dict[str, float]:
    return {
        f"steps_planned{end}": work.steps,
        f"seconds_estimated{end}": cost.seconds,
        f"flops_planned{end}": cost.flops,
        f"bytes_planned{end}": cost.disk,
        f"memory_estimated{end}": cost.memory,
    }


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
        left = f"{work.steps:,}"
        if work.steps != work.key.steps:
            left += f" of {work.key.steps:,}"
        stored = "stored, to be scored again" if work.rescored else "stored"
        state = (stored, "green") if work.stored else (f"{left} steps", "yellow")
        _grow(
            tree.add(Text.assemble(f"{work.phase} ({whose}): ", state)),
            list(work.following.values()),
        )
    if len(phases) > _MOST_BRANCHES:
        tree.add(f"... and {len(phases) - _MOST_BRANCHES} more")
