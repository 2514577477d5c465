"""All of a study's comparisons. Every table, figure, sentence and JSON takes them from here."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eln_study.counts import COUNTED, class_ious
from eln_study.scores import describe
from eln_study.statistics import Comparison, Pair, Rule, judge, judge_family
from eln_study.statistics.images import Values, interval_with_images, leave_one_out
from eln_study.workspace.records import PlanRecord, TrialResult, scores_by_replicate

AUROC = "filter/auroc"
AUROC_MARGIN = 0.02
_TRIVIAL = ("none", "oracle")
"""Their AUROC is 0.5 and 1, whatever is trained."""
_ROUNDING = 1e-18


class Judged(NamedTuple):
    arm: str
    baseline: str
    metric: str
    comparison: Comparison


class ClassPart(NamedTuple):
    """What one class does to a difference in mIoU."""

    name: str
    difference: float
    """The mean paired difference in its IoU."""
    variance_share: float | None
    """Its covariance with the difference in mIoU, as a share of that variance. They sum to 1."""


def diverged_replicates(trials: Sequence[TrialResult]) -> set[int]:
    """Other failures, such as a full disk, say nothing about the arm."""
    return {t.replicate for t in trials if t.status == "failed" and "diverged" in t.error}


def trial_ious(trial: TrialResult, prefix: str = "") -> dict[int, float]:
    """By class. Only the student's on the validation split are among its scores."""
    if not prefix:
        return {int(k[4:]): iou for k, iou in trial.scores.items() if k.startswith("iou/")}
    counts = trial.read("counts")
    return class_ious(counts, prefix) if counts and f"{prefix}counts" in counts else {}


class Comparisons:
    """`Results.comparisons`. It yields those in the study's metric first."""

    def __init__(
        self, plan: PlanRecord, by_arm: Mapping[str, Sequence[TrialResult]], *, test: bool = False
    ) -> None:
        self._plan, self._by_arm = plan, by_arm
        self._jackknifed: dict[tuple[str, int, str], Values | None] = {}
        self._test = test or bool(plan.search)
        self._arms = {arm.name: arm for arm in plan.arms if arm.role != "search"}
        self.rule = Rule(
            len(plan.pairs), plan.margin, plan.looks, plan.correction, minimize=plan.minimizes()
        )
        self._first = plan.point_replicates
        """A confirmation's replicates follow those of the points."""

    def __iter__(self) -> Iterator[Judged]:
        return itertools.chain(self.main, self.on_test, self.on_auroc)

    @cached_property
    def main(self) -> list[Judged]:
        """In the study's metric. These alone decide when it stops."""
        return self._possible(self._plan.pairs, self._plan.metric, self.rule.margin)

    @cached_property
    def left_out(self) -> list[Judged]:
        """Those of the study's comparisons that cannot be made. Each says `why_not`."""
        planned = self._planned.items()
        return [Judged(*pair, self._plan.metric, one) for pair, one in planned if one.why_not]

    @cached_property
    def on_test(self) -> list[Judged]:
        """The same pairs on the test split: on request, and always for a search."""
        metric = f"test_{self._plan.metric}"
        pairs = [p for p in self._plan.pairs if self._test and self._scores(p[0], metric)]
        return self._possible(pairs, metric, self.rule.margin)

    @property
    def headline(self) -> list[Judged]:
        """A search was tuned on the validation images, so its answer is from the test split."""
        return self.on_test if self._plan.search and self.on_test else self.main

    @cached_property
    def on_auroc(self) -> list[Judged]:
        """The study's pairs in which both filters rank pixels; failing that, against the first."""
        ranking = {
            arm: None
            for arm, record in self._arms.items()
            if self._scores(arm, AUROC)
            and (self._plan.settings | record.settings).get("filter") not in _TRIVIAL
        }
        if self._plan.metric == AUROC or len(ranking) < 2:
            return []
        first, *others = ranking
        pairs = [pair for pair in self._plan.pairs if ranking.keys() >= set(pair)]
        pairs = pairs or [(arm, first) for arm in others][: self.rule.comparisons]
        return self._possible(pairs, AUROC, AUROC_MARGIN)

    def between(self, arm: str, baseline: str, metric: str, margin: float | None) -> Comparison:
        """Any difference, by the study's rule. One that the study lists comes out as it does there.

        Its intervals hold at every look, so it does no harm that another score ended the study.
        One that the study does not list gets Bonferroni's level, also under `fdr`.
        """
        found = self.over_replicates(arm, baseline, metric, margin)
        return self._with_images(found, arm, baseline, metric)

    def over_replicates(
        self, arm: str, baseline: str, metric: str, margin: float | None
    ) -> Comparison:
        """`between`, without the interval with images, which reads every trial's counts."""
        found = self._judged(arm, baseline, metric, margin)
        diverged = self._diverged(arm, baseline), self._diverged(baseline, arm)
        return replace(found, diverged=diverged)

    def _judged(self, arm: str, baseline: str, metric: str, margin: float | None) -> Comparison:
        if (metric, margin) == (self._plan.metric, self.rule.margin):
            if (arm, baseline) in self._planned:
                return self._planned[arm, baseline]
            if (baseline, arm) in self._planned:
                return self._planned[baseline, arm].reversed()
        if why_not := self._why_not(arm, baseline, metric):
            return Comparison(0, why_not=why_not)
        own, other, _ = self._pair(arm, baseline, metric)
        seen = min(self._reach[arm], self._reach[baseline])
        rule = replace(self.rule, margin=margin, minimize=self._plan.minimizes(metric))
        return self._renumbered(judge(own, other, rule, seen))

    def worst_pair(self, arm: str, baseline: str, metric: str) -> float | None:
        """The worst difference on any replicate that the study ran, also after the verdict."""
        own, other, _ = self._pair(arm, baseline, metric)
        seen = min(self._reach[arm], self._reach[baseline])
        paired = (r for r in own if r in other and (self.rule.looks is None or r < seen))
        worst = max if self._plan.minimizes(metric) else min
        return worst((own[r] - other[r] for r in paired), default=None)

    def by_class(self, judged: Judged) -> dict[int, ClassPart]:
        """Over its own pairs. Empty unless it is of an mIoU, with the same classes in each."""
        arm, baseline, metric, one = judged
        if metric not in ("miou", "test_miou", "teacher_miou"):
            return {}
        trials = [self._trial(name, r) for name in (arm, baseline) for r in one.replicates]
        ious = [trial_ious(trial, metric.removesuffix("miou")) for trial in trials]
        if not any(ious) or any(own.keys() != ious[0].keys() for own in ious):
            return {}
        classes = sorted(ious[0])
        gaps = np.subtract(*np.split(np.array([[own[c] for c in classes] for own in ious]), 2))
        centred = gaps - gaps.mean(0)
        covariances = centred.mean(1) @ centred
        total = covariances.sum()
        shares = (covariances / total).tolist() if total > _ROUNDING else [None] * len(classes)
        known = self._plan.data_of(self._arms[arm]).class_names
        names = [known[c] if known else f"class {c}" for c in classes]
        return dict(zip(classes, map(ClassPart, names, gaps.mean(0).tolist(), shares), strict=True))

    def lacks(self, arm: str, metric: str) -> bool:
        """Whether the arm finishes without this score, as `supervised` does without a filter's."""
        finished = [t for t in self._by_arm[arm] if t.status == "finished"]
        return bool(finished) and not any(metric in trial.scores for trial in finished)

    def is_shared(self, replicate: int) -> bool:
        """Whether every arm runs this replicate. Only on those can their means be compared."""
        return self.rule.looks is None or replicate - self._first < self.shared

    @cached_property
    def shared(self) -> int:
        """Of a sequential study: how many replicates every arm has run, or is sure to."""
        fewest = self.rule.looks[0] if self.rule.looks else 0
        return max(fewest, min(self._reach.values(), default=0))

    @cached_property
    def _planned(self) -> dict[tuple[str, str], Comparison]:
        metric = self._plan.metric
        why_not = {pair: self._why_not(*pair, metric) for pair in self._plan.pairs}
        family = {pair: self._pair(*pair, metric) for pair in why_not if not why_not[pair]}
        found = {pair: Comparison(0, why_not=reason) for pair, reason in why_not.items()}
        for pair, one in judge_family(family, self.rule).items():
            found[pair] = self._renumbered(one)
        return found

    def _possible(
        self, pairs: list[tuple[str, str]], metric: str, margin: float | None
    ) -> list[Judged]:
        found = (Judged(*pair, metric, self.between(*pair, metric, margin)) for pair in pairs)
        return [one for one in found if not one.comparison.why_not]

    def _why_not(self, arm: str, baseline: str, metric: str) -> str:
        if not self._plan.same_truth(arm, baseline, metric):
            return "the arms differ in their ground truth"
        for name in (arm, baseline):
            if {trial.status for trial in self._by_arm[name]} == {"failed"}:
                return f"every trial of '{name}' failed"
            if self.lacks(name, metric):
                return f"'{name}' gives no {describe(metric).title}"
        trials = [*self._by_arm[arm], *self._by_arm[baseline]]
        paired = self._scores(arm, metric).keys() & self._scores(baseline, metric).keys()
        if trials and not paired and all(trial.ended for trial in trials):
            return "no replicate finished in both"
        return ""

    @cached_property
    def _reach(self) -> dict[str, int]:
        """The replicates that each arm's verdicts called for. More may have been trained."""
        called_for: dict[str, int] = {}
        for (arm, baseline), one in self._planned.items():
            if one.why_not:
                continue
            n = self._ended(arm, baseline)
            if one.verdict != "unresolved":
                n = max(one.replicates) + 1 - self._first
            n = max(n, self.rule.looks[0] if self.rule.looks else 0)
            called_for |= {name: max(n, called_for.get(name, 0)) for name in (arm, baseline)}
        ended = {arm: self._ended(arm) for arm in self._arms}
        return {arm: min(n, called_for.get(arm, n)) for arm, n in ended.items()}

    def _diverged(self, arm: str, other: str) -> int:
        finished = {trial.replicate for trial in self._by_arm[other] if trial.scores}
        return len(finished & diverged_replicates(self._by_arm[arm]))

    def _trial(self, arm: str, replicate: int) -> TrialResult:
        return next(trial for trial in self._by_arm[arm] if trial.replicate == replicate)

    def _scores(self, arm: str, metric: str) -> dict[int, float]:
        return scores_by_replicate(self._by_arm[arm], metric)

    def _ended(self, *arms: str) -> int:
        """The leading replicates that have ended in all these arms."""
        done = [{t.replicate for t in self._by_arm[arm] if t.ended} for arm in arms]
        return next(n for n in itertools.count() if any(n + self._first not in d for d in done))

    def _pair(self, arm: str, baseline: str, metric: str) -> Pair:
        """With the replicates counted from 0, as a rule counts them."""
        own, other = (
            {r - self._first: score for r, score in self._scores(name, metric).items()}
            for name in (arm, baseline)
        )
        return Pair(own, other, self._ended(arm, baseline))

    def _renumbered(self, one: Comparison) -> Comparison:
        return replace(one, replicates=tuple(r + self._first for r in one.replicates))

    def _with_images(self, one: Comparison, arm: str, baseline: str, metric: str) -> Comparison:
        """Adds the interval that also allows for the choice of the scored images."""
        if one.interval is None or not COUNTED.fullmatch(metric):
            return one
        found = [self._jackknife(a, r, metric) for a in (arm, baseline) for r in one.replicates]
        scores = [values for values in found if values is not None]
        if len(scores) < len(found):
            return replace(one, why_no_images="some trials have no stored counts for each image")
        if len(set(map(len, scores))) > 1:
            return replace(one, why_no_images="the trials group their images differently")
        own, other = np.split(np.stack(scores), 2)
        if (interval := interval_with_images(one, own - other)) is None:
            return replace(one, why_no_images="the score rests on a single image or group")
        return replace(one, interval_with_images=interval)

    def _jackknife(self, arm: str, replicate: int, metric: str) -> Values | None:
        key = arm, replicate, metric
        if key not in self._jackknifed:
            counts = self._trial(arm, replicate).read("counts")
            # A trial that is scored again after a cleaning may have no teacher left.
            needed = "teacher_counts" if metric.startswith("teacher_") else "counts"
            self._jackknifed[key] = leave_one_out(counts, metric) if needed in counts else None
        return self._jackknifed[key]
