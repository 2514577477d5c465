"""How often the verdicts are wrong, and how soon they come, in simulated studies.

python -m benchmarks.verdicts
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks import image_noise
from eln_study.report import Cell, Table, read_results_csv
from eln_study.statistics import Rule, judge

Values = NDArray[np.float64]
QUIET = (0.2, 0.25, 0.3)
MIXED = (0.25, 0.3, 0.35, 0.5, 0.5, 0.7, 1.0, 1.2)
"""SDs of the paired differences, one for each comparison of a study."""
FIXED_N = 5
RULES = ((QUIET, (3, 8)), (MIXED, (4, 12)), (MIXED, None))
BASELINE_SD = 0.14
TRIALS = Path(__file__).parents[1] / "analysis" / "trials" / "demo"
GAPS = {
    "All 0": (0,) * 8,
    "All at the margin": (1, -1) * 4,
    "Half 0, half 3": (0, 3) * 4,
    "Half at the margin, half 3": (1, 3) * 4,
    "One 0, seven 3": (3,) * 7 + (0,),
    "From 0 to 2": (0, 0, 0.3, 0.6, 1, 1, 1.5, 2),
}
SDS = {"SDs of 0.5": (0.5,) * 8, "SDs of 1": (1,) * 8, "SDs of 0.25 to 1.2": MIXED}
NOISES = {
    "Mostly seeds": image_noise.Noise(0.05, 0.1, 0.1),
    "Both alike": image_noise.Noise(0.03, 0.2, 0.2),
    "Mostly images": image_noise.Noise(0.01, 0.3, 0.05),
}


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


def fdr_outcomes(differences: Values, rule: Rule) -> Outcomes:
    """Sequential Benjamini-Hochberg by its definition, to which a test holds `judge_family`."""
    studies, rows, most = differences.shape
    fewest, ranks = rule.looks[0] if rule.looks else most, np.arange(1, rows + 1)
    verdicts, pairs = np.full((studies, rows), "unresolved"), np.full((studies, rows), most)
    for n in range(fewest, most + 1):
        seen, is_open = differences[..., :n], verdicts == "unresolved"
        mean, error = seen.mean(-1), seen.std(-1, ddof=1) / np.sqrt(n)
        criticals = np.array([replace(rule, rank=r).critical(n) for r in ranks.tolist()])
        halves = criticals[:, None, None] * error  # (ranks, studies, rows)
        same = np.abs(mean) + halves < (rule.margin or 0)
        resolved = (~is_open | same | (np.abs(mean) > halves)).sum(-1)
        rank = np.where(resolved >= ranks[:, None], ranks[:, None], 1).max(0)
        half, same = halves[rank - 1, range(studies)], same[rank - 1, range(studies)]
        for verdict, holds in (("better", mean > half), ("worse", mean < -half), ("same", same)):
            verdicts[holds & is_open], pairs[holds & is_open] = verdict, n
    return Outcomes(verdicts, pairs)


def share_wrong(found: Outcomes, gaps: Sequence[float], margin: float | None) -> float:
    """Of a study's verdicts, on average: the false discovery rate."""
    true, said = np.array(gaps), found.verdicts
    wrong = (said == "better") & (true <= 0) | (said == "worse") & (true >= 0)
    wrong |= (said == "same") & (np.abs(true) >= (margin or 0))
    return float(np.mean(wrong.sum(-1) / (said != "unresolved").sum(-1).clip(1)))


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


def false_discoveries(rng: np.random.Generator, studies: int) -> Table:
    """Each cell is the highest rate among the patterns of `GAPS`."""
    rows: list[list[Cell]] = []
    for skew in (0, 1):
        for looks, margin in (((4, 12), 1), ((4, 12), None), (None, 1), (None, None)):
            rule, most = Rule(8, margin, looks, "fdr"), looks[1] if looks else FIXED_N
            highest = (
                max(
                    share_wrong(
                        fdr_outcomes(draw(rng, studies, most, sds, gaps, skew), rule), gaps, margin
                    )
                    for gaps in GAPS.values()
                )
                for sds in SDS.values()
            )
            rows.append(
                [str(skew), _budget(looks), str(margin or "none"), *map("{:.1%}".format, highest)]
            )
    columns = ["Skew", "Replicates", "Margin", *SDS]
    return Table("fdr", "Under fdr, the average share of wrong verdicts.", columns, rows)


def price(rng: np.random.Generator, studies: int, name: str) -> Values:
    """Mean trials and resolved rows under Bonferroni, then under fdr, at a study's gaps and SDs."""
    results = read_results_csv(TRIALS / f"{name}.csv")
    pairs, rule = results.plan.pairs, results.comparisons.rule
    assert rule.looks is not None
    seen = [judge(results.scores(arm), results.scores(other), Rule(1)) for arm, other in pairs]
    gaps, sds = np.array([[one.difference, one.sd] for one in seen]).T[..., None]
    differences = gaps + sds * rng.standard_normal((studies, len(pairs), rule.looks[1]))
    has_arm = np.array([[arm in pair for pair in pairs] for arm in results.compared])
    figures = []
    for found in (outcomes(differences, rule), fdr_outcomes(differences, rule)):
        trials = (found.pairs[:, None] * has_arm).max(-1).clip(rule.looks[0]).sum(-1)
        figures += [trials.mean(), (found.verdicts != "unresolved").sum(-1).mean()]
    return np.array(figures)


def savings(rng: np.random.Generator, studies: int) -> Table:
    prices = {name: price(rng, studies, name) for name in ("filters", "losses", "label_ratios")}
    rows: list[list[Cell]] = [
        [name, *map("{:.1f}".format, one), f"{1 - one[2] / one[0]:.1%}"]
        for name, one in (prices | {"In all": np.sum(list(prices.values()), 0)}).items()
    ]
    columns = ["Study", "Bonferroni: trials", "verdicts", "fdr: trials", "verdicts", "Trials saved"]
    return Table("savings", "With the gaps and SDs measured on demo.", columns, rows)


def image_coverage(rng: np.random.Generator, studies: int) -> Table:
    cases = [(images, replicates) for images in (50, 250) for replicates in (4, 12)]
    rows: list[list[Cell]] = []
    for name, noise in NOISES.items():
        truth = image_noise.true_gap(rng, noise)
        found = (image_noise.coverage(rng, studies, *case, noise, truth) for case in cases)
        rows.append([name, *(f"{with_images:.1%} ({plain:.0%})" for plain, with_images in found)])
    columns = ["Noise", *(f"{images} images, n = {n}" for images, n in cases)]
    return Table("images", "Coverage with images (and of the plain interval).", columns, rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verdicts", description=__doc__)
    parser.add_argument(
        "--studies", type=int, default=40_000, help="for each figure; the slower ones take a part"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    print(errors(rng, options.studies).markdown())
    print(power(rng, options.studies).markdown())
    print(raised_budget(rng, options.studies), end="\n\n")
    print(false_discoveries(rng, options.studies // 4).markdown())
    print(savings(rng, options.studies).markdown())
    print(image_coverage(rng, options.studies // 20).markdown())


if __name__ == "__main__":
    main()
