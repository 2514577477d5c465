"""Which classes make a difference in mIoU, and its noise."""

import numpy as np
import pytest
from made_up import with_scores
from support import plan_of

from eln_study.report import answer
from eln_study.report.figures.draw import draw_figure
from eln_study.report.json_output import as_json

STUDY = "replicates: 6\nmargin: 0.1\narms: {a: {}, b: {tau: 1}}\n"
SWING = np.array([1, -1, 2, -2, 1.5, -1.4])


def study(tmp_path, gaps, more=""):
    """`gaps` is (replicates, classes)."""
    base = np.random.default_rng(0).uniform(30, 70, gaps.shape)

    def scores(ious):
        return {"miou": ious.mean(), "dice": 1} | {f"iou/{c}": v for c, v in enumerate(ious)}

    both = {"a": list(map(scores, base)), "b": list(map(scores, base + gaps))}
    return with_scores(plan_of(tmp_path, STUDY + more).record(), both)


def test_the_json_and_the_figure_agree_with_numpy(tmp_path):
    gaps = np.random.default_rng(1).normal(size=(6, 5)) * [1, 5, 2, 1, 1]
    results = study(tmp_path, gaps)
    parts = as_json(results)[0]["by_class"]
    shares = np.cov(gaps.T).sum(1) / 25 / gaps.mean(1).var(ddof=1)
    assert [part["name"] for part in parts] == results.plan.data.class_names
    assert [part["difference"] for part in parts] == pytest.approx(gaps.mean(0))
    assert [part["variance_share"] for part in parts] == pytest.approx(shares)
    _, *panels = draw_figure(results, "classes").figure.axes
    for axis, expected in zip(panels, (gaps.mean(0), 100 * shares), strict=True):
        assert [bar.get_width() for bars in axis.containers for bar in bars] == pytest.approx(
            expected
        )


def test_without_noise_there_are_no_shares_and_dice_has_no_classes(tmp_path):
    parts = as_json(study(tmp_path, np.ones((6, 5))))[0]["by_class"]
    assert {part["variance_share"] for part in parts} == {None}
    assert as_json(study(tmp_path, np.ones((6, 5)), "metric: dice"))[0]["by_class"] is None


@pytest.mark.parametrize(
    ("weights", "more", "said"),
    [
        ([1, 6, 1, 1, 1], "", "in 'rows', so it takes more labelled images of that class (data.subset: covering), or about"),
        ([1, 3, 4, 1, 1], "set: {data.subset: covering}", "in 'columns' and 'rows', so it takes more labelled images of these, or about"),
        ([1, 1, 1, 1, 1], "", "the noise is spread over the classes, so it takes about"),
    ],
)  # fmt: skip
def test_an_unresolved_answer_names_the_cause_and_what_would_help(tmp_path, weights, more, said):
    results = study(tmp_path, np.outer(SWING, weights), more)
    assert f"{said} {results.comparisons.main[0].comparison.needed:,} replicates." in answer(
        results
    )
