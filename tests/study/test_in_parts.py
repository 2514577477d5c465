"""Studies that are run a part at a time, or whose rule changes on the way."""

import itertools
from types import SimpleNamespace

import pytest
from driving import Lab
from support import plain_data
from tracked import TrackedLab

from eln_study import InputError, load_study
from eln_study.report.json_output import as_json
from eln_study.report.tables.verdicts import answer_tables
from eln_study.report.text.warnings import warnings

STUDY = "margin: 1\nreplicates: 2\narms: {a: {}, b: {tau: 1}, c: {tau: 2}}\n"


def score(trial):
    return 50 + trial.arm.settings.tau * (1 + trial.replicate)


def test_one_arm_runs_with_its_baseline_as_in_the_whole_study(tmp_path):
    lab, text = Lab(tmp_path), STUDY + "also_compare: [[c, b]]"
    whole, part = lab.plan(text), lab.plan(text, arms=["c"])
    assert part.record().pairs == [("c", "a")] and "Only 2 of 3 arms" in " ".join(part.notices)
    assert [t.id for t in part.trials] == [t.id for t in whole.trials if t.arm.name != "b"]
    with pytest.raises(InputError, match="--arm: 'd' is not an arm"):
        lab.plan(text, arms=["d"])


def test_a_time_limit_stops_a_grid_and_the_same_command_continues_it(tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr("eln_study.study.limits.time", clock)
    lab, text = Lab(tmp_path, score), STUDY + "time_limit: 0.5"
    for _ in range(3):
        assert lab.run(text) == 1 and "time limit" in lab.said
    assert [state.status for state in lab.results] == ["finished", "planned"] * 3
    assert lab.plan(text).record().revision == lab.plan(STUDY).record().revision
    assert lab.run(STUDY) == 3


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (STUDY.replace("margin: 1", "margin: 3"), "the margin was 1, and is 3"),
        (STUDY + "metric: dice", "the metric was miou, and is dice"),
        (STUDY + "correction: fdr", "the correction was bonferroni, and is fdr"),
        (
            STUDY.replace("s: 2", "s: {min: 2, max: 3}"),
            "was 2 replicate(s), and is 2 to 3 replicates",
        ),
    ],
)
def test_a_rule_that_changed_after_scores_existed_is_reported(tmp_path, text, said):
    (lab := Lab(tmp_path, score)).run(STUDY)
    for _ in range(2):
        lab.run(text)
        assert said in " ".join(warnings(lab.study.results))


@pytest.mark.parametrize(("given", "turns"), [((), 1), (("steps.semi=5",), None)])
def test_a_change_before_any_score_on_these_settings_is_not(tmp_path, given, turns):
    (lab := Lab(tmp_path, score)).run(STUDY, *given, turns=turns)
    for _ in range(2):
        lab.run(STUDY.replace("margin: 1", "margin: 3"))
        assert lab.records.plans("study")[0].rule_changes == []


def test_the_test_split_is_judged_on_request_and_the_first_request_is_kept(tmp_path):
    root, lab = tmp_path / "data", TrackedLab(tmp_path)
    plain_data(root, val=6)
    for path in sorted(root.glob("*/val/*"), key=lambda path: path.stem)[:6]:
        (folder := path.parent.with_name("test")).mkdir(exist_ok=True)
        path.rename(folder / path.name)
    lab.run(
        "replicates: 2\narms: {a: {filter: supervised}, b: {filter: none}}", f"data.root={root}"
    )
    lab.log()
    plain = load_study("study", workspace=tmp_path)
    assert [one["metric"] for one in as_json(plain)] == ["miou"] and not plain.test_asked
    asked = load_study("study", workspace=tmp_path, test=True)
    assert [one["metric"] for one in as_json(asked)] == ["miou", "test_miou"]
    for one in as_json(asked):
        (low, high), wide = one["interval"], one["interval_with_images"]
        assert wide[0] <= low <= high <= wide[1]
    (table,) = answer_tables(load_study("study", workspace=tmp_path))
    assert f"The test split was first asked for on {asked.test_asked}." in table.notes


def test_without_a_test_split_the_request_is_refused_and_not_recorded(tmp_path):
    (lab := TrackedLab(tmp_path, score)).run(STUDY)
    lab.log()
    with pytest.raises(InputError, match="its data has no test split"):
        load_study("study", workspace=tmp_path, test=True)
    assert not load_study("study", workspace=tmp_path).test_asked
