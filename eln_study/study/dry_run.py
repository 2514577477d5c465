"""What a run would do: the phases that the store lacks. It starts no Ray and records nothing."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from eln_study.config.arms import Arm
from eln_study.config.settings import PHASES, Phase
from eln_study.study.keys import first_reader
from eln_study.study.plan import Plan
from eln_study.study.replicates import Replicates
from eln_study.study.scheduler import Observer, Scheduler
from eln_study.study.study_run import StudyRun
from eln_study.study.trial import Trial
from eln_study.workspace.store import Key, PhaseStore


@dataclass
class Work:
    """One phase, and the phases that resume from it."""

    phase: Phase
    key: Key
    steps: int = 0
    """Still to train."""
    stored: bool = True
    rescored: bool = False
    """Its weights are there, but not the scores that are asked for."""
    trials: list[Trial] = field(default_factory=list)
    following: dict[Key, Work] = field(default_factory=dict)


@dataclass(eq=False)
class PhaseTree:
    """The phases of some trials, each once."""

    store: PhaseStore
    roots: dict[Key, Work] = field(default_factory=dict)
    work: dict[Key, Work] = field(default_factory=dict)
    unknown: int = 0
    """Further trials, whose settings are not known yet."""
    stand_ins: list[tuple[Trial, Phase]] = field(default_factory=list)
    """Each phase that those may have to train, as that of a trial with as many steps in it."""

    @classmethod
    def together(cls, trees: Sequence[PhaseTree]) -> PhaseTree:
        """The work of several studies, in which a phase that they share counts once."""
        whole = cls(trees[0].store)
        for tree in trees:
            whole.unknown += tree.unknown
            whole.stand_ins += tree.stand_ins
            for key, work in tree.work.items():
                if key not in whole.work or whole.work[key].stored:
                    whole.work[key] = replace(work)
        return whole

    def jobs(self) -> list[tuple[Trial, Phase, int]]:
        """Each phase to train: a trial that has it, and its steps."""
        known = [(w.trials[0], w.phase, w.steps) for w in self.work.values() if not w.stored]
        return known + [(t, phase, t.arm.settings.steps.of(phase)) for t, phase in self.stand_ins]

    @property
    def steps(self) -> int:
        return sum(steps for _, _, steps in self.jobs())

    def add(self, trials: Iterable[Trial], phases: int = len(PHASES)) -> None:
        """With fewer than all `phases`, the trials stand for others that resume from there."""
        for trial in trials:
            keys, level = trial.keys[:phases], self.roots
            starts = self.store.missing(keys, resuming=phases < len(PHASES))
            for phase, key in zip(PHASES, keys, strict=False):
                work = level[key.phase] = self.work.setdefault(key.phase, Work(phase, key.phase))
                work.trials.append(trial)
                level = work.following
                if key.phase in starts:
                    work.stored, work.steps = False, key.steps - starts[key.phase]
                elif not (result := self.store.result(key)):
                    work.rescored = True
                elif result.error:
                    break

    def chain_lengths(self) -> None:
        """Phases that differ only in length resume from one another, if queued together."""
        lineages: dict[str, list[Work]] = defaultdict(list)
        for work in self.work.values():
            lineages[work.key.lineage] += [] if work.stored else [work]
        for works in lineages.values():
            works.sort(key=lambda work: work.key.steps)
            for shorter, longer in itertools.pairwise(works):
                longer.steps = min(longer.steps, longer.key.steps - shorter.key.steps)


class Preview(NamedTuple):
    sure: PhaseTree
    """The work of the trials that are known so far. For a fixed grid, just what a run trains."""
    most: PhaseTree
    """With all that may follow: further replicates, and a search's points without any pruning."""


def preview(study: StudyRun) -> Preview:
    plan, search = study.plan, study.search
    store = study.store = _read_once(PhaseStore(study.store.storage))
    ahead, scheduler = Preview(PhaseTree(store), PhaseTree(store)), Scheduler([study], Observer())
    while proposed := study.proposer.propose():
        scheduler.add(study, proposed)
    trials = [trial for trial in study.trials if not trial.result.ended or trial.role != "search"]
    ahead.sure.add(trials)
    ahead.sure.chain_lengths()
    tuned = search.arms if search else {}
    trials += [trial for one in tuned.values() for trial in one.unproposed]
    compared = search.confirmation if search else study.proposer
    ahead.most.add(trials + (compared.possible() if isinstance(compared, Replicates) else []))
    if not (search or plan.looks):
        ahead.most.chain_lengths()
    if not compared and (trials or any(one.left for one in tuned.values())):
        confirmed = range(plan.first_replicate, plan.first_replicate + plan.most)
        for arm in plan.arms:
            if arm.group in tuned:
                _add_unknown(ahead.most, plan, arm, tuned[arm.group].left, confirmed)
            if not arm.group or arm.group not in tuned:  # it is confirmed as it is
                ahead.most.add(plan.trial(arm, r, "confirmation") for r in confirmed)
    return ahead


def together(plans: Sequence[Plan], previews: Sequence[Preview]) -> tuple[PhaseTree, PhaseTree]:
    """The work that is sure, and the most, if the studies run as one."""
    sure = PhaseTree.together([ahead.sure for ahead in previews])
    most = PhaseTree.together([ahead.most for ahead in previews])
    sure.chain_lengths()
    if not any(plan.study.search or plan.looks for plan in plans):
        most.chain_lengths()
    return sure, most


def _read_once(store: PhaseStore) -> PhaseStore:
    """The scheduler and both trees ask the same, and on S3 each question is a request."""
    for name in ("trained", "result", "resume_points"):
        setattr(store, name, functools.cache(getattr(store, name)))
    return store


def _add_unknown(tree: PhaseTree, plan: Plan, arm: Arm, points: int, confirmed: range) -> None:
    """An arm's points to come, and the confirmation of its winner.

    Their values are unknown. They share the defaults' phases up to the first that a searched
    setting may change, and each later one is as long as the space allows.
    """
    readers = [phase for phase in map(first_reader, plan.spaces[arm.group].specs) if phase]
    shared = min(map(PHASES.index, readers), default=len(PHASES) - 1)
    tried = range(plan.first_replicate) if points else ()
    tree.add([plan.trial(arm, r) for r in (*tried, *confirmed)], shared)
    unknown = points * plan.first_replicate + plan.most
    tree.unknown += unknown
    for phase in PHASES[shared:]:
        longest = max(plan.corners[arm.group], key=lambda trial: trial.arm.settings.steps.of(phase))
        tree.stand_ins += [(longest, phase)] * unknown
