"""What a run would do: the phases that the store lacks. It starts no Ray and records nothing."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from eln_study.config.arms import Arm
from eln_study.config.settings import PHASES
from eln_study.study.keys import first_reader
from eln_study.study.plan import Plan
from eln_study.study.pricing.work import Tree
from eln_study.study.replicates import Replicates
from eln_study.study.runner import make_dispatcher, search_of
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.where import Where
from eln_study.workspace.store import PhaseStore


class Preview(NamedTuple):
    dispatcher: Dispatcher
    """With the trials that are known so far."""
    sure: Tree
    """Their work. For a grid of a fixed size, exactly what a run trains."""
    most: Tree
    """With all that may follow: further replicates, and a search's points without any pruning."""


def preview(plan: Plan, where: Where, notify: Callable[[str], None]) -> Preview:
    store = _read_once(where.store())
    dispatcher = make_dispatcher(plan, where.workspace, store, notify, dry=True)
    ahead, search = Preview(dispatcher, Tree(store), Tree(store)), search_of(dispatcher)
    while states := dispatcher.proposer.propose():
        dispatcher.add(states)
    trials = [s.trial for s in dispatcher.states if not s.ended or s.trial.role != "search"]
    ahead.sure.add(trials)
    ahead.sure.chain_lengths()
    tuners = search.tuners if search else {}
    trials += [trial for tuner in tuners.values() for trial in tuner.unproposed]
    compared = search.confirmation if search else dispatcher.proposer
    ahead.most.add(trials + (compared.possible() if isinstance(compared, Replicates) else []))
    if not (search or plan.looks):
        ahead.most.chain_lengths()
    if not compared and (trials or any(tuner.left for tuner in tuners.values())):
        confirmed = range(plan.first_replicate, plan.first_replicate + plan.most)
        for arm in plan.arms:
            if arm.group in tuners:
                _add_unknown(ahead.most, plan, arm, tuners[arm.group].left, confirmed)
            if not arm.group or arm.group not in tuners:  # it is confirmed as it is
                ahead.most.add(plan.trial(arm, r, "confirmation") for r in confirmed)
    return ahead


def together(plans: Sequence[Plan], previews: Sequence[Preview]) -> tuple[Tree, Tree]:
    """The work that is sure, and the most, if the studies run as one."""
    sure = Tree.together([ahead.sure for ahead in previews])
    most = Tree.together([ahead.most for ahead in previews])
    sure.chain_lengths()
    if not any(plan.study.search or plan.looks for plan in plans):
        most.chain_lengths()
    return sure, most


def _read_once(store: PhaseStore) -> PhaseStore:
    """The dispatcher and both trees ask the same, and on S3 each question is a request."""
    for name in ("trained", "result", "resume_points"):
        setattr(store, name, functools.cache(getattr(store, name)))
    return store


def _add_unknown(tree: Tree, plan: Plan, arm: Arm, points: int, confirmed: range) -> None:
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
