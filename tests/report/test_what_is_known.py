"""The report claims what was measured: no more, and no less."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import cells, study, with_scores
from support import plan_of

from eln_study.report import answer, read_results_csv
from eln_study.report.json_output import as_json
from eln_study.report.results_csv import results_csv
from eln_study.report.tables.verdicts import answer_tables, main_table
from eln_study.report.text.warnings import warnings

FILTERS = "margin: 2\narms: {threshold: {filter: threshold}, eln: {}, none: {filter: none}, oracle: {filter: oracle}}"
WOBBLE = np.array([0.01, -0.01, 0.02, -0.02])


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    text = "margin: 1\narms: {a: {}, b: {tau: 1}, c: {tau: 2}}\nalso_compare: [[c, b]]"
    return plan_of(tmp_path_factory.mktemp("plan"), text).record()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    lengths=st.tuples(*[st.integers(2, 8)] * 3),
    failed=st.sets(st.tuples(st.sampled_from("abc"), st.integers(0, 7)), max_size=3),
    looks=st.sampled_from([None, (2, 8), (4, 8)]),
    correction=st.sampled_from(["bonferroni", "fdr"]),
)
def test_every_printed_number_is_the_mean_that_its_column_says(
    plan, seed, lengths, failed, looks, correction
):
    rng = np.random.default_rng(seed)
    base = rng.uniform(30, 80, 8)
    scores = {}
    for arm, n in zip("abc", lengths, strict=True):
        own = base + rng.normal(rng.normal(0, 3), rng.choice([0.01, 0.3, 3]), 8)
        scores[arm] = [None if (arm, r) in failed else {"miou": own[r]} for r in range(n)]
    results = with_scores(
        plan.model_copy(update={"looks": looks, "correction": correction}), scores
    )
    found = {(one.arm, one.baseline): one.comparison for one in results.comparisons}
    for arm, row in cells(main_table(results)).items():
        own = [s["miou"] for s in scores[arm][: looks and results.comparisons.shared] if s]
        assert (row["mIoU"], row["n"]) == (f"{np.mean(own):.2f}" if own else "–", str(len(own)))
        one = found.get((arm, "a"))
        if one and one.pairs:
            gaps = [scores[arm][r]["miou"] - scores["a"][r]["miou"] for r in one.replicates]
            assert float(row["Difference"]) == pytest.approx(np.mean(gaps), abs=0.0051)
            assert row["Pairs"] == str(len(gaps))
    assert "-0.00" not in "".join(table.markdown() for table in answer_tables(results))


@pytest.mark.parametrize(("sign", "verb"), [(1, "gains"), (-1, "loses")])
def test_an_unresolved_row_says_which_side_it_excludes(tmp_path, sign, verb):
    gaps = {"a": [0] * 4, "b": [sign * gap for gap in (-2, 0, -1.5, -0.5)]}
    results = study(tmp_path, "margin: 1\narms: {a: {}, b: {tau: 1}}", gaps)
    found = as_json(results)[0]
    assert found["verdict"] == "unresolved"
    assert found[f"{verb}_at_most"] == pytest.approx(0.4526, abs=1e-3)
    for text in (
        answer(results),
        main_table(results).markdown(),
    ):
        assert f"{verb} at most 0.45" in text


def test_a_collapse_after_the_verdict_is_shown(tmp_path):
    text = "margin: 1\nreplicates: {min: 4, max: 8}\narms: {a: {}, b: {tau: 1}, c: {tau: 2}}\nalso_compare: [[c, b]]"
    gaps = {"a": [0] * 8, "b": [*WOBBLE, 0, -30, 0, 0], "c": [3, -3] * 4}
    row = cells(main_table(study(tmp_path, text, gaps)))["b"]
    assert (row["Verdict"], row["Worst pair"]) == ("same", "-30.00")


@pytest.mark.parametrize("rule", ["replicates: 8", "replicates: {min: 4, max: 8}\ncorrection: fdr"])
@pytest.mark.parametrize(
    ("gap", "diverging", "verdict"),
    [
        (5, "b", "unresolved (diverged in 2 runs)"),
        (0, "b", "unresolved (diverged in 2 runs)"),
        (-5, "b", "worse"),
        (-5, "a", "unresolved (baseline diverged in 2 runs)"),
        (5, "a", "better"),
        (5, "ab", "better"),
    ],
)
def test_a_side_that_diverges_alone_neither_wins_nor_ties(tmp_path, rule, gap, diverging, verdict):
    gaps = {"a": [0] * 8, "b": [*(gap + WOBBLE)] * 2}
    for arm in diverging:
        gaps[arm][6:] = None, None
    results = study(tmp_path, f"margin: 1\n{rule}\narms: {{a: {{}}, b: {{tau: 1}}}}", gaps)
    assert cells(main_table(results))["b"]["Verdict"] == verdict
    assert as_json(results)[0]["verdict"] == verdict.split()[0]
    assert ("diverges" in answer(results)) == ("diverged" in verdict)


def test_a_failure_that_is_no_divergence_leaves_the_verdict(tmp_path):
    gaps = {"a": [0] * 5, "b": [*(5 + WOBBLE), None]}
    results = study(tmp_path, "margin: 1\narms: {a: {}, b: {tau: 1}}", gaps)
    results.trials[-1].error = "the disk is full"
    assert as_json(results)[0]["verdict"] == "better"


@pytest.mark.parametrize(("gain", "warned"), [(3, True), (5, False)])
def test_a_tie_of_filters_comes_with_the_oracles_gain(tmp_path, gain, warned):
    gaps = {"threshold": [0] * 4, "eln": WOBBLE, "none": -WOBBLE, "oracle": gain + WOBBLE}
    results = study(tmp_path, FILTERS, gaps)
    for text in (
        answer(results),
        main_table(results).markdown(),
    ):
        assert f"the oracle's gain over 'none' is +{gain}.00 [" in text
    assert any("twice the margin" in text for text in warnings(results)) == warned


def test_a_tie_of_filters_without_an_oracle_says_so(tmp_path):
    text = "margin: 1\narms: {threshold: {filter: threshold}, eln: {}}"
    results = study(tmp_path, text, {"threshold": [0] * 4, "eln": WOBBLE})
    assert "No oracle arm" in main_table(results).markdown()


def test_a_verdict_that_depends_on_the_images_is_named(tmp_path):
    def counts(overlaps):
        rows = np.array([[image, 0, one, 100 + one] for image, one in enumerate(overlaps)])
        return lambda _: {"counts": rows, "groups": np.arange(len(rows))}

    results = study(tmp_path, "margin: 1\narms: {a: {}, b: {tau: 1}}", {"a": [0] * 4, "b": WOBBLE})
    assert "no stored counts" in main_table(results).markdown()
    by_arm = {"a": counts([50] * 6), "b": counts([40, 60] * 3)}
    for trial in results.trials:
        trial.read = by_arm[trial.arm]
    results = replace(results)  # without the comparisons that it has made
    found = as_json(results)[0]
    assert (found["verdict"], found["verdict_with_images"]) == ("same", "unresolved")
    assert found["interval_with_images"] == pytest.approx([-11.5, 11.5], abs=0.01)
    assert cells(main_table(results))["b"]["With images"].endswith("] unresolved")
    assert answer(results).endswith("1 mIoU, but that does not hold with the images resampled.")


def test_under_fdr_the_caption_the_csv_and_between_keep_to_that_rule(tmp_path):
    gaps = {"threshold": [0] * 4, "eln": WOBBLE, "none": -WOBBLE, "oracle": 5 + WOBBLE}
    results = study(tmp_path, FILTERS + "\ncorrection: fdr", gaps)
    assert "at most 5% of the verdicts are wrong" in main_table(results).markdown()
    assert "Adjusted p" not in main_table(results).csv()
    (path := tmp_path / "results.csv").write_text(results_csv(results), encoding="utf-8")
    assert as_json(read_results_csv(path)) == as_json(results)
    listed, between = results.comparisons.main[-1].comparison, results.comparisons.between
    assert listed.level == pytest.approx(0.05)
    assert between("threshold", "oracle", "miou", 2).reversed() == listed
    assert between("oracle", "none", "miou", 2).level == pytest.approx(0.05 / 3)
