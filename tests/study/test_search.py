"""Searches through real Ray Tune and Optuna."""

import shutil

import optuna
import pytest
from driving import Lab
from support import ROOT, connect, run_json, write_study

from eln_study.errors import InputError
from eln_study.report.json_output import study_as_json
from eln_study.report.points import comparable_scores
from eln_study.report.tables.verdicts import answer_tables
from eln_study.study.tune.worker_output import Update
from eln_study.workspace.workspace import sqlite_uri

SEARCH = """
search: {{trials: {trials}, pruner: asha}}
replicates: 2
set: {{steps.semi: 16}}
space:
  eln.aux_decoders: {{min: 0, max: 2}}
  eln.alphas: [[1, 1.1], [1.2, 1.4]]
  tau: {{min: 0.05, max: 1, log: true}}
  optim.semi_scale: [0.3, 1, 2, 1e15]
"""


def search(workspace, trials, *words):
    workspace.mkdir(exist_ok=True)
    study = write_study(workspace, SEARCH.format(trials=trials))
    return run_json(study, workspace, "--parallel", "1", *words, expect=0 if words else 1)


def points(output):
    return [
        (t["params"], t["status"], t["miou"]) for t in output["trials"] if t["role"] == "search"
    ]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    workspace = tmp_path_factory.mktemp("search")
    return workspace, search(workspace, 12)


@pytest.mark.slow
def test_optuna_and_mlflow_hold_the_true_states(whole):
    workspace, output = whole
    uri = sqlite_uri(workspace / "optuna.db")
    stored = optuna.load_study(study_name=None, storage=uri).trials
    client = connect(workspace).client
    names = {
        "finished": ("COMPLETE", "FINISHED"),
        "pruned": ("PRUNED", "KILLED"),
        "failed": ("FAIL", "FAILED"),
    }
    assert {status for _, status, _ in points(output)} == names.keys() and len(stored) == 12
    for trial, point in zip(output["trials"], stored, strict=False):
        run = client.get_run(trial["run_id"])
        assert (point.state.name, run.info.status) == names[trial["status"]]
        assert ("miou" in run.data.metrics) == (trial["status"] == "finished")
        if trial["status"] == "pruned":
            assert 28 < run.data.metrics["step"] < 44  # within `semi`


@pytest.mark.slow
def test_the_winner_is_confirmed_on_fresh_replicates(whole):
    best = max((p for p in points(whole[1]) if p[2] is not None), key=lambda p: p[2])
    confirmed = [t for t in whole[1]["trials"] if t["role"] == "confirmation"]
    assert [(t["arm"], t["replicate"]) for t in confirmed] == [
        ("defaults", 1),
        ("defaults", 2),
        ("best", 1),
        ("best", 2),
    ]
    assert confirmed[-1]["params"] == best[0]
    assert {"history", "slices", "differences"} <= {
        p.stem for p in whole[0].glob("runs/studies/*/figures/*")
    }


@pytest.mark.slow
def test_raising_trials_continues_as_if_never_stopped(whole, tmp_path):
    assert points(search(tmp_path, 9)) == points(whole[1])[:9]
    assert search(tmp_path, 12, "--dry-run")["steps_planned"] >= 3 * 20
    assert points(search(tmp_path, 12)) == points(whole[1])
    assert search(tmp_path, 12)["steps_trained"] == 0


def test_a_point_that_lacked_memory_is_tried_again(tmp_path):
    given, lab = [], Lab(tmp_path)
    for _ in range(2):
        plan = lab.plan("search: {trials: 1}\nspace: {tau: {min: 0.1, max: 1}}")
        scheduler = lab.scheduler(plan)
        trial = scheduler.next_trial()
        scheduler.update(trial, Update("blocked", "pretrain", 0, error="out of memory"))
        assert trial.result.status == "failed" and not scheduler.next_trial()
        given.append(trial.keys)
    assert given[0] == given[1]


def stop_at_first_rung(lab, text, scores):
    """Each point reports one of the scores. Returns which of them are to be pruned."""
    lab.scheduler(lab.plan(text))
    verdicts = []
    for score in scores:
        (trial,) = lab.search.propose()
        if not trial.result.ended:
            trial.result.rows.append({"step": 6, "val/miou": score})
            lab.search.record(trial)
        verdicts.append(trial.result.ended or lab.search.should_prune(trial, trial.result.rows[0]))
    return verdicts


PRUNING = "search: {trials: 3, pruner: asha}\nspace: {tau: {min: 0.1, max: 1}}\n"


@pytest.mark.parametrize(
    ("goal", "pruned"), [("maximize", [False, True, False]), ("minimize", [False, False, True])]
)
def test_pruning_follows_the_goal(tmp_path, goal, pruned):
    assert stop_at_first_rung(Lab(tmp_path), f"{PRUNING}goal: {goal}", (5, 1, 9)) == pruned


def test_a_point_killed_after_its_judgement_is_still_pruned(tmp_path):
    lab, taus = Lab(tmp_path), []
    for _ in range(2):  # the first time, Optuna is told of no end
        assert stop_at_first_rung(lab, PRUNING, (9, 1)) == [False, True]
        taus.append([trial.arm.params["tau"] for trial in lab.study.plan.trials])
    assert taus[0] == taus[1]
    assert [point.state.name for point in history(lab).points] == ["RUNNING", "PRUNED"]


def history(lab):
    return lab.search.arms[""].history


def hill(trial):
    settings = trial.arm.settings
    return 50 - (settings.tau - 0.3) ** 2 - settings.beta + trial.replicate


def tried(lab):
    return [s for s in lab.trials if s.role == "search"]


TAU, BETA = "  tau: {min: 0.1, max: 1}\n", "  beta: [0.5, 0.7, 0.9]\n"
HEAD = "replicates: 2\nsearch: {trials: 13, sampler: random}\nspace:\n"


@pytest.mark.parametrize(
    ("space", "fits"),
    [
        (BETA + TAU, lambda s: True),
        (TAU + "  beta: [0.9, 0.7, 0.5]", lambda s: True),
        (BETA + "  tau: {min: 0.1, max: 2, log: true}", lambda s: True),
        (BETA + "  tau: {min: 0.1, max: 0.5}", lambda s: s.tau <= 0.5),
        (TAU + "  beta: [0.5, 0.7]", lambda s: s.beta < 0.8),
        (TAU, lambda s: s.beta == 0.9),
        (TAU + BETA + "  eln.aux_decoders: [1, 2]", lambda s: True),
    ],
)
def test_an_edited_search_keeps_the_points_that_still_fit(tmp_path, space, fits):
    (lab := Lab(tmp_path, hill)).run(HEAD + TAU + BETA)
    known = {s.id for s in tried(lab) if fits(s.arm.settings)}
    lab.run(HEAD + space)
    assert known == {s.id for s in tried(lab) if s.result.started is None} and known
    assert len(tried(lab)) == len({s.arm.name for s in tried(lab)}) == 13
    assert space == BETA + TAU or f"{len(known)} known point(s) still fit" in lab.said
    assert lab.run(HEAD + space) == 0 and not lab.notices


def test_points_of_other_settings_are_not_kept_and_the_change_is_named(tmp_path):
    (lab := Lab(tmp_path, hill)).run(HEAD + TAU)
    lab.price(HEAD + TAU, "optim.lr=0.5")
    assert "13 were trained differently. Changed: optim.lr (0.01 to 0.5)." in lab.said


def test_no_budget_goes_to_points_that_train_the_same_thing(tmp_path):
    space = (
        "space: {eln.aux_decoders: [0, 1, 2], eln.alpha_scale: [1, 2], threshold: {min: 0, max: 1}}"
    )
    (lab := Lab(tmp_path, hill)).run(f"search: {{trials: 12}}\n{space}")
    assert len(tried(lab)) == len({s.keys for s in tried(lab)}) == 5
    assert "ends after 5 points" in lab.said and lab.trials[-1].arm.name == "best"
    assert lab.price(f"search: {{trials: 12}}\n{space}").most.steps == 0


@pytest.mark.parametrize("pruner", ["asha", "none"])
def test_a_point_is_the_mean_of_its_replicates_and_is_confirmed_on_others(tmp_path, pruner):
    text = f"replicates: 2\nsearch: {{trials: 3, replicates: 3, pruner: {pruner}}}\nspace:\n{TAU}"
    (lab := Lab(tmp_path, hill)).run(text, parallel=2, turns=7)
    lab.run(text, parallel=2)
    assert [s.replicate for s in lab.trials] == [0, 1, 2] * 3 + [3, 4] * 2
    means = [50 - (s.arm.settings.tau - 0.3) ** 2 - 0.9 + 1 for s in tried(lab)[::3]]
    assert [point.value for point in history(lab).points] == pytest.approx(means)


def test_chosen_points_go_first_and_the_metric_picks_the_winner(tmp_path):
    search = "search: {trials: 3, first: [defaults, {tau: 1}, {tau: 0.3, beta: 0.5}]}"
    (lab := Lab(tmp_path, hill)).run(f"metric: dice\n{search}\nspace:\n{TAU}{BETA}")
    params = [tuple(s.arm.params.values()) for s in (*tried(lab), lab.trials[-1])]
    assert params == [(0.5, 0.9), (1, 0.9), (0.3, 0.5), (1, 0.9)]


def test_a_time_limit_ends_the_search_with_its_confirmation_and_the_next_run_goes_on(tmp_path):
    lab, text = Lab(tmp_path, hill), f"search: {{trials: 5, time_limit: 1e-9}}\nspace:\n{TAU}"
    for count in (1, 2):
        lab.run(text)
        assert len(tried(lab)) == count and lab.trials[-1].arm.name == "best"
        assert f"time limit ends the search after {count} of 5" in lab.said


def test_a_sequential_confirmation(tmp_path):
    text = f"margin: 5\nreplicates: {{min: 3, max: 6}}\nsearch: {{trials: 2}}\nspace:\n{TAU}"
    (lab := Lab(tmp_path, hill)).run(text)
    assert [s.replicate for s in lab.trials[2:]] == [1, 2, 3] * 2


def test_filter_options_take_negative_bounds(tmp_path):
    shutil.copy(ROOT / "examples/my_filters.py", tmp_path)
    text = "search: {trials: 2}\nset: {filter: 'my_filters:Margin'}\nspace: {filter_options.margin: {min: -1.0, max: -0.5}}"
    (lab := Lab(tmp_path, hill)).run(text)
    assert all(-1 <= s.arm.params["filter_options.margin"] <= -0.5 for s in tried(lab))
    assert len(tried(lab)) == 2


@pytest.mark.parametrize(
    ("search", "space", "message"),
    [
        ("first: [{beta: 0.5}]", "tau: [1, 2]", "beta is not under 'space'"),
        ("first: defaults", "tau: [1, 2]", "the default tau=0.5 lies outside"),
        ("first: [{tau: 3}]", "tau: {min: 1, max: 2}", "tau=3.0 lies outside"),
        ("time_limit: soon", "tau: [1, 2]", "such as 90min"),
        ("", "tau: {min: -1, max: 2}", "tau is '-1'"),
        ("", "filter_options.x: {min: -1, max: 2, log: true}", "must start above 0"),
    ],
)
def test_refusals(tmp_path, search, space, message):
    with pytest.raises(InputError, match=message):
        Lab(tmp_path).plan(f"search: {{{search}}}\nspace: {{{space}}}")


def test_a_chosen_point_beyond_the_budget_is_named(tmp_path):
    (lab := Lab(tmp_path, hill)).run(f"search: {{trials: 2}}\nspace:\n{TAU}")
    lab.price(f"search: {{trials: 2, first: defaults}}\nspace:\n{TAU}")
    assert "raise trials to 3" in lab.said


def test_pruned_points_are_compared_at_a_step_that_all_reached_and_outlive_an_edit(tmp_path):
    lab, text = Lab(tmp_path), "replicates: 1\nsearch: {trials: 8, pruner: asha}\nspace:\n"
    lab.run(text + "  optim.semi_scale: {min: 0.1, max: 30, log: true}")
    before = {trial.id: trial.result.status for trial in tried(lab)}
    assert set(before.values()) == {"finished", "pruned"}
    assert lab.run(text + "  optim.semi_scale: {min: 0.1, max: 40, log: true}") == 0
    assert {trial.id: trial.result.status for trial in tried(lab)} == before
    scores, step = comparable_scores(lab.study.results, "")
    assert step == 1
    assert list(scores.values()) == [point.intermediate_values[1] for point in history(lab).points]


def test_a_number_names_one_point_through_edits_of_the_space(tmp_path):
    lab, ids = Lab(tmp_path, hill), {}
    for space in ("{min: 0.1, max: 1}", "{min: 2, max: 3}", "{min: 0.5, max: 2.5}"):
        lab.run(f"replicates: 1\nsearch: {{trials: 4}}\nspace: {{tau: {space}}}")
        for trial in tried(lab):
            assert ids.setdefault(trial.arm.name, trial.id) == trial.id
    assert len(ids) >= 8


def test_another_sampler_continues_with_the_same_points(tmp_path):
    (lab := Lab(tmp_path, hill)).run(f"search: {{trials: 3, sampler: random}}\nspace:\n{TAU}")
    assert lab.run(f"search: {{trials: 3}}\nspace:\n{TAU}") == 0


@pytest.mark.parametrize(("sampler", "count"), [("gp", 8), ("random", 30)])
def test_a_model_waits_for_results(tmp_path, sampler, count):
    lab = Lab(tmp_path, hill)
    lab.scheduler(lab.plan(f"search: {{sampler: {sampler}}}\nspace:\n{TAU}"))
    assert len(list(iter(lab.search.propose, []))) == count


@pytest.mark.parametrize("turns", [3, 19, 24])
def test_an_interrupted_search_trains_each_point_once(tmp_path, turns):
    lab, text = Lab(tmp_path, hill), f"replicates: 1\nsearch: {{trials: 11}}\nspace:\n{TAU}"
    first = lab.run(text, parallel=32, turns=turns)
    started = {trial.id for trial in tried(lab)}
    assert first + lab.run(text, parallel=32) == 11 + 2
    assert started <= {trial.id for trial in tried(lab)}
    assert [point.state.name for point in history(lab).points] == ["COMPLETE"] * 11


@pytest.mark.parametrize("share", [0.001, 0.5, 0.95])
def test_a_truncated_database_is_named(tmp_path, share):
    lab, text = Lab(tmp_path, hill), f"search: {{trials: 2}}\nspace:\n{TAU}"
    lab.run(text)
    content = (path := tmp_path / "optuna.db").read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    for command in (lab.price, lab.run):
        with pytest.raises(InputError, match=r"cannot use .*optuna\.db.*remove it"):
            command(text)


def test_the_json_says_what_mattered(tmp_path):
    lab = Lab(tmp_path, lambda trial: 50 + 3 * (trial.arm.settings.beta == 0.7))
    lab.run(f"search: {{trials: 20, sampler: random}}\nspace:\n{TAU}{BETA}")
    output = study_as_json(lab.study.results)
    assert output["importances"]["beta"] > 0.9
    assert "Among the points, beta (" in output["answer"] and "But all" not in output["answer"]
    lab.run(f"margin: 4\nsearch: {{trials: 20, sampler: random}}\nspace:\n{TAU}{BETA}")
    assert "But all their scores lie within 3," in study_as_json(lab.study.results)["answer"]
    lab.run(f"search: {{trials: 4, sampler: random}}\nspace:\n{TAU}{BETA}")
    output = study_as_json(lab.study.results)
    assert output["importances"] is None
    assert "The points cannot tell which setting matters." in output["answer"]


def test_the_headline_is_from_the_test_split(tmp_path):
    (lab := Lab(tmp_path, hill)).run("search: {trials: 1}\nspace: {tau: [0.3]}")
    for result in lab.results:
        gain = (result.arm == "best") * (2 + result.replicate / 100)
        result.scores |= {"miou": 50 + gain, "test_miou": 50 - gain}
    results = lab.study.results
    assert study_as_json(results)["answer"].startswith(
        "The best point is worse than the defaults by 2.02 Test mIoU"
    )
    assert [table.name for table in answer_tables(results)] == ["test_miou", "miou"]
