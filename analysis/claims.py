"""The paper's claims, each judged by the verdicts of the study that tests it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from eln_study.report import Cell, Comparison, Results, Table, difference_text, headroom_note

from .cells import fdr_note

F1_MARGIN = 0.01


class Claim(NamedTuple):
    text: str
    study: str
    pairs: tuple[tuple[str, str], ...]
    """In each, the first arm should beat the second."""
    score: str | None = None
    """`None`: the study's metric, at the study's margin."""
    margin: float | None = None


CLAIMS = (
    Claim("ELN beats threshold", "filters", (("eln", "threshold"),)),
    Claim("Threshold beats s-ECN", "filters", (("threshold", "secn"),)),
    Claim("More decoders help", "aux_decoders", (("eln.aux_decoders=3", "eln.aux_decoders=0"),)),
    Claim("Each loss helps", "losses", (("pseudo", "augmented"), ("contra", "augmented"))),
    Claim("Both help most", "losses", (("both", "pseudo"), ("both", "contra"))),
    Claim(
        "ELN has the best F1",
        "filters",
        (("eln", "threshold"), ("eln", "secn")),
        "filter/f1",
        F1_MARGIN,
    ),
)


def judge(found: list[Comparison]) -> str:
    """A claim needs every one of its differences, so one that fails settles it."""
    verdicts = {one.verdict for one in found}
    reversed_ = [one for one in found if one.verdict == "worse"]
    if any(one.interval and one.interval[1] <= -(one.margin or 0) for one in reversed_):
        return "contradicted"
    if reversed_:
        return "reversed, perhaps by less than the margin"
    if "same" in verdicts:
        return "no gap that matters"
    if any(one.gains_at_most is not None for one in found):
        return "no gain that matters"
    if any(one.why_not for one in found):
        return "cannot be judged"
    return "supported" if verdicts == {"better"} else "unresolved"


def difference(results: Results | None, claim: Claim, pair: tuple[str, str]) -> Comparison:
    if results is None or not all(arm in results.compared for arm in pair):
        return Comparison(0)
    if claim.score is None or claim.score == results.plan.metric:
        return results.comparisons.between(*pair, results.plan.metric, results.plan.margin)
    return results.comparisons.between(*pair, claim.score, claim.margin)


def claims_table(studies: Mapping[str, Results], data: str) -> Table:
    rows: list[list[Cell]] = []
    for claim in CLAIMS:
        results = studies.get(claim.study)
        found = {pair: difference(results, claim, pair) for pair in claim.pairs}
        evidence = (_evidence(results, claim, *entry) for entry in found.items())
        source = f"From {claim.study}: " if results else ""
        rows.append([claim.text, judge(list(found.values())), source + "; ".join(evidence)])
    margins = {f"{r.plan.margin:g} {r.metric().title}" for r in studies.values() if r.plan.margin}
    notes = [
        data,
        "Each difference has the interval and the verdict that the named study gives it; another "
        "study may judge the same pair differently. A claim is supported if all of its differences "
        "are better, and contradicted if any is worse by more than the margin. It has no gap, or "
        "no gain, that matters if any interval rules that out. Verdicts are about typical runs.",
        fdr_note(studies.values()),
        f"Margins: {', '.join([*sorted(margins), f'{F1_MARGIN:g} F1'])}.",
    ]
    return Table(
        "claims",
        "The paper's claims on this data.",
        ["Claim", "Verdict", "Evidence"],
        rows,
        notes,
    )


def _evidence(results: Results | None, claim: Claim, pair: tuple[str, str], one: Comparison) -> str:
    name = " over ".join(pair).replace("eln.aux_decoders", "K")
    if results is None:
        return f"{name}: no runs of {claim.study}"
    if one.why_not:
        return f"{name}: not compared, because {one.why_not}"
    if one.difference is None:
        return f"{name}: no such pair in {claim.study}"
    text = f"{name}: {difference_text(one, results.metric(claim.score).signed)}"
    room = headroom_note(results, *pair, claim.score or results.plan.metric, one)
    return f"{text} ({room[0].lower()}{room[1:-1]})" if room else text
