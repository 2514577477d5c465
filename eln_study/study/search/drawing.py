"""Candidates for a search's next point, from Optuna's samplers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from optuna.trial import TrialState, create_trial

from eln_study.config.seeds import Streams
from eln_study.study.plan import Plan
from eln_study.study.search.memory import Memory
from eln_study.study.search.space import Point

_RANDOM_START = 8
_TPE_DRAWS, _DRAWS, _MOST_LISTED = 3, 50, 10_000


def candidates(plan: Plan, memory: Memory, number: int) -> Iterator[Point]:
    """The sampler's choice, and then others in case that one has been trained already."""
    assert plan.study.search is not None
    streams, blank = Streams(plan.settings.seed, 0), create_trial(state=TrialState.RUNNING)
    for attempt in range(_DRAWS):
        point = {}
        for key, shape in memory.shapes.items():
            # A seed for each draw makes a resumed search draw what an unbroken one would.
            seed = streams("search", number, key, *([attempt] if attempt else [])) % 2**32
            sampler: BaseSampler = RandomSampler(seed)
            if plan.study.search.sampler == "tpe" and attempt < _TPE_DRAWS:
                sampler = TPESampler(seed=seed, n_startup_trials=_RANDOM_START, multivariate=False)
            point[key] = sampler.sample_independent(memory.study, blank, key, shape)
            if "step" in memory.space.specs[key]:  # 0.3, not 0.30000000000000004
                point[key] = round(point[key], 12)
        yield point
    yield from itertools.islice(memory.space.lattice(), _MOST_LISTED)
