"""Study files as people write them, each with its right result."""

import math
import shutil

import pytest
from driving import Lab
from support import ROOT

from eln_study import InputError
from eln_study.report import read_results_csv
from eln_study.report.other_score import with_metric
from eln_study.report.results_csv import results_csv
from eln_study.report.tables.verdicts import main_table, points_table
from eln_study.report.text.answer import answer
from eln_study.statistics import Rule, judge

SHRINK = 'set: {filter: none, loss.terms.s.class: "mine:Shrink"}\n'
SHARE = "loss.terms.s.options.share"
TOP = 'set: {filter: none, loss.terms.s.class: "mine:Top"}\nspace: {loss.terms.s.options.top: [1, 0.5, 1.0]}\n'


@pytest.fixture
def lab(tmp_path):
    shutil.copy(ROOT / "tests/fixtures/sweep_classes.py", tmp_path / "mine.py")
    return Lab(tmp_path, lambda trial: 50)


def tried(lab, key):
    return [trial.arm.params[key] for trial in lab.trials if trial.role == "search"]


def pairs(lab, text):
    return {arm.name: arm.versus for arm in lab.plan(text).arms if arm.versus}


def test_a_baseline_is_matched_on_the_share_of_labels(lab):
    lab.score = lambda t: (
        80 * t.arm.settings.data.labeled
        + (t.arm.settings.filter != "supervised") * (2 + t.replicate / 100)
    )
    space = "space: {filter: [supervised, threshold], data.labeled: [1/4, 1/2]}"
    lab.run(f"replicates: 2\n{space}\nbaseline: {{filter: supervised}}")
    results = lab.study.results
    assert [one.comparison.difference for one in results.comparisons] == pytest.approx([2.005] * 2)
    assert answer(results).startswith(
        "'filter=threshold' beats 'filter=supervised' in every setting"
    )
    assert "against 'filter=supervised' at the same values" in " ".join(main_table(results).notes)


@pytest.mark.parametrize(
    "baseline", ["", "baseline: {filter: none}", "baseline: filter=none, seed=2"]
)
def test_arms_meet_at_the_same_seed(lab, baseline):
    found = pairs(lab, f"space: {{filter: [none, threshold], seed: [1, 2]}}\n{baseline}")
    assert found == {f"filter=threshold, seed={n}": f"filter=none, seed={n}" for n in (1, 2)}


def test_a_baseline_by_value_is_matched_on_the_arm_too(lab):
    text = "arms: {a: {filter: none}, b: {}}\nspace: {tau: [0.1, 0.5]}\nbaseline: {tau: 0.5}"
    assert pairs(lab, text) == {"a, tau=0.1": "a, tau=0.5", "b, tau=0.1": "b, tau=0.5"}


def test_an_arm_without_a_matching_baseline_is_refused(lab):
    arms = "arms: {a: {filter: none, tau: 1}, b: {filter: none, tau: 2}, c: {tau: 3}}"
    with pytest.raises(InputError, match="none has the tau of 'c'"):
        lab.plan(f"{arms}\nbaseline: {{filter: none}}")


def test_a_batch_of_one_trains_where_nothing_needs_two(lab):
    lab.score = None
    batches = "batch.labeled: 1, batch.unlabeled: 1, data.crop: 32"
    lab.run(
        f"replicates: 1\nset: {{model.head: linear, {batches}}}\nspace: {{filter: [threshold]}}"
    )
    assert [result.status for result in lab.results] == ["finished"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("batch.unlabeled: 1", "the head deeplab has BatchNorm"),
        ("batch.labeled: 1, model.head: linear", "the filter eln has BatchNorm"),
        ("batch.unlabeled: 1, model.head: linear, augment.cutmix: 1", "CutMix pastes"),
    ],
)
def test_a_batch_of_one_is_refused_with_the_cause(lab, settings, cause):
    with pytest.raises(InputError, match=rf"study\.yaml:1.*{cause}"):
        lab.plan(f"set: {{{settings}}}\nspace: {{tau: [1, 2]}}")


def test_a_pruner_takes_the_dice_of_a_class(lab):
    plan = lab.plan("search: {pruner: asha}\nmetric: dice/1\nspace: {tau: {min: 0.1, max: 1}}")
    assert plan.spaces[""].rungs == (1,)


def test_the_first_point_has_the_default_of_the_class(lab):
    lab.run(
        f"search: {{trials: 1, first: [defaults]}}\n{SHRINK}space: {{{SHARE}: {{min: 0.1, max: 0.9}}}}"
    )
    assert tried(lab, SHARE) == [0.5]


def test_equal_values_of_different_types_are_different_points(lab):
    lab.run(f"search: {{trials: 3}}\n{TOP}")
    assert sorted(map(repr, tried(lab, "loss.terms.s.options.top"))) == ["0.5", "1", "1.0"]
    assert sorted(row[1] for row in points_table(lab.study.results).rows) == ["0.5", "1", "1.0"]
    assert lab.run(f"search: {{trials: 3}}\n{TOP}") == 0


def test_a_float_option_takes_any_number_between_whole_ends(lab):
    lab.run(f"search: {{trials: 4}}\n{SHRINK}space: {{{SHARE}: {{min: 0, max: 1}}}}")
    assert len({value for value in tried(lab, SHARE) if 0 < value < 1}) == 4


@pytest.mark.parametrize(
    ("span", "values"),
    [
        ("min: 0, max: 1, step: 0.25", [0, 0.25, 0.5, 0.75, 1]),
        ("min: 0, max: 1, step: 1/3", [0, 0.333333333333, 0.666666666667, 1]),
        ("min: 0, max: 2e-13, step: 1e-13", [0, 1e-13, 2e-13]),
    ],
)
def test_a_search_takes_the_steps_of_a_grid(lab, span, values):
    text = f"{SHRINK}space: {{{SHARE}: {{{span}}}}}"
    lab.run(f"search: {{trials: 6}}\n{text}")
    assert sorted(tried(lab, SHARE)) == values
    assert [arm.params[SHARE] for arm in lab.plan(text).arms] == values


def test_an_error_rate_is_minimised(lab):
    lab.score = None
    lab.run("metric: labels/error_rate/boundary\nreplicates: 1\nspace: {tau: [0.1]}")
    assert lab.study.results.plan.minimizes()
    assert 0 <= lab.results[0].scores["labels/error_rate/boundary"] <= 1


def test_a_score_without_a_direction_needs_a_goal(lab):
    with pytest.raises(InputError, match="Give it a 'goal'"):
        lab.plan("metric: labels/error_share/inside\nspace: {tau: [1, 2]}")


def test_the_goal_belongs_to_the_metric_of_the_file(lab):
    assert lab.plan("goal: minimize\nspace: {tau: [1, 2]}", metric="dice").goal == "maximize"


def test_the_point_with_the_least_error_is_best(lab):
    lab.score = None
    method = 'set: {method: "mine:Plain", filter: none}\nspace: {optim.semi_scale: [0.1, 20]}'
    lab.run(f"replicates: 1\nmetric: method/error\ngoal: minimize\nsearch: {{trials: 2}}\n{method}")
    least = min(lab.trials[:2], key=lambda trial: trial.result.scores["method/error"])
    assert lab.trials[-1].arm.params == least.arm.params
    assert points_table(lab.study.results).rows[0][0] == least.arm.name


def test_verdicts_follow_the_goal_also_in_a_results_csv(lab):
    lab.score = lambda trial: trial.arm.settings.tau * (10 + trial.replicate / 100)
    lab.run("goal: minimize\nspace: {tau: [1, 0.5, 2]}")
    results = lab.study.results
    for result in results.trials:
        result.scores["dice"] *= -1
    (path := lab.folder / "results.csv").write_text(results_csv(results))
    for one in (results, read_results_csv(path)):
        assert [judged.comparison.verdict for judged in one.comparisons] == ["better", "worse"]
    assert results.comparisons.worst_pair("tau=0.5", "tau=1", "miou") == pytest.approx(-5)
    assert not with_metric(results, "dice", None).plan.minimizes()


@pytest.mark.parametrize("gaps", [(-3, -3.1, -2.9), (-0.9, 0.1, -0.4), (1, 1.1, 0.9), (0, 0.1, 0)])
def test_minimising_is_maximising_the_negative(gaps):
    zeros = dict.fromkeys(range(3), 0)
    low = judge(dict(enumerate(gaps)), zeros, Rule(1, 1, minimize=True))
    high = judge({n: -gap for n, gap in enumerate(gaps)}, zeros, Rule(1, 1))
    for name in ("verdict", "gains_at_most", "loses_at_most"):
        assert getattr(low, name) == getattr(high, name)


def test_a_curve_without_a_value_has_a_gap(lab):
    lab.score = None
    lab.run('replicates: 1\narms: {a: {method: "mine:Watched", filter: threshold, threshold: 1}}')
    (result,) = lab.results
    assert result.status == "finished"
    assert not any("kept_confidence" in row for row in result.rows)
    assert all(math.isfinite(value) for row in result.rows for value in row.values())


def test_a_search_evaluates_at_its_own_rungs_and_changes_no_score(lab, tmp_path):
    lab.score = None
    fixed = "replicates: 1\nset: {filter: threshold, steps.semi: 4, log: {every: 4, evaluate_every: 4}}\n"
    lab.run(f"{fixed}search: {{trials: 1, pruner: asha}}\nspace: {{tau: [0.3]}}")
    assert list(lab.search.arms[""].history.points[0].intermediate_values) == [1, 3, 4]
    (grid := Lab(tmp_path / "grid")).run(f"{fixed}space: {{tau: [0.3]}}")
    for name in ("miou", "mean/kept", "mean/contra"):
        assert lab.results[0].scores[name] == pytest.approx(grid.results[0].scores[name])


def test_a_setting_that_takes_one_or_many_takes_a_range(lab):
    lab.run(
        "search: {trials: 4}\nset: {eln.aux_decoders: 1}\nspace: {eln.alphas: {min: 1.1, max: 8, log: true}}"
    )
    assert len({alpha for (alpha,) in tried(lab, "eln.alphas") if 1.1 <= alpha <= 8}) == 4


def test_values_that_clash_only_with_the_recipe_are_searched(lab):
    alphas = "eln.alphas: [[1.5, 2, 3, 4], [2, 4, 8, 16]]"
    lab.run(f"search: {{trials: 6}}\nspace: {{eln.aux_decoders: [2, 3, 4], {alphas}}}")
    assert sorted(tried(lab, "eln.aux_decoders")) == [2, 2, 3, 3, 4, 4]


@pytest.mark.parametrize(
    "text",
    [
        "search: {}\nreplicates: 1000000000",
        "search: {}\nreplicates: {min: 2, max: 1000000000}",
        "search: {trials: 10000, replicates: 100}",
        "search: {trials: 6000}\narms: {a: {}, b: {filter: none}}",
    ],
)
def test_a_search_is_held_to_the_limit_on_trials(lab, text):
    with pytest.raises(InputError, match="above the limit of 10,000"):
        lab.plan(f"{text}\nspace: {{tau: {{min: 0.1, max: 1}}}}")
