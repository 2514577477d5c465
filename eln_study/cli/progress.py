"""Live progress of a run: bars on a terminal, plain lines elsewhere."""

from __future__ import annotations

import time
from collections.abc import Mapping
from functools import partial

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from eln_study.cli.terminal import Terminal, duration
from eln_study.study.plan import Plan
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.running.state import TrialState

_LINE_SECONDS = 20
_MOST_BARS = 16


def size(plan: Plan) -> str:
    """How many trials a study has."""
    return " to ".join(dict.fromkeys(str(_trials(plan, n)) for n in (plan.fewest, plan.most)))


def _trials(plan: Plan, replicates: int) -> int:
    search = plan.study.search
    points = search.trials * search.replicates * len(plan.spaces) if search else 0
    arms = 2 if search and not plan.study.arms else len(plan.arms)
    return points + arms * replicates


class Progress:
    def __init__(self, terminal: Terminal, plans: Mapping[Dispatcher, Plan]) -> None:
        self.console, self.plans = terminal.errors, plans
        self._ended = 0
        self._ran: set[TrialState] = set()
        self._last_line = 0.0
        self._live = Live(
            console=self.console, get_renderable=self._bars, refresh_per_second=1, transient=True
        )
        for dispatcher, plan in plans.items():
            dispatcher.listeners.append(partial(self._changed, plan))

    @property
    def total(self) -> int:
        return sum(len(one.states) + self._unknown(one) for one in self.plans)

    def stop(self) -> None:
        self._live.stop()

    def _unknown(self, dispatcher: Dispatcher) -> int:
        """The trials that are sure to come, but have not been proposed."""
        plan = self.plans[dispatcher]
        return max(0, _trials(plan, plan.fewest) - len(dispatcher.states))

    def _name(self, plan: Plan, state: TrialState) -> str:
        return f"{plan.study.name}: {state.trial.name}" if len(self.plans) > 1 else state.trial.name

    def _running(self) -> list[tuple[str, TrialState]]:
        return [(self._name(plan, s), s) for one, plan in self.plans.items() for s in one.running]

    def _changed(self, plan: Plan, state: TrialState) -> None:
        if state.status == "running":
            self._ran.add(state)
            if self.console.is_terminal:
                self._live.start()
            elif (
                state.step or state.encoded
            ) and time.monotonic() - self._last_line > _LINE_SECONDS:
                self._last_line = time.monotonic()
                running = "; ".join(f"{name} {_place(s)}" for name, s in self._running()[:4])
                self.console.print(f"{self._overall()}: {running}", soft_wrap=True)
        elif state.ended:
            self._ended += 1
            if state in self._ran:
                metric = plan.metric if plan.metric in state.scores else "miou"
                outcome = f"{metric} {state.scores[metric]:.4g}" if state.scores else state.error
                line = f"[{self._ended}/{self.total}] {self._name(plan, state)} {state.status}"
                self.console.print(f"{line}: {outcome}" if outcome else line, soft_wrap=True)

    def _overall(self) -> str:
        plans, text = self.plans, f"{self._ended} of {self.total} trials done"
        if any(one.stopping for one in plans):
            return "Saving checkpoints and stopping"
        if any(state.encoded is not None for _, state in self._running()):
            return text  # the estimate knows nothing of encoding
        if not (pace := next(iter(plans)).backlog.pace).known:
            return text if any(one.steps_trained for one in plans) else f"{text}, starting workers"
        known = {key: seconds for one in plans for key, seconds in one.seconds_left().items()}
        guessed = 0.0
        for one, plan in plans.items():
            like = plan.probes[0]
            each = pace.to_train(like, "semi", like.keys[-1].steps) + pace.to_score(like)
            guessed += self._unknown(one) * each
        left = duration((sum(known.values()) + guessed) / max(1, len(self._running())))
        about, growing = "at most" if guessed else "about", any(p.looks for p in plans.values())
        return f"{text}, {about} {left} left" + (" for these" if growing else "")

    def _bars(self) -> RenderableType:
        grid = Table.grid(padding=(0, 2))
        for name, state in self._running()[:_MOST_BARS]:
            steps = state.trial.arm.settings.steps
            bar = ProgressBar(steps.total, steps.before(state.phase) + state.step, width=24)
            grid.add_row(Text(name), bar, Text(_place(state)))
        return Group(grid, Text(self._overall(), "bold"))


def _place(state: TrialState) -> str:
    if state.encoded is not None:
        return f"encodes images {state.encoded:.0%}"
    if state.waiting:
        return f"waits for a shared {state.phase} phase"
    if state.scored is not None:
        return f"scoring {state.scored:.0%}"
    if state.compiling:
        return f"compiles {state.phase}"
    return f"{state.phase} {state.step}/{state.trial.arm.settings.steps.of(state.phase)}"
