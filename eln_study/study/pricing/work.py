"""The work that trials still need: the phases that the store lacks, and the steps of each."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from eln_study.config.settings import PHASES, Phase
from eln_study.study.trial import Trial
from eln_study.workspace.store import Key, PhaseStore


def missing(store: PhaseStore, keys: Sequence[Key], *, resuming: bool = False) -> dict[Key, int]:
    """The phases of one trial that a worker would train, with the step that each starts from.

    A finished phase is among them if the next one has to start, and its state was cleaned away.
    `resuming` says that this goes for the last of `keys` too.
    """
    results = []
    for key in keys:
        results.append(result := store.trained(key))
        if result and result.error:
            return {}
    found, state_needed = {}, resuming
    for key, result in reversed(list(zip(keys, results, strict=True))):
        if result is None or state_needed:
            points = store.resume_points(key)
            if result is None or not points or points[0][0] < key.steps:
                found[key.phase] = points[0][0] if points else 0
            state_needed = not points
    return found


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
class Tree:
    """The phases of some trials, each once."""

    store: PhaseStore
    roots: dict[Key, Work] = field(default_factory=dict)
    work: dict[Key, Work] = field(default_factory=dict)
    unknown: int = 0
    """Further trials, whose settings are not known yet."""
    stand_ins: list[tuple[Trial, Phase]] = field(default_factory=list)
    """Each phase that those may have to train, as that of a trial with as many steps in it."""

    @classmethod
    def together(cls, trees: Sequence[Tree]) -> Tree:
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
            starts = missing(self.store, keys, resuming=phases < len(PHASES))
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
