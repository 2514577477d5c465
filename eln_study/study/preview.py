"""What a run would do: the phases that the store lacks. It starts no Ray and records nothing."""

from __future__ import annotations

from dataclasses import dataclass, field

from eln_study.config.settings import PHASES, Phase
from eln_study.study.planning.plan import Plan, Trial
from eln_study.study.runner import Where
from eln_study.study.running.dispatch import Dispatcher, TrialState
from eln_study.workspace.store import Key, PhaseStore


@dataclass
class Work:
    """One phase, and the phases that go on from it."""

    phase: Phase
    key: Key
    steps: int
    """Still to train."""
    stored: bool
    trials: list[Trial] = field(default_factory=list)
    following: dict[Key, Work] = field(default_factory=dict)


@dataclass
class Preview:
    dispatcher: Dispatcher
    roots: dict[Key, Work]
    work: dict[Key, Work]
    further_points: int = 0
    """A search's points still to come. Their values are unknown; the defaults stand in for them."""
    stand_in: Trial | None = None

    @property
    def steps(self) -> int:
        """For a search, the most that it can take."""
        steps = sum(work.steps for work in self.work.values())
        if self.stand_in:
            steps += self.further_points * sum(key.steps for key in self.stand_in.keys[1:])
        return steps


def preview(plan: Plan, where: Where) -> Preview:
    store = where.store()
    ahead = Preview(Dispatcher(store, lambda _: None), {}, {})
    trials = list(plan.trials)
    if plan.study.search:
        from eln_study.study.search.proposer import foresee

        states, points, confirmation_known = foresee(plan, where.workspace, store)
        ahead.dispatcher.add(states)
        trials = [state.trial for state in states if not state.ended]
        if not confirmation_known:
            ahead.stand_in = plan.probes[0]
            # The winner's confirmation costs as much as one point on each replicate.
            ahead.further_points = points + plan.study.replicates
            _add(ahead, store, plan.probes[0], PHASES[:1])
    else:
        ahead.dispatcher.add(TrialState(trial) for trial in trials)
    for trial in trials:
        _add(ahead, store, trial, PHASES)
    return ahead


def _add(ahead: Preview, store: PhaseStore, trial: Trial, phases: tuple[Phase, ...]) -> None:
    level = ahead.roots
    for phase, key in zip(phases, trial.keys, strict=False):
        result = store.result(key)
        if key not in ahead.work:
            reached = key.steps if result else max([0, *(p[0] for p in store.resume_points(key))])
            ahead.work[key] = level[key] = Work(phase, key, key.steps - reached, result is not None)
        ahead.work[key].trials.append(trial)
        level = ahead.work[key].following
        if result and result.error:
            break
