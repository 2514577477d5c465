"""Made-up scores in real plans: what the report says of them."""

import csv
import io
import json
import subprocess
import sys

import pytest
from made_up import ARMS, GAPS, SEQUENTIAL, cells, study, with_scores
from support import plan_of

from eln_study.report import draw_figure, read_results_csv
from eln_study.report.html import write_report
from eln_study.report.json_output import as_json
from eln_study.report.results_csv import results_csv
from eln_study.report.tables.verdicts import answer_tables, main_table, points_table
from eln_study.report.text.answer import answer
from eln_study.report.text.warnings import warnings
from eln_study.statistics import Rule, judge
from eln_study.workspace.records import ArmRecord


def test_the_json_has_the_studys_metric_first_and_then_auroc(tmp_path):
    results = study(tmp_path)
    found = json.loads(json.dumps(as_json(results)))
    assert [(c["arm"], c["baseline"], c["metric"], c["n"], c["verdict"]) for c in found] == [
        ("eln", "threshold", "miou", 4, "same"),
        ("=secn", "threshold", "miou", 8, "unresolved"),
        ("none", "threshold", "miou", 4, "worse"),
        ("eln", "none", "miou", 3, "better"),
        ("eln", "threshold", "filter/auroc", 3, "worse"),
        ("=secn", "threshold", "filter/auroc", 4, "same"),
    ]
    alone = judge(results.scores("eln"), results.scores("threshold"), Rule(4, 1, (3, 8)))
    assert found[0]["interval"] == list(alone.interval)


def test_the_json_and_the_answer_need_no_plotting():
    code = "import sys, eln_study.report.comparisons, eln_study.report.text.warnings; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_answer_starts_with_a_headline(tmp_path):
    assert answer(study(tmp_path)) == (
        "Nothing clearly beats 'threshold' in mIoU. "
        "'none' is worse than 'threshold' by 5.25 mIoU (95% interval 4.03 to 6.47). "
        "'eln' matches 'threshold' to within 1 mIoU. "
        "'=secn' cannot yet be told from 'threshold' in mIoU. "
        "'eln' beats 'none' by 5.20 mIoU (95% interval 1.96 to 8.44)."
    )


def test_the_answer_counts_the_points_of_a_crossed_arm(tmp_path):
    text = "margin: 1\narms: {a: {}, b: {beta: 0.1}}\nspace: {tau: [1, 2, 3]}\nbaseline: a"
    gaps = {f"{a}, tau={t}": [3 * (a == "b" and t > 1)] * 3 for a in "ab" for t in (1, 2, 3)}
    assert answer(study(tmp_path, text, gaps)) == (
        "'b' beats 'a' in 2 of 3 settings, by up to 3.00 mIoU (95% interval 3.00 to 3.00). "
        "'b' scores exactly as 'a' does in 1 of 3 settings: no effect at all on mIoU."
    )


@pytest.mark.parametrize(
    ("text", "gaps", "said"),
    [
        ("arms: {a: {}}", {"a": [0, 0]}, "'a' reaches 65.00 mIoU (n = 2)"),
        (
            "arms: {a: {}, b: {tau: 1}}",
            {"a": [0], "b": [None]},
            "because every trial of 'b' failed",
        ),
    ],
)
def test_the_answer_without_a_comparison(tmp_path, text, gaps, said):
    assert said in answer(study(tmp_path, text, gaps))


def test_scores_are_over_the_shared_replicates_and_differences_over_their_own(tmp_path):
    table = main_table(study(tmp_path))
    rows = [(r["mIoU"], r["n"], r["Difference"], r["Pairs"]) for r in cells(table).values()]
    assert rows == [
        ("61.25", "4", "–", "–"),
        ("61.25", "4", "0.00", "4"),
        ("61.25", "4", "0.00", "8"),  # its 8 replicates have a mean of 75.62
        ("56.00", "4", "-5.25", "4"),
    ]
    assert "the 4 replicates in common" in " ".join(table.notes)


def test_replicates_that_no_verdict_called_for_change_nothing(tmp_path):
    ahead = study(tmp_path, gaps=GAPS | {arm: GAPS[arm] + [20] for arm in ("eln", "none")})
    tables = [[t.markdown() for t in answer_tables(r)] for r in (ahead, study(tmp_path))]
    assert tables[0] == tables[1]


def test_a_diverged_trial_does_not_hold_up_later_looks(tmp_path):
    found = as_json(study(tmp_path, gaps=GAPS | {"eln": [0.1, None, -0.1, 0.1, -0.1]}))[0]
    assert found["n"] == 4


def test_without_a_margin_the_report_asks_for_one(tmp_path):
    table = main_table(study(tmp_path, ARMS))
    assert cells(table)["=secn"]["Verdict"] == "unresolved (set a margin)"
    row = list(csv.DictReader(io.StringIO(table.csv())))[3]
    assert float(row["Holm p"]) == pytest.approx(float(row["Adjusted p"]))  # the smallest p


def test_the_report_follows_the_metric_and_draws_the_margin(tmp_path):
    results = study(tmp_path, SEQUENTIAL + "\nmetric: dice", metric="dice")
    page = write_report(results, tmp_path / "out").read_text(encoding="utf-8")
    assert "beats &#39;threshold&#39; in Dice." in page and "mIoU</th>" not in page
    assert {"dice", "further", "auroc"} <= {p.stem for p in (tmp_path / "out/tables").iterdir()}
    assert '<td class="">keep everything</td>' in page
    (band,) = draw_figure(results, "differences").figure.axes[0].patches
    assert (band.get_x(), band.get_width()) == (-1, 2)


def test_an_arm_without_the_metric_is_named_and_not_compared(tmp_path):
    plan = plan_of(tmp_path, "arms: {a: {}, b: {tau: 1}, c: {filter: supervised}}").record()
    plan.metric = "filter/auroc"
    own = [{"miou": 1, "filter/auroc": 0.8125 + r / 64} for r in range(3)]
    results = with_scores(plan, {"a": own, "b": own, "c": [{"miou": 1}] * 3})
    assert [(one["arm"], one["verdict"]) for one in as_json(results)] == [("b", "same")]
    table = main_table(results)
    assert (table.name, cells(table)["a"]["AUROC"]) == ("filter_auroc", "0.828")
    assert "Not compared, for lack of AUROC: 'c'." in table.notes


@pytest.fixture
def search(tmp_path):
    plan = plan_of(tmp_path, "search: {trials: 3}\nmargin: 1\nspace: {tau: [1, 2]}").record()
    plan.search["replicates"], plan.looks, plan.metric = 2, (3, 8), "dice"
    plan.arms = [
        *(
            ArmRecord(name=f"point 00{n}", params={"tau": n}, settings={"tau": n}, role="search")
            for n in (1, 2)
        ),
        ArmRecord(name="defaults", params={}, settings={}, role="confirmation"),
        ArmRecord(name="best", params={}, settings={}, role="confirmation", versus="defaults"),
    ]
    for arm in plan.arms:
        arm.truth = {"val": "masks", "test": "masks"}
    return with_scores(
        plan,
        {
            "point 001": [{"dice": 99}, None],
            "point 002": [{"dice": 50}, {"dice": 60}],
            "defaults": {r: {"dice": r, "test_dice": r} for r in (2, 3, 4)},
            "best": {r: {"dice": 5 + 1.01 * r, "test_dice": 1.01 * r} for r in (2, 3, 4)},
        },
    )


def test_a_search_with_several_replicates_a_point(search, tmp_path):
    assert [(c["metric"], c["n"], c["verdict"]) for c in as_json(search)] == [
        ("dice", 3, "better"),
        ("test_dice", 3, "same"),
    ]
    rows = list(cells(points_table(search)).values())
    assert [(row["Status"], row["Dice"]) for row in rows] == [
        ("finished", "55.00"),
        ("failed", "–"),
    ]
    out = write_report(search, tmp_path / "out").parent
    assert (out / "tables/test_dice.tex").exists() and (out / "figures/history.pdf").exists()


def test_results_csv_is_enough_to_judge_again(search, tmp_path):
    for results in (search, study(tmp_path), study(tmp_path, ARMS)):
        (path := tmp_path / "results.csv").write_text(results_csv(results), encoding="utf-8")
        assert as_json(read_results_csv(path)) == as_json(results)


def test_a_trial_whose_contra_was_always_zero_is_named(tmp_path):
    plan = plan_of(tmp_path, "arms: {a: {}, b: {loss.contra: 0}}").record()
    own = [{"miou": 1, "mean/contra": value} for value in (0.3, 0.0)]
    results = with_scores(plan, {"a": own, "b": [{"miou": 1}] * 2})
    (warning,) = [text for text in warnings(results) if "contrastive" in text]
    assert warning.endswith("In 'a / r1'.")


@pytest.mark.parametrize(
    ("other", "said"),
    [
        ({"threads": "2", "version.torch": "2.9"}, "threads (2 against 1), which"),
        ({"version.torch": "2.9 + 2.10"}, "torch (2.9 + 2.10 against 2.9)"),
        ({"hardware": "y + x", "version.ray": "3"}, None),
        ({}, None),
    ],
)
def test_a_pair_whose_sides_were_made_differently_is_named(tmp_path, other, said):
    results = study(tmp_path, "arms: {a: {}, b: {tau: 1}}", {"a": [0, 0], "b": [1, 2]})
    usual = {"hardware": "x + y", "threads": "1", "version.torch": "2.9", "version.ray": "2"}
    for trial, made_with in zip(results.trials, (usual, usual, usual, other), strict=True):
        trial.made_with.update(made_with)
    found = [text for text in warnings(results) if "two sides" in text]
    assert len(found) == bool(said)
    assert all(said in text and text.endswith("In 'b' and 'a' / r1.") for text in found)
