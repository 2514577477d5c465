"""Comparisons at a fixed number of replicates, against statsmodels."""

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import DescrStatsW

from eln_study.statistics import Rule, holm, judge


@pytest.mark.parametrize("gap", [0, 2, -2])
def test_a_family_shares_its_level(gap):
    rng = np.random.default_rng(1)
    base = rng.normal(70, 2, 6)
    arm = base + rng.normal(gap, 0.4, 6)
    found = judge(dict(enumerate(arm)), dict(enumerate(base)), Rule(3))
    assert found.interval == pytest.approx(DescrStatsW(arm - base).tconfint_mean(0.05 / 3))


def test_holm_against_statsmodels():
    p_values = [0.04, 0.001, 0.9, 0.03, 0.6]
    assert holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])


def test_only_shared_replicates_are_paired():
    one = judge({0: 1.0, 1: 5.0, 2: 99.0}, {0: 0.0, 1: 2.0, 3: -99.0}, Rule(1))
    assert (one.pairs, one.difference) == (2, 2.0)


@pytest.mark.parametrize("arm", [{}, {0: 9.0}])
def test_too_little_evidence_is_unresolved(arm):
    one = judge(arm, {0: 1.0, 1: 2.0}, Rule(1))
    assert (one.verdict, one.interval, one.needed) == ("unresolved", None, None)
