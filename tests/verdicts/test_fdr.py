"""Sequential Benjamini-Hochberg, against its definition and against SciPy."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import verdicts as simulated
from eln_study.statistics import Pair, Rule, judge_family

GAPS = (0, 0, 0.3, 0.6, 1, 1, 1.5, 2)


def family(differences, ended=None):
    return {
        row: Pair(dict(enumerate(gaps)), dict.fromkeys(range(len(gaps)), 0.0), ended or len(gaps))
        for row, gaps in enumerate(differences.tolist())
    }


@pytest.mark.parametrize("looks", [(4, 12), None])
def test_it_closes_the_rows_that_the_definition_closes(looks):
    rule = Rule(8, 1, looks, "fdr")
    drawn = simulated.draw(np.random.default_rng(0), 20, 12 if looks else 5, simulated.MIXED, GAPS)
    for differences, verdicts, pairs in zip(
        drawn, *simulated.fdr_outcomes(drawn, rule), strict=True
    ):
        found = judge_family(family(differences), rule).values()
        assert [(one.verdict, one.pairs) for one in found] == list(
            zip(verdicts, pairs, strict=True)
        )


def test_at_a_fixed_n_and_without_a_margin_it_is_scipys():
    for differences in simulated.draw(np.random.default_rng(0), 20, 5, simulated.MIXED, GAPS):
        adjusted = stats.false_discovery_control(stats.ttest_1samp(differences, 0, axis=1).pvalue)
        found = judge_family(family(differences), Rule(8, correction="fdr")).values()
        assert [one.verdict != "unresolved" for one in found] == list(adjusted < 0.05)
        assert {one.p for one in found} == {None}  # it would be the raw one


def test_a_look_waits_for_every_open_row():
    pairs = family(np.array([[5, 5.01, 5, 5.01, 5], [3, -3, 3, -3, 3]]))
    rule = Rule(2, 1, (4, 12), "fdr")
    assert judge_family(pairs, rule)[0].verdict == "better"
    assert judge_family(pairs | {1: pairs[1]._replace(ended=3)}, rule)[0].interval is None


@pytest.mark.parametrize("sds", [(1,) * 8, simulated.MIXED])
@pytest.mark.parametrize("margin", [1, None])
def test_at_most_one_verdict_in_twenty_is_wrong(sds, margin):
    rng, rule = np.random.default_rng(0), Rule(8, margin, (4, 12), "fdr")
    for gaps in ((0,) * 8, (1, -1) * 4, (0, 3) * 4):  # at most 4%, with a standard error of 0.2%
        found = simulated.fdr_outcomes(simulated.draw(rng, 8000, 12, sds, gaps), rule)
        assert simulated.share_wrong(found, gaps, margin) < 0.05


def test_the_papers_studies_need_a_tenth_fewer_trials():
    total = simulated.savings(np.random.default_rng(0), 500).rows[-1]
    assert float(total[3]) < 0.9 * float(total[1])
