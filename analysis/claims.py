"""The paper's claims, each marked supported, contradicted or unresolved by the stored runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from eln_study.report import Cell, Comparison, Table, compare

ScoresOf = Callable[[str, str, str], Mapping[int, float]]
"""From a study, an arm and a score's name to its values by replicate; empty if there are none."""


class Claim(NamedTuple):
    text: str
    study: str
    pairs: tuple[tuple[str, str], ...]
    """In each, the first arm should beat the second."""
    score: str = "miou"


CLAIMS = (
    Claim("ELN beats threshold", "filters", (("eln", "threshold"),)),
    Claim("Threshold beats s-ECN", "filters", (("threshold", "secn"),)),
    Claim("More decoders help", "aux_decoders", (("eln.aux_decoders=3", "eln.aux_decoders=0"),)),
    Claim("Each loss helps", "losses", (("pseudo", "supervised"), ("contra", "supervised"))),
    Claim("Both help most", "losses", (("both", "pseudo"), ("both", "contra"))),
    Claim("ELN has the best F1", "filters", (("eln", "threshold"), ("eln", "secn")), "filter/f1"),
)


def judge(found: list[Comparison]) -> str:
    verdicts = {one.verdict for one in found}
    return (
        "contradicted"
        if "worse" in verdicts
        else "supported"
        if verdicts == {"better"}
        else "unresolved"
    )


def claims_table(scores_of: ScoresOf, data: str) -> Table:
    sides = {
        (claim, pair): [scores_of(claim.study, arm, claim.score) for arm in pair]
        for claim in CLAIMS
        for pair in claim.pairs
    }
    found = compare({name: (first, second) for name, (first, second) in sides.items()})
    rows: list[list[Cell]] = [
        [
            claim.text,
            judge([found[claim, pair] for pair in claim.pairs]),
            "; ".join(_evidence(claim, pair, found[claim, pair]) for pair in claim.pairs),
        ]
        for claim in CLAIMS
    ]
    notes = [
        data,
        "Paired differences with 95% intervals; p is Holm-adjusted over this table. A claim is "
        "supported if all of its differences are resolved above zero, and contradicted if any is "
        "resolved below.",
    ]
    return Table(
        "claims", "The paper's claims on this data.", ["Claim", "Verdict", "Evidence"], rows, notes
    )


def _evidence(claim: Claim, pair: tuple[str, str], one: Comparison) -> str:
    name = " over ".join(pair).replace("eln.aux_decoders", "K")
    spec = "+.2f" if claim.score == "miou" else "+.3f"
    if one.difference is None:
        return f"{name}: no runs of {claim.study}"
    if one.interval is None or one.p is None:
        return f"{name}: {one.difference:{spec}} on one replicate"
    low, high = one.interval
    p = "p<0.001" if one.p < 0.001 else f"p={one.p:.3f}"
    return f"{name}: {one.difference:{spec}} [{low:{spec}}, {high:{spec}}], {p}, n={one.pairs}"
