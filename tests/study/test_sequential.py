"""Studies that add replicates until their comparisons have verdicts."""

import random
import re
from collections import Counter

import pytest
from driving import Lab
from support import run_json, write_study

from eln_study import run_study
from eln_study.errors import InputError
from eln_study.scores import describe
from eln_study.study.options import RunOptions
from eln_study.study.plan import make_plans

STUDY = """
margin: 1
replicates: {min: 3, max: 9}
arms: {base: {}, twin: {tau: 1}, ahead: {tau: 2}, edge: {tau: 3}, later: {tau: 4}}
"""


def score(trial):
    swing = (-1) ** trial.replicate
    gap = {
        "twin": 0.01 * swing,
        "ahead": 5 + 0.01 * swing,
        "edge": 0.3 + 3 * swing,
        "later": 0.3 * swing,
    }
    return 60 + 5 * random.Random(trial.replicate).random() + gap.get(trial.arm.name, 0)


def counts(lab):
    return Counter(state.arm.name for state in lab.trials)


def outcome(lab):
    return [(one.arm, one.replicate, one.status, one.scores) for one in lab.results]


def test_arms_stop_at_their_verdicts_and_the_rest_at_the_budget(tmp_path):
    (lab := Lab(tmp_path, score)).run(STUDY)
    found = counts(lab)
    assert 3 < found.pop("later") < 9
    assert found == {"base": 9, "twin": 3, "ahead": 3, "edge": 9}
    assert lab.run(STUDY) == 0


@pytest.mark.parametrize("correction", ["bonferroni", "fdr"])
def test_neither_parallelism_nor_interruptions_change_the_outcome(tmp_path, correction):
    text = f"{STUDY}correction: {correction}"
    (alone := Lab(tmp_path / "alone", score)).run(text)
    for seed in range(3):
        lab = Lab(tmp_path / str(seed), score)
        for _ in range(seed * 2):
            lab.run(text, parallel=3, seed=seed, turns=11)
        lab.run(text, parallel=2 + 3 * seed, seed=seed)
        assert outcome(lab) == outcome(alone)


def test_fdr_stops_sooner_and_runs_just_what_its_report_rests_on(tmp_path):
    def failing(trial):
        return None if trial.arm.name == "broken" else score(trial)

    text = STUDY.replace("later:", "broken: {tau: 5}, later:")
    (lab := Lab(tmp_path, failing)).run(text)
    before, plan = counts(lab), lab.plan(text + "correction: fdr")
    assert not lab.scheduler(plan).next_trial()
    assert counts(lab)["later"] < before["later"] and counts(lab)["broken"] == 3
    found = {one.arm: one.comparison.pairs for one in lab.study.results.comparisons.main}
    assert found == {arm: counts(lab)[arm] for arm in ("twin", "ahead", "edge", "later")}


def test_replicates_that_another_study_left_change_nothing(tmp_path):
    (alone := Lab(tmp_path / "alone", score)).run(STUDY)
    (lab := Lab(tmp_path / "full", score)).run(STUDY.replace("{min: 3, max: 9}", "9"))
    assert lab.run(STUDY) == 0 and outcome(lab) == outcome(alone)


def test_an_arm_that_always_fails_uses_no_budget_and_one_failure_is_passed_over(tmp_path):
    def failing(trial):
        lost = trial.arm.name == "edge" or (trial.arm.name, trial.replicate) == ("twin", 1)
        return None if lost else score(trial)

    (lab := Lab(tmp_path, failing)).run(STUDY)
    assert (counts(lab)["edge"], counts(lab)["twin"]) == (3, 4)


def test_further_comparisons_keep_their_arms_going(tmp_path):
    (lab := Lab(tmp_path, score)).run(STUDY + "also_compare: [[twin, edge]]")
    assert (counts(lab)["twin"], counts(lab)["ahead"]) == (9, 3)


def test_a_dry_run_prices_both_ends(tmp_path):
    lab = Lab(tmp_path, score)
    ahead = lab.price(STUDY)
    assert (ahead.sure.steps, ahead.most.steps) == (3 * (5 + 5 * 3), 9 * (5 + 5 * 3))
    lab.run(STUDY)
    assert lab.price(STUDY).most.steps == 0


def test_a_folder_of_subset_lists_caps_the_budget(tmp_path):
    (tmp_path / "lists").mkdir()
    for replicate in range(3):
        (tmp_path / f"lists/4_labeled_{replicate}.txt").write_text(f"train/0000{replicate}")
    plan = Lab(tmp_path).plan(STUDY, f"data.labeled_list={tmp_path}/lists")
    assert plan.looks == (3, 3) and "subsets for 3 replicates" in plan.notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicates: {min: 3}", "both min and max"),
        ("replicates: {min: 1, max: 4}", "replicates.min is '1'"),
        ("replicates: {min: 5, max: 4}", "min should not be above max"),
        ("replicates: {min: 2, max: 20000}", "above the limit"),
        ("margin: 0", "margin is '0'"),
        ("metric: mIoU", "Did you mean 'miou'"),
        ("metric: test_miou", "no test split"),
        ("metric: iou/5", "classes go by number"),
        ("metric: dice/0", "without the background"),
        ("metric: filter/auroc\nset: {filter: supervised}", "needs a filter"),
        ("metric: filter/auroc\nsearch: {pruner: asha}\nspace: {tau: [1, 2]}", "Remove the pruner"),
        ("also_compare: [a, b]", "list of pairs"),
        ("also_compare: [[a, bb]]\narms: {a: {}, b: {tau: 1}}", "'bb' is not an arm"),
        ("also_compare: [[a, b]]\narms: {a: {}, b: {tau: 1}}", "compared already"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"study\.yaml:1: .*{message}"):
        Lab(tmp_path).plan(text)


def test_every_metric_that_is_accepted_is_one_that_trials_give(tmp_path):
    from eln_study.study.checks import scores_of

    (lab := Lab(tmp_path)).run("replicates: 1\nspace: {filter: [eln, threshold, supervised]}")
    for trial in lab.trials:
        # A ratio that is undefined on every image has no mean, but a count of images skipped.
        given = {name.replace("/skipped", "") for name in trial.result.scores}
        accepted = set(scores_of(trial))
        # A class, a kind of error or a kept pixel need not occur.
        assert {
            name for name in accepted if not re.search("iou/|labels/(?!accuracy)", name)
        } <= given
        assert {name for name in given if name.startswith("labels/")} <= accepted | {
            "labels/images"
        }


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """A study that ran through Ray, its workspace and its output."""
    folder = tmp_path_factory.mktemp("real")
    text = "margin: 1e6\nreplicates: {min: 2, max: 4}\nmetric: teacher_miou\n"
    study = write_study(folder, text + "set: {filter: none}\nspace: {beta: [0.5, 1]}")
    return study, folder, run_json(study, folder)


def mean_gap(output, metric):
    scores = [trial["scores"][metric] for trial in output["trials"]]
    return (sum(scores[2:]) - sum(scores[:2])) / 2


def test_a_real_study_opens_with_its_answer_and_stops_at_its_verdicts(real):
    output = real[2]
    first = output["comparisons"][0]
    assert (first["metric"], first["verdict"], first["n"]) == ("teacher_miou", "same", 2)
    assert first["difference"] == pytest.approx(mean_gap(output, "teacher_miou"))
    assert first["interval"][0] <= first["difference"] <= first["interval"][1]
    assert output["answer"].endswith(".")


def test_the_command_line_can_judge_a_study_by_another_score_without_training_again(real):
    study, folder, first = real
    fixed = "--replicates", "2", "--metric", "teacher_dice"
    wide, narrow = (run_json(study, folder, *fixed, *more) for more in ([], ["--margin", "1e-9"]))
    (one,), (other,) = (
        [c for c in output["comparisons"] if c["metric"] == "teacher_dice"]
        for output in (wide, narrow)
    )
    assert one["difference"] == pytest.approx(mean_gap(first, "teacher_dice"))
    assert one["verdict"] == "same" != other["verdict"]
    assert other["interval"] == one["interval"]
    assert wide["steps_trained"] == narrow["steps_trained"] == 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {"metric": "Dice"}, "--metric: .*Did you mean 'dice'"),
        ("", {"margin": 0}, "--margin: margin is '0'"),
        ("margin: 1", {"metric": "filter/auroc"}, r"study\.yaml:1: .*for miou.*--margin"),
        ("margin: 0.02\nmetric: filter/f1", {"metric": "dice/1"}, "for filter/f1.*another unit"),
    ],
)
def test_a_metric_or_margin_that_does_not_fit_is_refused(tmp_path, text, options, message):
    study = write_study(tmp_path, f"{text}\nspace: {{tau: [1, 2]}}")
    with pytest.raises(InputError, match=message):
        run_study(study, recipe="smoke", workspace=tmp_path, **options)


def test_a_score_in_another_unit_is_judged_at_the_margin_given_with_it(tmp_path):
    study = write_study(tmp_path, "margin: 1\nspace: {tau: [1, 2]}")
    (plan,) = make_plans([study], RunOptions("smoke", None, 2, "filter/auroc", "2%"))
    assert (plan.metric, plan.study.margin) == ("filter/auroc", 0.02)


def test_a_study_can_judge_the_dice_of_one_class(tmp_path):
    (lab := Lab(tmp_path)).run(
        "metric: dice/1\nreplicates: 1\nset: {filter: supervised}\narms: {a: {}}"
    )
    assert 0 <= lab.results[0].scores["dice/1"] <= 100
    shown = describe("dice/1", ["background", "horse"])
    assert (shown.title, shown.spec) == ("Dice of horse", ".2f")
