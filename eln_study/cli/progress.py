"""Live progress of a study: bars on a terminal, plain lines elsewhere."""

from __future__ import annotations

import time
from collections import Counter

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from eln_study.cli.terminal import Terminal, duration
from eln_study.study.planning.plan import Plan
from eln_study.study.running.dispatch import Dispatcher, TrialState

_LINE_SECONDS = 20
_MOST_BARS = 16


class StudyProgress:
    def __init__(self, terminal: Terminal, plan: Plan, dispatcher: Dispatcher) -> None:
        self.console, self.plan, self.dispatcher = terminal.errors, plan, dispatcher
        search = plan.study.search
        points, arms = (search.trials * search.replicates, 2) if search else (0, len(plan.arms))
        self._sure, most = (points + arms * count for count in (plan.fewest, plan.most))
        self.size = f"{self._sure}" + f" to {most}" * (most > self._sure)
        self._ended: Counter[str] = Counter()
        self._ran: set[TrialState] = set()
        self._last_line = 0.0
        self._live = Live(
            console=self.console, get_renderable=self._bars, refresh_per_second=1, transient=True
        )
        dispatcher.listeners.append(self._changed)

    @property
    def total(self) -> int:
        return max(self._sure, len(self.dispatcher.states))

    def stop(self) -> None:
        self._live.stop()

    def _changed(self, state: TrialState) -> None:
        if state.status == "running":
            self._ran.add(state)
            if self.console.is_terminal:
                self._live.start()
            elif state.step and time.monotonic() - self._last_line > _LINE_SECONDS:
                self._last_line = time.monotonic()
                running = "; ".join(
                    f"{s.trial.name} {_place(s)}" for s in self.dispatcher.running[:4]
                )
                self.console.print(f"{self._overall()}: {running}", soft_wrap=True)
        elif state.ended:
            self._ended[state.status] += 1
            if state in self._ran:
                metric = self.plan.metric if self.plan.metric in state.scores else "miou"
                outcome = f"{metric} {state.scores[metric]:.4g}" if state.scores else state.error
                line = f"[{self._ended.total()}/{self.total}] {state.trial.name} {state.status}"
                self.console.print(f"{line}: {outcome}" if outcome else line, soft_wrap=True)

    def _overall(self) -> str:
        dispatcher = self.dispatcher
        text = f"{self._ended.total()} of {self.total} trials done"
        if dispatcher.stopping:
            return "Saving checkpoints and stopping"
        if dispatcher.seconds_trained < 2:
            return text if dispatcher.steps_trained else f"{text}, starting workers"
        unknown, typical = self.total - len(dispatcher.states), self.plan.probes[0]
        cost = dispatcher.cost_left() + unknown * typical.step_cost("semi") * typical.keys[-1].steps
        seconds = cost * dispatcher.seconds_trained / max(dispatcher.cost_trained, 1)
        left = duration(seconds / max(1, len(dispatcher.running)))
        about = "at most" if unknown else "about"
        return f"{text}, {about} {left} left" + " for these" * bool(self.plan.looks)

    def _bars(self) -> RenderableType:
        grid = Table.grid(padding=(0, 2))
        for state in self.dispatcher.running[:_MOST_BARS]:
            steps = state.trial.arm.settings.steps
            bar = ProgressBar(steps.total, steps.before(state.phase) + state.step, width=24)
            grid.add_row(Text(state.trial.name), bar, Text(_place(state)))
        return Group(grid, Text(self._overall(), "bold"))


def _place(state: TrialState) -> str:
    if state.waiting:
        return f"waits for a shared {state.phase} phase"
    return f"{state.phase} {state.step}/{state.trial.arm.settings.steps.of(state.phase)}"
