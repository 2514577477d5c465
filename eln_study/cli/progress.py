"""Live progress of a run: bars on a terminal, plain lines elsewhere."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from eln_study.cli.terminal import Terminal, duration
from eln_study.data.ingest.scan import OnScan
from eln_study.study.scheduler import Observer, Scheduler
from eln_study.study.study_run import StudyRun
from eln_study.study.throughput import Throughput, is_compiling
from eln_study.study.trial import Trial
from eln_study.study.tune.worker_output import Update

_LINE_SECONDS = 20
_MOST_BARS = 16


class Progress(Observer):
    def __init__(self, terminal: Terminal, *, several: bool = False) -> None:
        super().__init__(several=several)
        self.terminal, self.console = terminal, terminal.errors
        self.throughput = Throughput()
        self._terminals: dict[str, Terminal] = {}
        self._ended, self._last_line = 0, 0.0

    def about(self, study: str) -> Terminal:
        """Its notices are kept, and name the study if there are several."""
        if not self.several:
            return self.terminal
        return self._terminals.setdefault(study, self.terminal.about(study))

    def checking_files(self) -> AbstractContextManager[OnScan]:
        return self.terminal.counting("Checking files")

    def notice(self, study: str, text: str) -> None:
        self.about(study).notice(text)

    def say(self, text: str) -> None:
        self.console.print(text)

    @contextmanager
    def watching(self, scheduler: Scheduler) -> Iterator[None]:
        self._scheduler = scheduler
        self._live = Live(
            console=self.console, get_renderable=self._bars, refresh_per_second=1, transient=True
        )
        try:
            yield
        finally:
            self._live.stop()

    def changed(self, study: StudyRun, trial: Trial) -> None:
        result, update = trial.result, study.running.get(trial)
        if update:
            self.throughput.note(trial, update)
            due = time.monotonic() - self._last_line > _LINE_SECONDS
            if self.console.is_terminal:
                self._live.start()
            elif due and (update.step or update.encoded):
                self._last_line = time.monotonic()
                places = [f"{name} {_place(t, u)}" for name, t, u in self._running()[:4]]
                self.console.print(f"{self._overall()}: {'; '.join(places)}", soft_wrap=True)
        elif result.ended:
            self._ended += 1
            if result.started:
                metric = study.plan.metric if study.plan.metric in result.scores else "miou"
                outcome = f"{metric} {result.scores[metric]:.4g}" if result.scores else result.error
                line = f"[{self._ended}/{self._total()}] {self._name(study, trial)} {result.status}"
                self.console.print(f"{line}: {outcome}" if outcome else line, soft_wrap=True)

    def _total(self) -> int:
        return sum(len(study.trials) + _to_come(study) for study in self._scheduler.studies)

    def _name(self, study: StudyRun, trial: Trial) -> str:
        return f"{study.name}: {trial.name}" if self.several else trial.name

    def _running(self) -> list[tuple[str, Trial, Update]]:
        return [
            (self._name(study, trial), trial, update)
            for study in self._scheduler.studies
            for trial, update in study.running.copy().items()  # the bars have their own thread
        ]

    def _overall(self) -> str:
        studies, running, speed = self._scheduler.studies, self._running(), self.throughput
        text = f"{self._ended} of {self._total()} trials done"
        if self._scheduler.stopping:
            return "Saving checkpoints and stopping"
        if any(update.encoded is not None for _, _, update in running):
            return text  # the estimate knows nothing of encoding
        if not speed.known:
            started = any(study.steps_trained for study in studies)
            return text if started else f"{text}, starting workers"
        guessed = 0.0
        for study in studies:
            like = study.plan.probes[0]
            each = speed.to_train(like, "semi", like.keys[-1].steps) + speed.to_score(like)
            guessed += _to_come(study) * each
        left = duration((speed.seconds_left(self._scheduler) + guessed) / max(1, len(running)))
        about = "at most" if guessed else "about"
        growing = any(study.plan.looks for study in studies)
        return f"{text}, {about} {left} left" + (" for these" if growing else "")

    def _bars(self) -> RenderableType:
        grid = Table.grid(padding=(0, 2))
        for name, trial, update in self._running()[:_MOST_BARS]:
            steps = trial.arm.settings.steps
            bar = ProgressBar(steps.total, steps.before(update.phase) + update.step, width=24)
            grid.add_row(Text(name), bar, Text(_place(trial, update)))
        return Group(grid, Text(self._overall(), "bold"))


def _to_come(study: StudyRun) -> int:
    """The trials that are sure to come, but have not been proposed."""
    return max(0, study.plan.count(study.plan.fewest) - len(study.trials))


def _place(trial: Trial, update: Update) -> str:
    if update.encoded is not None:
        return f"encodes images {update.encoded:.0%}"
    if update.state == "waiting":
        return f"waits for a shared {update.phase} phase"
    if update.scored is not None:
        return f"scoring {update.scored:.0%}"
    if is_compiling(trial, update):
        return f"compiles {update.phase}"
    return f"{update.phase} {update.step}/{trial.arm.settings.steps.of(update.phase)}"
