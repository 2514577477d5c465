"""How fast a run trains and scores, and so how long further work will take."""

from __future__ import annotations

from dataclasses import dataclass

from eln_study.config.settings import Phase
from eln_study.study.running.job import Update
from eln_study.study.trial import Trial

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


class Pace:
    """All times are one worker's seconds. Ask for them only once the pace is `known`."""

    def __init__(self) -> None:
        self._training, self._scoring = _Rate(), _Rate()

    @property
    def known(self) -> bool:
        return self._training.known

    def note(self, trial: Trial, update: Update, scored_before: float | None) -> None:
        """Scoring is timed between two of its reports.

        The first also holds the phase's last evaluation, which may take as long as all the scoring.
        """
        if update.trained:
            self._training.add(update.seconds, update.trained * trial.step_cost(update.phase))
        elif update.scored is not None and scored_before is not None:
            share = update.scored - scored_before
            if share > 0:  # a retry starts over
                self._scoring.add(update.seconds, share * trial.images_scored)

    def to_train(self, trial: Trial, phase: Phase, steps: int) -> float:
        return self._training.time_for(steps * trial.step_cost(phase))

    def to_score(self, trial: Trial, share: float = 1.0) -> float:
        """Until a scoring has been timed, an image is priced as one in a pretraining batch."""
        images = share * trial.images_scored
        if self._scoring.known:
            return self._scoring.time_for(images)
        return self._training.time_for(images / trial.arm.settings.batch.labeled)
