"""A trial's result, put together from its phases in the store."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from eln_study.scores import Row
from eln_study.workspace.store import Arrays, DamagedError, Key, PhaseStore, Result, joined


def stored_result(store: PhaseStore, keys: Sequence[Key]) -> Result | None:
    """`None` while a phase has to be trained or scored. A trial ends at a phase that diverged."""
    phases = []
    for key in keys:
        if (result := store.result(key)) is None:
            return None
        phases.append(result)
        if result.error:
            break
    last = phases[-1]
    rows = [row for phase in phases for row in phase.rows]
    scores = last.scores | _means(rows) if last.scores else {}
    made_with = joined(*(phase.made_with for phase in phases))
    return Result(rows, scores, last.error, made_with, cost=_cost(phases, keys))


def _cost(phases: list[Result], keys: Sequence[Key]) -> dict[str, float]:
    """`seconds`, `flops` and `memory` of the whole trial, as if it shared no phase."""
    costs = [phase.cost for phase in phases]
    if not all(costs) or phases[-1].error:
        return {}
    return {
        "seconds": sum(cost["seconds"] for cost in costs),
        "flops": sum(c["step_flops"] * key.steps for c, key in zip(costs, keys, strict=True)),
        "memory": max(cost["memory"] for cost in costs),
    }


def for_counts(key: Key) -> Key:
    """Names a second scoring on the same images, which leaves the first one's scores alone."""
    return key._replace(scoring=f"{key.scoring}counts")


def stored_counts(store: PhaseStore, key: Key) -> Arrays:
    """Each image's pixel counts. Empty for a trial that an earlier release scored."""
    for scoring in (key, for_counts(key)):
        with suppress(DamagedError):
            if store.result(scoring) and (stored := store.load(scoring, "counts")):
                return stored[0]
    return {}


def _means(rows: list[Row]) -> dict[str, float]:
    """Gate rates, accuracies, the share kept and contra, over all the steps that have them."""
    values, weights = defaultdict(list), defaultdict(list)
    for before, row in zip([0.0, *(row["step"] for row in rows)], rows, strict=False):
        for name, value in row.items():
            sampled = name.startswith("pseudo/")  # on single batches, so it is only a curve
            if name.endswith(("gate", "accuracy", "kept", "loss/contra")) and not sampled:
                values[name.removeprefix("loss/")].append(value)
                weights[name.removeprefix("loss/")].append(row["step"] - before)
    return {f"mean/{name}": statistics.fmean(values[name], weights[name]) for name in values}
