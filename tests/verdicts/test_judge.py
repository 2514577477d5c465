import math

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.power import TTestPower
from statsmodels.stats.weightstats import DescrStatsW

from eln_study.statistics import Comparison, Rule, judge
from eln_study.statistics.comparison import replicates_needed

ZERO = dict.fromkeys(range(30), 0.0)
SEQUENTIAL = Rule(3, 1, (3, 8))


def scores(*values):
    return {r: value for r, value in enumerate(values) if value is not None}


def test_a_fixed_rule_against_statsmodels():
    rng = np.random.default_rng(1)
    base = rng.normal(70, 2, 6)
    arms = [base + rng.normal(gap, 0.4, 6) for gap in (0, 0.2, 2, -2, 0.5)]
    found = [judge(scores(*arm), scores(*base), Rule(5)) for arm in arms]
    tests = [DescrStatsW(arm - base) for arm in arms]
    adjusted = multipletests([test.ttest_mean()[1] for test in tests], method="bonferroni")[1]
    assert [one.p for one in found] == pytest.approx(adjusted)
    for one, test in zip(found, tests, strict=True):
        assert one.interval == pytest.approx(test.tconfint_mean(0.05 / 5))


def test_the_first_look_against_statsmodels():
    gaps = [0.3, -0.4, 0.9, 0.1]
    level = 0.04 / 3 * 3 / 7  # three of the seven degrees of freedom
    found = judge(scores(*gaps), ZERO, Rule(3, 1, (4, 8)))
    assert found.interval == pytest.approx(DescrStatsW(gaps).tconfint_mean(level))


@pytest.mark.parametrize(
    ("interval", "margin", "verdict"),
    [
        ((-0.9, 0.9), 1, "same"),
        ((0.1, 0.9), 1, "same"),
        ((0.1, 1.0), 1, "better"),
        ((0.1, 0.9), None, "better"),
        ((-3, -0.1), 1, "worse"),
        ((-0.1, 1.1), 1, "unresolved"),
        ((-0.1, 0.1), None, "unresolved"),
        ((0, 0), None, "same"),
        (None, 1, "unresolved"),
    ],
)
def test_the_verdict_follows_from_the_interval(interval, margin, verdict):
    assert Comparison(4, interval=interval, margin=margin).verdict == verdict


def test_the_first_verdict_stands_whatever_comes_later():
    quiet = (0.1, -0.1, 0.2, 0.0)
    first = judge(scores(*quiet), ZERO, SEQUENTIAL)
    assert (first.verdict, first.pairs) == ("same", 4)
    assert judge(scores(*quiet, 50, 60), ZERO, SEQUENTIAL) == first


def test_no_verdict_before_the_first_look_or_across_a_hole():
    one = judge(scores(5, 5, None, 5, 5), ZERO, SEQUENTIAL)
    assert (one.pairs, one.difference, one.interval, one.verdict) == (2, 5, None, "unresolved")
    assert judge(scores(5, 5, 5), ZERO, Rule(1, 1, (4, 4))).interval is None


@pytest.mark.parametrize("lost", [None, math.nan])
def test_a_lost_pair_is_left_out(lost):
    one = judge(scores(5, 5.1, lost, 5.2, 9), ZERO, SEQUENTIAL, ended=4)
    assert (one.verdict, one.replicates) == ("better", (0, 1, 3))
    assert one.interval == judge(scores(5, 5.1, 5.2), ZERO, SEQUENTIAL).interval


def test_replicates_beyond_the_budget_are_not_seen():
    one = judge(scores(*[9, -9] * 8), ZERO, SEQUENTIAL)
    assert (one.verdict, one.pairs) == ("unresolved", 8) and one.needed > 8


def test_one_look_is_a_fixed_rule():
    arm = scores(0.5, 1.5, 2, 1)
    assert judge(arm, ZERO, Rule(2, 1, (4, 4))) == judge(arm, ZERO, Rule(2, 1))


@pytest.mark.parametrize("rule", [(1, 0), (1, math.nan), (1, 1, (1, 4)), (1, 1, (5, 4)), (-1,)])
def test_impossible_rules(rule):
    with pytest.raises(ValueError):
        Rule(*rule)


@pytest.mark.parametrize(("effect", "level"), [(0.3, 0.05), (1, 0.01), (2, 0.05)])
def test_replicates_needed_without_a_margin(effect, level):
    n = replicates_needed(effect, level)
    assert TTestPower().power(effect, n - 1, level) < 0.8 <= TTestPower().power(effect, n, level)


@pytest.mark.parametrize(("effect", "margin"), [(0, 0.5), (0.3, 0.6)])
def test_replicates_needed_for_a_margin_give_four_verdicts_in_five(effect, margin):
    n = replicates_needed(effect, 0.01, margin)
    gaps = np.random.default_rng(0).normal(effect, 1, (20_000, n))
    mean, half = np.abs(gaps.mean(1)), stats.t.isf(0.005, n - 1) * stats.sem(gaps, axis=1)
    assert 0.785 < np.mean((mean > half) | (mean + half < margin)) < 0.83


def test_only_a_margin_bounds_what_no_gap_needs():
    arm = scores(1, -1, 2, -2)
    assert judge(arm, ZERO, Rule(3)).needed is None
    assert 4 < judge(arm, ZERO, Rule(3, 1)).needed < 100
