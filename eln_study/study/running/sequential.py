"""Adds replicates to the arms whose comparisons are still open.

An arm gets replicate n exactly if one of its comparisons has no verdict on the n before it. That
depends on scores alone, so neither the order in which trials end nor an interruption changes it.
"""

from __future__ import annotations

from collections.abc import Sequence

from eln_study.config.arms import Arm
from eln_study.statistics import Rule, judge
from eln_study.study.planning.plan import Plan
from eln_study.study.planning.trial import Trial
from eln_study.study.running.state import TrialState
from eln_study.workspace.records import Role, compared_pairs


class Replicates:
    """Proposes the trials of the arms that a study compares. A fixed number comes all at once."""

    eager = True

    def __init__(self, plan: Plan, arms: Sequence[Arm], role: Role = "grid") -> None:
        self.plan, self.role, self.arms = plan, role, {arm.name: arm for arm in arms}
        self.pairs = compared_pairs(arms, plan.also_compare)
        self.rule = Rule(max(1, len(self.pairs)), plan.study.margin, plan.looks)
        self.states: dict[str, list[TrialState]] = {name: [] for name in self.arms}
        comparable = [pair for pair in self.pairs if pair not in plan.incomparable]
        self._open = comparable if plan.looks else []
        self._looked = dict.fromkeys(self.pairs, 0)

    def propose(self) -> list[TrialState]:
        wanted = dict.fromkeys(self.arms, self.plan.fewest)
        for pair in list(self._open):
            ended = min(map(self._ended, pair))
            if ended < self.plan.fewest or ended == self._looked[pair]:
                continue
            self._looked[pair] = ended
            if ended == self.plan.most or self._closed(pair, ended):
                self._open.remove(pair)
            else:
                wanted |= {name: max(wanted[name], ended + 1) for name in pair}
        planned = {(trial.arm.name, trial.replicate): trial for trial in self.plan.trials}
        added = []
        for name, count in wanted.items():
            for number in range(len(self.states[name]), count):
                if (trial := planned.get((name, self.plan.first_replicate + number))) is None:
                    self.plan.trials.append(trial := self._trial(name, number))
                added.append(TrialState(trial))
                self.states[name].append(added[-1])
        return added

    def record(self, state: TrialState) -> None:
        """Nothing to keep: `propose` reads the states themselves."""

    def possible(self) -> list[Trial]:
        """The further trials, if no comparison that is open now ever gets a verdict."""
        names = dict.fromkeys(name for pair in self._open for name in pair)
        return [
            self._trial(name, number)
            for name in names
            for number in range(len(self.states[name]), self.plan.most)
        ]

    def _trial(self, name: str, number: int) -> Trial:
        return self.plan.trial(self.arms[name], self.plan.first_replicate + number, self.role)

    def _ended(self, name: str) -> int:
        """How many of the arm's first replicates have ended for good."""
        states = self.states[name]
        return next((n for n, s in enumerate(states) if not (s.ended and s.final)), len(states))

    def _closed(self, pair: tuple[str, str], ended: int) -> bool:
        metric = self.plan.metric
        arm, baseline = (
            {
                n: s.scores[metric]
                for n, s in enumerate(self.states[name][:ended])
                if metric in s.scores
            }
            for name in pair
        )
        # More replicates do not help an arm that has failed each time, or has no such score.
        return (
            not (arm and baseline) or judge(arm, baseline, self.rule, ended).verdict != "unresolved"
        )
