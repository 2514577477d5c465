"""Each bound lies at least four standard errors of its simulation from the true rate."""

import numpy as np
import pytest

from benchmarks.verdicts import MIXED, QUIET, draw, outcomes, share_saying
from eln_study.statistics import Rule, judge
from eln_study.statistics.rule import spent


@pytest.mark.parametrize("looks", [(2, 5), (3, 8), (10, 30)])
def test_each_look_spends_its_share_of_the_level(looks):
    rule, studies = Rule(1, None, looks), 200_000
    found = outcomes(np.random.default_rng(0).standard_normal((studies, looks[1])), rule)
    for n in range(looks[0], looks[1] + 1):
        planned = 0.04 * spent(n, looks[1])
        missed = np.mean((found.verdicts != "unresolved") & (found.pairs <= n))
        assert missed == pytest.approx(planned, abs=4.5 * (planned / studies) ** 0.5)


@pytest.mark.parametrize("rule", [Rule(8, 1, (3, 8)), Rule(8, None, (4, 8)), Rule(8, 1)])
def test_the_simulation_judges_as_studies_do(rule):
    gaps = draw(np.random.default_rng(0), 25, 8, MIXED, (0, 0.5, 1, -1.5, 0, 2, -3, 0))
    found, zero = outcomes(gaps, rule), dict.fromkeys(range(8), 0.0)
    real = [judge(dict(enumerate(row)), zero, rule) for row in gaps.reshape(-1, 8)]
    assert [one.verdict for one in real] == found.verdicts.ravel().tolist()
    assert [one.pairs for one in real] == found.pairs.ravel().tolist()
    assert len({one.verdict for one in real}) == 3 + bool(rule.margin)


@pytest.mark.parametrize(("skew", "margin"), [(0, None), (0, 1), (1, 1)])
def test_few_studies_without_an_effect_find_one(skew, margin):
    null = draw(np.random.default_rng(1), 20_000, 12, MIXED, skew=skew)
    assert 0.01 < share_saying(outcomes(null, Rule(8, margin, (4, 12))), "better", "worse") < 0.05


@pytest.mark.parametrize(("skew", "gap"), [(0, 1), (1, 1), (1, -1)])
def test_few_studies_call_a_gap_at_the_margin_the_same(skew, gap):
    gaps = draw(np.random.default_rng(2), 20_000, 12, MIXED, gap, skew)
    assert share_saying(outcomes(gaps, Rule(8, 1, (4, 12))), "same") < 0.05


def test_quiet_arms_mostly_end_the_same_within_five_replicates():
    found = outcomes(draw(np.random.default_rng(3), 5000, 8, QUIET, 0.1), Rule(3, 1, (3, 8)))
    assert np.mean((found.verdicts == "same") & (found.pairs <= 5)) > 0.8
