"""How fast a run trains and scores, and so how long further work will take."""

from dataclasses import dataclass

from eln_study.config.phases import PHASES
from eln_study.config.settings import Phase
from eln_study.study.scheduler import Scheduler
from eln_study.study.trial import Trial
from eln_study.study.tune.worker_output import Update
from eln_study.workspace.store import Key

_ENOUGH_SECONDS = 2


@dataclass
class _Rate:
    seconds: float = 0.0
    work: float = 0.0

    def add(self, seconds: float, work: float) -> None:
        self.seconds += seconds
        self.work += work

    @property
    def known(self) -> bool:
        return self.seconds >= _ENOUGH_SECONDS and self.work > 0

    def time_for(self, work: float) -> float:
        return work * self.seconds / self.work


class Throughput:
    """All times are one worker's seconds. Ask for them only once the speed is `known`."""

    def __init__(self) -> None:
        self._training, self._scoring = _Rate(), _Rate()
        self._last: dict[Trial, Update] = {}
        self._reached: dict[Key, int] = {}

    @property
    def known(self) -> bool:
        return self._training.known

    def note(self, trial: Trial, update: Update) -> None:
        """Scoring is timed between two of its reports.

        The first also holds the phase's last evaluation, which may take as long as all the scoring.
        """
        before, self._last[trial] = self._last.get(trial, update), update
        key = trial.keys[PHASES.index(update.phase)].phase
        self._reached[key] = max(update.step, self._reached.get(key, 0))
        if is_compiling(trial, before):
            return
        if update.trained:
            self._training.add(update.seconds, update.trained * trial.step_cost(update.phase))
        elif update.scored is not None and before.scored is not None:
            share = update.scored - before.scored
            if share > 0:  # a retry starts over
                self._scoring.add(update.seconds, share * trial.images_scored)

    def seconds_left(self, scheduler: Scheduler) -> float:
        """For the trials that are known so far. A phase that several share counts once."""
        seconds: dict[Key, float] = {}
        for study in list(scheduler.open):
            for trial in [*study.queued, *study.running]:
                phases = {key.phase: phase for phase, key in zip(PHASES, trial.keys, strict=True)}
                scored = self._last[trial].scored if trial in self._last else None
                for key, start in scheduler.to_train(trial).items():
                    steps = key.steps - max(start, self._reached.get(key, 0))
                    seconds[key] = self.to_train(trial, phases[key], steps)
                    if phases[key] == "semi":
                        seconds[key] += self.to_score(trial, 1 - (scored or 0.0))
        return sum(seconds.values())

    def to_train(self, trial: Trial, phase: Phase, steps: int) -> float:
        return self._training.time_for(steps * trial.step_cost(phase))

    def to_score(self, trial: Trial, share: float = 1.0) -> float:
        """Until a scoring has been timed, an image is priced as one in a pretraining batch."""
        images = share * trial.images_scored
        if self._scoring.known:
            return self._scoring.time_for(images)
        return self._training.time_for(images / trial.arm.settings.batch.labeled)


def is_compiling(trial: Trial, update: Update) -> bool:
    """Whether its next step may take minutes, which says nothing of the steps after it."""
    return trial.arm.settings.runtime.compile and update.step == 0
