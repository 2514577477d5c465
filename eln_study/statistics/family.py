"""All of a study's comparisons, under its correction for their number."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from eln_study.statistics.comparison import Comparison, Scores, judge, look, with_needed
from eln_study.statistics.rule import Rule

Name = TypeVar("Name", bound=Hashable)


class Pair(NamedTuple):
    arm: Scores
    baseline: Scores
    ended: int
    """The leading replicates that have ended in both arms, with a score or without."""


def judge_family(pairs: Mapping[Name, Pair], rule: Rule) -> dict[Name, Comparison]:
    """Leave out the pairs that cannot be compared. `rule.comparisons` still counts them.

    Under `fdr`, a look waits until every open comparison has reached it, so the order in which
    trials end changes nothing.
    """
    if rule.correction == "bonferroni":
        return {name: judge(p.arm, p.baseline, rule, p.ended) for name, p in pairs.items()}
    found = _in_step(pairs, rule, *rule.looks) if rule.looks else _step_up(pairs, 0, rule, None)
    found = {name: with_needed(one, rule) if one.interval else one for name, one in found.items()}
    # Verdicts of `same` raise the rank too, so no adjusted p would go with these intervals.
    return {name: replace(one, p=None) for name, one in found.items()}


def _in_step(
    pairs: Mapping[Name, Pair], rule: Rule, fewest: int, most: int
) -> dict[Name, Comparison]:
    found = {
        name: judge(pair.arm, pair.baseline, rule, min(pair.ended, fewest - 1))
        for name, pair in pairs.items()
    }
    for n in range(fewest, most + 1):
        still_open = {name: p for name, p in pairs.items() if found[name].verdict == "unresolved"}
        if not still_open or any(pair.ended < n for pair in still_open.values()):
            break
        found |= _step_up(still_open, len(pairs) - len(still_open), rule, n)
    return found


def _step_up(
    pairs: Mapping[Name, Pair], closed: int, rule: Rule, n: int | None
) -> dict[Name, Comparison]:
    """One look of Benjamini-Hochberg: the largest rank r at which r comparisons have a verdict."""
    rank = max(1, closed + len(pairs))
    while True:
        ranked = replace(rule, rank=rank)
        found = {name: look(p.arm, p.baseline, ranked, n) for name, p in pairs.items()}
        resolved = closed + sum(one.verdict != "unresolved" for one in found.values())
        if resolved >= rank or rank == 1:
            return found
        rank = max(1, resolved)  # a lower rank has wider intervals, and so no more verdicts


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjusted p-values."""
    adjusted, floor = [0.0] * len(p_values), 0.0
    for rank, position in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        floor = min(1.0, max(floor, (len(p_values) - rank) * p_values[position]))
        adjusted[position] = floor
    return adjusted
