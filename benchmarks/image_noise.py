"""Simulated trials whose scores depend on the seed and on which images are scored."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from eln_study.counts import Counts
from eln_study.statistics import Rule, judge
from eln_study.statistics.images import interval_with_images, leave_one_out

Values = NDArray[np.float64]
PRESENT = (1, 0.7, 0.25)
"""The share of the images in which each class occurs."""


class Noise(NamedTuple):
    """SDs of what the arm gains over the baseline, in the logit of an image's IoU."""

    seeds: float
    images: float
    """Skewed: the arm does much worse on a few images."""
    both: float
    """Drawn anew for each image in each replicate."""


def trials(
    rng: np.random.Generator, images: int, seed_effects: Values, noise: Noise
) -> tuple[Values, Values]:
    """Overlaps as (arm or baseline, replicates, images, classes), and unions by image and class."""
    shape = (images, len(PRESENT))
    unions = np.ceil(rng.lognormal(8, 0.7, shape)) * (rng.random(shape) < PRESENT)
    logits = rng.normal(1, 0.7, shape) + np.zeros((2, len(seed_effects), 1, 1))
    logits[0] += 0.05 + noise.images * (4 - rng.standard_gamma(4, (images, 1))) / 2
    logits[0] += noise.seeds * seed_effects[:, None, None]
    logits[0] += noise.both * rng.standard_normal((len(seed_effects), images, 1))
    return np.round(unions * special.expit(logits)), unions


def mious(overlaps: Values, unions: Values) -> Values:
    totals = unions.sum(0)
    return np.asarray(100 * (overlaps.sum(-2)[..., totals > 0] / totals[totals > 0]).mean(-1))


def as_counts(overlaps: Values, unions: Values) -> Counts:
    present = unions > 0
    rows = [np.argwhere(present), overlaps[present], (overlaps + unions)[present]]
    return {"counts": np.column_stack(rows), "groups": np.arange(len(unions))}


def true_gap(rng: np.random.Generator, noise: Noise) -> float:
    """Over 200,000 images and 20 equally likely seeds."""
    seed_effects = special.ndtri((np.arange(20) + 0.5) / 20)
    scores = (mious(*trials(rng, 20_000, seed_effects, noise)) for _ in range(10))
    return float(np.mean([arm - baseline for arm, baseline in scores]))


def coverage(
    rng: np.random.Generator, studies: int, images: int, replicates: int, noise: Noise, truth: float
) -> tuple[float, float]:
    """How often the plain interval covers the truth, and how often the one with images does.

    Each study has one comparison at a fixed n, so no correction widens its intervals.
    """
    covered = []
    for _ in range(studies):
        overlaps, unions = trials(rng, images, rng.standard_normal(replicates), noise)
        arm, baseline = (dict(enumerate(scores)) for scores in mious(overlaps, unions).tolist())
        one = judge(arm, baseline, Rule(1))
        own, other = (
            np.stack([leave_one_out(as_counts(trial, unions), "miou") for trial in side])
            for side in overlaps
        )
        intervals = one.interval, interval_with_images(one, own - other)
        covered.append([bool(ends and ends[0] <= truth <= ends[1]) for ends in intervals])
    plain, with_images = np.mean(covered, 0)
    return float(plain), float(with_images)
