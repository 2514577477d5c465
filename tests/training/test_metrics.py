import numpy as np
import pytest
import torch
from sklearn import metrics as reference

from eln_study.training import metrics


def test_miou_matches_scikit_learn_over_the_classes_of_the_masks():
    rng = np.random.default_rng(0)
    truth, predicted = rng.choice([0, 1, 2, 255], 999), rng.choice([0, 1, 4], 999)
    matrix = metrics.confusion(torch.tensor(predicted), torch.tensor(truth), 6)
    expected = reference.jaccard_score(
        truth[truth != 255], predicted[truth != 255], labels=[0, 1, 2], average="macro"
    )
    assert metrics.mean_iou(matrix) == pytest.approx(100 * expected)


def test_filter_scores_match_scikit_learn_image_by_image():
    rng, scores, expected = np.random.default_rng(0), metrics.FilterScores(), []
    for size in (50, 200, 31):
        right = rng.random(size) < 0.7
        score = np.round(right * 0.3 + rng.random(size), 1).astype(np.float32)  # with ties
        scores.add(score > 0.6, score, right)
        both = reference.precision_recall_fscore_support(right, score > 0.6, labels=[True, False])
        expected.append([*np.array(both[:3]).T.ravel(), reference.roc_auc_score(right, score)])
    names = ["precision", "recall", "f1", "error_precision", "error_recall", "error_f1", "auroc"]
    summary = scores.summary("f")
    assert [summary[f"f/{name}"] for name in names] == pytest.approx(np.mean(expected, axis=0))


def test_undefined_ratios_are_skipped_and_counted():
    scores, everything = metrics.FilterScores(), np.ones(4, bool)
    scores.add(everything, np.arange(4.0), everything)
    scores.add(everything, np.arange(4.0), np.array([False, True, True, True]))
    summary = scores.summary("f")
    assert (summary["f/auroc"], summary["f/skipped/auroc"]) == (1, 1)
    assert "f/error_precision" not in summary and summary["f/skipped/error_precision"] == 2


@pytest.mark.parametrize("count", [0, 1, 37, 100])
def test_the_surest_pixels_are_those_of_a_stable_sort(count):
    confidence = np.random.default_rng(0).random(100).round(1).astype(np.float32)
    expected = sorted(range(100), key=lambda i: -confidence[i])[:count]
    assert np.flatnonzero(metrics.surest(confidence, count)).tolist() == sorted(expected)


def test_scores_that_are_no_numbers_rank_nothing():
    assert metrics.auroc(np.full(6, np.nan, np.float32), np.arange(6) < 4) is None


@pytest.mark.parametrize("odd", [0.5, 1e30, 1e-30, -np.inf])
@pytest.mark.parametrize("levels", [1, 3, 50, 10**6])
def test_auroc_counts_every_pair(levels, odd):
    rng = np.random.default_rng(levels)
    right = rng.random(600) < 0.8
    score = (np.floor((rng.normal(size=600) + right) * levels) / levels).astype(np.float32)
    score[:3] = odd
    above, below = score[right, None] > score[~right], score[right, None] < score[~right]
    assert metrics.auroc(score, right) == pytest.approx(
        (1 + above.mean() - below.mean()) / 2, 1e-12
    )
    best = np.argsort(-score, kind="stable")[:250]
    assert np.flatnonzero(metrics.surest(score, 250)).tolist() == sorted(best)
