"""How often the verdicts are wrong, and how soon they come, in simulated studies.

python -m benchmarks.verdicts
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eln_study.report import Cell, Table
from eln_study.statistics import Rule

Values = NDArray[np.float64]
QUIET = (0.2, 0.25, 0.3)
MIXED = (0.25, 0.3, 0.35, 0.5, 0.5, 0.7, 1.0, 1.2)
"""SDs of the paired differences, one for each comparison of a study."""
FIXED_N = 5
RULES = ((QUIET, (3, 8)), (MIXED, (4, 12)), (MIXED, None))
BASELINE_SD = 0.14


class Outcomes(NamedTuple):
    """Each is (studies, comparisons)."""

    verdicts: NDArray[np.str_]
    pairs: NDArray[np.int64]


def draw(
    rng: np.random.Generator,
    studies: int,
    replicates: int,
    sds: Sequence[float],
    gaps: float | Sequence[float] = 0,
    skew: float = 0,
) -> Values:
    """Differences from one shared baseline, as (studies, comparisons, replicates).

    With `skew`, the noise of every arm and of the baseline is a gamma variable with a tail of bad
    runs. It cancels between arms of equal variance, so noisier comparisons are more skewed.
    """

    def noise(arms: int) -> Values:
        shape = (studies, arms, replicates)
        if not skew:
            return rng.standard_normal(shape)
        return (4 / skew**2 - rng.standard_gamma(4 / skew**2, shape)) * skew / 2

    own = np.sqrt(np.square(sds) - BASELINE_SD**2)[:, None]
    return np.reshape(gaps, (-1, 1)) + own * noise(len(sds)) - BASELINE_SD * noise(1)


def outcomes(differences: Values, rule: Rule) -> Outcomes:
    """What `judge` says of each comparison, for many at once. A test holds the two together."""
    fewest, most = rule.looks or (differences.shape[-1],) * 2
    verdicts = np.full(differences.shape[:-1], "unresolved")
    pairs = np.full(verdicts.shape, most)
    for n in range(most, fewest - 1, -1):  # backwards, so that the first verdict stands
        seen = differences[..., :n]
        mean, half = seen.mean(-1), rule.critical(n) * seen.std(-1, ddof=1) / np.sqrt(n)
        same = np.abs(mean) + half < (rule.margin or 0)
        for verdict, holds in (("better", mean > half), ("worse", mean < -half), ("same", same)):
            verdicts[holds], pairs[holds] = verdict, n
    return Outcomes(verdicts, pairs)


def share_saying(found: Outcomes, *verdicts: str) -> float:
    """Of the studies, in any comparison."""
    return float(np.isin(found.verdicts, verdicts).any(-1).mean())


def _budget(looks: tuple[int, int] | None) -> str:
    return "{} to {}".format(*looks) if looks else str(FIXED_N)


def errors(rng: np.random.Generator, studies: int) -> Table:
    rows: list[list[Cell]] = []
    for skew in (0, 0.5, 1, 2):
        for sds, looks in RULES:
            most = looks[1] if looks else FIXED_N
            rule, bare = Rule(len(sds), 1, looks), Rule(len(sds), None, looks)
            null = draw(rng, studies, most, sds, skew=skew)
            wide = draw(rng, studies, most, np.linspace(0.8, 1.2, len(sds)), skew=skew)
            shares = [
                share_saying(outcomes(null, rule), "better", "worse"),
                share_saying(outcomes(wide, rule), "better", "worse"),
                share_saying(outcomes(null, bare), "better", "worse"),
                max(share_saying(outcomes(null + gap, rule), "same") for gap in (1, -1)),
            ]
            rows.append([f"{skew:g}", str(len(sds)), _budget(looks), *map("{:.1%}".format, shares)])
    columns = ["Skew", "Comparisons", "Replicates", "No gap: better or worse"]
    columns += ["Likewise, SDs near the margin", "Likewise, no margin", "Gap at the margin: same"]
    return Table("errors", "Studies with any wrong verdict.", columns, rows)


def power(rng: np.random.Generator, studies: int) -> Table:
    cases = ((0, 0.2), (0.2, 0.3), (0, 0.5), (0.5, 0.5), (0, 1), (2, 0.7), (3, 1.2))
    rows: list[list[Cell]] = []
    for sds, looks in RULES:
        row: list[Cell] = [str(len(sds)), _budget(looks)]
        for gap, sd in cases:
            differences = draw(rng, studies, looks[1] if looks else FIXED_N, [sd], gap)
            found = outcomes(differences, Rule(len(sds), 1, looks))
            row.append(f"{np.mean(found.verdicts != 'unresolved'):.0%} ({found.pairs.mean():.1f})")
        rows.append(row)
    columns = ["Comparisons", "Replicates", *(f"Gap {gap}, SD {sd}" for gap, sd in cases)]
    return Table("power", "Comparisons with a verdict (mean n), at a margin of 1.", columns, rows)


def raised_budget(rng: np.random.Generator, studies: int) -> str:
    null = draw(rng, studies, 24, MIXED)
    first, second = (outcomes(null, Rule(len(MIXED), None, (4, most))) for most in (12, 24))
    either = Outcomes(np.hstack([first.verdicts, second.verdicts]), second.pairs)
    share = share_saying(either, "better", "worse")
    return f"With no gap and no margin, {share:.1%} say better or worse under a max of 12 or of 24."


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verdicts", description=__doc__)
    parser.add_argument("--studies", type=int, default=40_000, help="for each figure")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    print(errors(rng, options.studies).markdown())
    print(power(rng, options.studies).markdown())
    print(raised_budget(rng, options.studies))


if __name__ == "__main__":
    main()
