import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import DescrStatsW

from eln_study import report
from eln_study.report import statistics


def test_a_family_shares_its_level_among_the_pairs_that_can_be_tested():
    rng = np.random.default_rng(1)
    base = rng.normal(70, 2, 6)
    arms = [base + rng.normal(gap, 0.4, 6) for gap in (0, 2, -2)]
    pairs = {n: (dict(enumerate(a)), dict(enumerate(base))) for n, a in enumerate(arms)}
    found = report.compare(pairs | {"lone": ({0: 1.0}, {0: 2.0})})
    for n, arm in enumerate(arms):
        assert found[n].interval == pytest.approx(DescrStatsW(arm - base).tconfint_mean(0.05 / 3))
    assert [one.verdict for one in found.values()] == [
        "unresolved",
        "better",
        "worse",
        "unresolved",
    ]
    assert report.compare(pairs, margin=1.5)[0].verdict == "same"


def test_holm_against_statsmodels():
    p_values = [0.04, 0.001, 0.9, 0.03, 0.6]
    assert statistics.holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])


def test_a_comparison_can_be_built_by_position():
    one = report.Comparison(3, 2.0, 0.1, (1.5, 2.5), 0.01, None)
    assert (one.verdict, report.interval_text(one)) == ("better", "[+1.50, +2.50]")


def test_only_shared_replicates_are_paired():
    one = statistics.paired({0: 1.0, 1: 5.0, 2: 99.0}, {0: 0.0, 1: 2.0, 3: -99.0})
    assert (one.pairs, one.difference) == (2, 2.0)


@pytest.mark.parametrize("arm", [{}, {0: 9.0}])
def test_too_little_evidence_is_unresolved(arm):
    one = statistics.compare({"a": (arm, {0: 1.0, 1: 2.0})})["a"]
    assert (one.verdict, one.interval, one.needed) == ("unresolved", None, None)
