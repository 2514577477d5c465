"""Which arms a figure shows, and their names, colours and curves."""

import itertools
from collections.abc import Sequence

import pandas as pd

from eln_study.errors import InputError
from eln_study.report.choice import Names, chosen
from eln_study.report.figures.style import MARKERS, colors, plain
from eln_study.report.results import Results
from eln_study.workspace.records import TrialResult

MOST_ARMS, MOST_CURVES = 12, 10


class Arms:
    """Those of a study that a user chose, or all. An arm has one look in every figure."""

    def __init__(
        self, results: Results, only: Sequence[str] = (), names: Sequence[str] = ()
    ) -> None:
        every = results.compared
        self.results, self.names = results, Names(names, every)
        self.all = [every[n] for n in chosen([(results, arm) for arm in every], only)]
        self.few = self.all if only else self.all[:MOST_ARMS]
        """For figures that have a colour or a column for each."""
        self.note = f" The first {len(self.few)} of {len(self.all)} arms are shown."
        self.note *= self.few != self.all
        labels = list(map(self.name, self.few))
        if names and len(set(labels)) < len(labels):
            raise InputError("--name: two arms would have the same name.")
        self.palette = dict(zip(labels, colors(len(labels)), strict=True))
        self.markers = dict(zip(labels, itertools.cycle(MARKERS)))
        """They tell arms apart in grey print too."""

    def title(self, arm: str) -> str:
        return self.results.label(arm, self.names.of_arm(self.results, arm))

    def name(self, arm: str, width: int = 36) -> str:
        """The title, as Matplotlib needs it."""
        return plain(self.title(arm), width)

    def having(self, score: str) -> list[str]:
        return [arm for arm in self.few if self.results.shared_scores(arm, score)]

    def trials(self, arm: str) -> list[TrialResult]:
        """Those whose curves are drawn: on the replicates that all arms share."""
        is_shared = self.results.comparisons.is_shared
        shared = [trial for trial in self.results.by_arm[arm] if is_shared(trial.replicate)]
        return [t for t in shared[:MOST_CURVES] if t.status in ("finished", "running")]

    def curves(self, name: str) -> pd.DataFrame:
        """A row for each point."""
        points = []
        for arm in self.few:
            label = self.name(arm)
            for trial in self.trials(arm):
                curve = self.results.curve(trial, name)
                points += [(label, trial.replicate, *point) for point in curve.items()]
        return pd.DataFrame(points, columns=["arm", "replicate", "step", "value"])
