"""Adds replicates to the arms whose comparisons are still open.

An arm gets replicate n exactly if one of its comparisons has no verdict on the n before it. That
depends on scores alone, so neither the order in which trials end nor an interruption changes it.
Under `fdr`, verdicts depend on each other, so all open comparisons take each look together.
"""

from collections.abc import Sequence

from eln_study.config.arms import Arm
from eln_study.statistics import Pair, Rule, judge_family
from eln_study.study.plan import Plan
from eln_study.study.trial import Trial
from eln_study.workspace.records import Role, compared_pairs

Names = tuple[str, str]
"""Of an arm and its baseline."""


class Replicates:
    """Proposes the trials of the arms that a study compares. A fixed number comes all at once."""

    def __init__(self, plan: Plan, arms: Sequence[Arm], role: Role = "grid") -> None:
        self.plan, self.role, self.arms = plan, role, {arm.name: arm for arm in arms}
        self.pairs = compared_pairs(arms, plan.also_compare)
        self.rule = Rule(
            max(1, len(self.pairs)), plan.study.margin, plan.looks, plan.study.correction
        )
        self.trials: dict[str, list[Trial]] = {name: [] for name in self.arms}
        self._family = [pair for pair in self.pairs if pair not in plan.incomparable]
        self._open = list(self._family) if plan.looks else []
        self._looked = dict.fromkeys(self.pairs, 0)

    def propose(self) -> list[Trial]:
        wanted = dict.fromkeys(self.arms, self.plan.fewest)
        due = self._due()
        closed = self._closed(due) if due else set()
        for pair, ended in due.items():
            self._looked[pair] = ended
            if ended == self.plan.most or pair in closed:
                self._open.remove(pair)
            else:
                wanted |= {name: max(wanted[name], ended + 1) for name in pair}
        planned = {(trial.arm.name, trial.replicate): trial for trial in self.plan.trials}
        added = []
        for name, count in wanted.items():
            for number in range(len(self.trials[name]), count):
                trial = planned.get((name, self.plan.first_replicate + number))
                if trial is None:
                    trial = self._trial(name, number)
                    self.plan.trials.append(trial)
                added.append(trial)
                self.trials[name].append(trial)
        return added

    def possible(self) -> list[Trial]:
        """The further trials, if no comparison that is open now ever gets a verdict."""
        names = dict.fromkeys(name for pair in self._open for name in pair)
        return [
            self._trial(name, number)
            for name in names
            for number in range(len(self.trials[name]), self.plan.most)
        ]

    def _trial(self, name: str, number: int) -> Trial:
        return self.plan.trial(self.arms[name], self.plan.first_replicate + number, self.role)

    def _ended(self, name: str) -> int:
        """How many of the arm's first replicates have ended for good."""
        results = [trial.result for trial in self.trials[name]]
        return next((n for n, r in enumerate(results) if not (r.ended and r.final)), len(results))

    def _due(self) -> dict[Names, int]:
        """The open comparisons that have reached a new look, and that look."""
        ended = {pair: min(map(self._ended, pair)) for pair in self._open}
        if self.rule.correction == "fdr":
            ended = dict.fromkeys(ended, min(ended.values(), default=0))
        return {p: n for p, n in ended.items() if n >= self.plan.fewest and n > self._looked[p]}

    def _closed(self, due: dict[Names, int]) -> set[Names]:
        pairs = {
            names: Pair(
                self._scores(names[0]), self._scores(names[1]), due.get(names, self._looked[names])
            )
            for names in (self._family if self.rule.correction == "fdr" else due)
        }
        # More replicates do not help an arm that has failed each time, or has no such score.
        scored = {names: pair for names, pair in pairs.items() if pair.arm and pair.baseline}
        found = judge_family(scored, self.rule)
        return {
            names for names in due if names not in found or found[names].verdict != "unresolved"
        }

    def _scores(self, name: str) -> dict[int, float]:
        metric, ended = self.plan.metric, self.trials[name][: self._ended(name)]
        return {
            n: t.result.scores[metric] for n, t in enumerate(ended) if metric in t.result.scores
        }
