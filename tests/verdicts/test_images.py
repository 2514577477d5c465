"""The interval that allows for the choice of images, from the counts that training stores."""

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks import image_noise
from eln_study.counts import scores_from
from eln_study.data.catalog import Sample
from eln_study.statistics import Rule, judge
from eln_study.statistics.images import interval_with_images, leave_one_out
from eln_study.training.metrics import ImageCounts

SAMPLES = [
    Sample(f"{n}", "", "", mask_content=f"{n:02}", group=f"g{n // 4}", volume=f"v{n // 2}")
    for n in range(12)
]


def counted(samples, matrices):
    counts = ImageCounts(samples, 4)
    for sample in samples:
        counts.add(matrices[int(sample.id)], sample)
    return counts.arrays() | {"background": np.array([0])}


@pytest.fixture
def matrices():
    cells = torch.randint(0, 900, (12, 4, 4), generator=torch.Generator().manual_seed(0))
    cells[2:, 3], cells[2:, :, 3] = 0, 0  # the last class is in one volume only
    return cells


@pytest.mark.parametrize("metric", ["miou", "dice", "iou/1", "dice/2"])
def test_leaving_a_group_out_equals_scoring_the_others(matrices, metric):
    matrices[8, 0, 3] = 7  # it is predicted in another, which counts only beside the first
    others = [[one for one in SAMPLES if one.group != group] for group in ("g0", "g1", "g2")]
    expected = [scores_from(counted(kept, matrices), "")[metric] for kept in others]
    assert leave_one_out(counted(SAMPLES, matrices), metric) == pytest.approx(expected)


def test_the_order_of_the_files_plays_no_part(matrices):
    np.testing.assert_equal(counted(SAMPLES[::-1], matrices), counted(SAMPLES, matrices))


def test_for_a_plain_mean_the_image_variance_is_that_of_a_two_way_anova():
    rng, (n, m) = np.random.default_rng(0), (5, 30)
    table = rng.normal(size=(n, 1)) + 3 * rng.normal(size=m) + rng.normal(size=(n, m))
    one = judge(dict(enumerate(table.mean(1))), dict.fromkeys(range(n), 0), Rule(3))
    low, high = interval_with_images(one, (table.sum(1, keepdims=True) - table) / (m - 1))
    residuals = table - table.mean(0) - table.mean(1, keepdims=True) + table.mean()
    variance = table.mean(0).var(ddof=1) - (residuals**2).sum() / (n - 1) / (m - 1) / n
    of_images = stats.t.isf(0.025 / 3, m - 1) * np.sqrt(variance / m)
    half = np.hypot(one.interval[1] - one.difference, of_images)
    assert (low, high) == pytest.approx((table.mean() - half, table.mean() + half))


def test_a_class_in_one_group_gives_no_interval(matrices):
    scores = leave_one_out(counted(SAMPLES, matrices), "iou/3")
    one = judge({0: 1, 1: 2}, {0: 0, 1: 0}, Rule(1))
    assert interval_with_images(one, np.stack([scores, scores])) is None


def test_it_covers_the_truth_where_the_plain_interval_does_not():
    rng, noise = np.random.default_rng(0), image_noise.Noise(0.02, 0.3, 0.1)
    plain, wide = image_noise.coverage(rng, 400, 50, 4, noise, image_noise.true_gap(rng, noise))
    assert plain < 0.75 and wide > 0.9  # four standard errors below what the benchmark finds
