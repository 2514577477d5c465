import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.power import TTestPower

from eln_study.report import statistics


def test_against_scipy_and_statsmodels():
    rng = np.random.default_rng(1)
    base = rng.normal(70, 2, 6)
    arms = [base + rng.normal(gap, 0.4, 6) for gap in (0, 0.2, 2, -2, 0.5)]
    found = list(
        statistics.compare(
            {n: (dict(enumerate(a)), dict(enumerate(base))) for n, a in enumerate(arms)}
        ).values()
    )
    tests = [stats.ttest_rel(arm, base) for arm in arms]
    assert [one.p for one in found] == pytest.approx(
        multipletests([t.pvalue for t in tests], method="holm")[1]
    )
    for one, test in zip(found, tests, strict=True):
        assert one.interval == pytest.approx(tuple(test.confidence_interval()))
    assert [one.verdict for one in found[:4]] == ["unresolved", "unresolved", "better", "worse"]


@pytest.mark.parametrize(("effect", "level"), [(0.3, 0.05), (1, 0.01), (2, 0.05)])
def test_replicates_needed(effect, level):
    n = statistics.replicates_needed(effect, level)
    assert TTestPower().power(effect, n - 1, level) < 0.8 <= TTestPower().power(effect, n, level)


def test_only_shared_replicates_are_paired():
    one = statistics.paired({0: 1.0, 1: 5.0, 2: 99.0}, {0: 0.0, 1: 2.0, 3: -99.0})
    assert (one.pairs, one.difference) == (2, 2.0)


@pytest.mark.parametrize(
    ("arm", "interval"), [({}, None), ({0: 9.0}, None), ({0: 1.0, 1: 2.0}, (0, 0))]
)
def test_too_little_evidence_is_unresolved(arm, interval):
    one = statistics.compare({"a": (arm, {0: 1.0, 1: 2.0})})["a"]
    assert (one.verdict, one.interval, one.needed) == ("unresolved", interval, None)


@pytest.mark.parametrize("replicates", [3, 5])
def test_with_no_effect_about_one_study_in_twenty_gives_a_verdict(monkeypatch, replicates):
    monkeypatch.setattr(
        statistics, "replicates_needed", lambda *_: None
    )  # slow, and no verdict reads it
    rng, wrong = np.random.default_rng(replicates), 0
    for _ in range(2000):
        base, *arms = (
            dict(enumerate(row))
            for row in rng.normal(70, 2, replicates) + rng.normal(0, 0.3, (5, replicates))
        )
        found = statistics.compare({n: (arm, base) for n, arm in enumerate(arms)})
        wrong += any(one.verdict != "unresolved" for one in found.values())
    assert 0.02 < wrong / 2000 < 0.06
