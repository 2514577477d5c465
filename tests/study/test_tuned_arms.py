"""A search over arms: each has its own space and the same budget."""

import itertools
from collections import Counter
from types import SimpleNamespace

import optuna
import pytest
from driving import Lab
from tracked import TrackedLab

from eln_study import InputError, load_study
from eln_study.report.html import write_report
from eln_study.report.tables.verdicts import main_table

STUDY = """
search: {trials: 5, sampler: random}
margin: 1
replicates: 3
space:
  beta: [0.5, 0.9]
arms:
  threshold: {filter: threshold, space: {threshold: {min: 0.1, max: 0.9, step: 0.1}}}
  eln: {filter: eln, space: {tau: {min: 0.1, max: 1}}}
  plain: {filter: supervised, beta: 0.9}
"""


def score(trial):
    own = trial.arm.settings
    tuned = {"threshold": own.threshold, "eln": 5 + own.tau, "supervised": 0}[own.filter]
    return 50 + (10 + 0.01 * trial.replicate) * tuned


def points(lab):
    return Counter(s.arm.group for s in lab.trials if s.role == "search")


@pytest.mark.slow
def test_each_arms_winner_meets_the_others_on_fresh_replicates(tmp_path):
    lab = TrackedLab(tmp_path, score)
    lab.run(STUDY, parallel=2)
    assert points(lab) == {"threshold": 5, "eln": 5} and lab.last_plan.size == str(len(lab.results))
    assert "'plain' has no space" in " ".join(lab.last_plan.notices)
    lab.log()
    results = load_study("study", workspace=tmp_path)
    found = [(o.arm, o.comparison.verdict, o.comparison.replicates) for o in results.comparisons]
    assert found == [("eln", "better", (1, 2, 3)), ("plain", "worse", (1, 2, 3))]
    for arm, key in (("eln", "tau"), ("threshold", "threshold")):
        tried = [one.params[key] for one in results.plan.arms if one.name.startswith(f"{arm}, ")]
        assert results.setting(arm, key) == max(tried)
    assert set(tried) <= {n / 10 for n in range(1, 10)}
    assert main_table(results).columns[:4] == ["Arm", "beta", "threshold", "tau"]
    figures = write_report(results, tmp_path / "out").parent / "figures"
    assert {"slices_1", "slices_2"} <= {path.stem for path in figures.iterdir()}
    assert lab.run(STUDY) == 0 and not lab.said
    assert len(optuna.get_all_study_names(f"sqlite:///{tmp_path}/optuna.db")) == 2


def test_a_time_limit_leaves_every_arm_with_as_many_points(tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr("eln_study.study.limits.time", clock)
    (lab := Lab(tmp_path, score)).run(STUDY + "time_limit: 0.5")
    assert points(lab) == {"threshold": 1, "eln": 1}
    assert sum(state.role == "confirmation" for state in lab.trials) == 9


def test_a_dry_run_prices_every_arms_points(tmp_path):
    assert Lab(tmp_path).price(STUDY).most.unknown == 2 * (5 + 3)


def test_a_step_makes_a_grid_of_a_range(tmp_path):
    text = "space: {tau: {min: 0.1, max: 0.3, step: 0.1}, steps.semi: {min: 2, max: 4, step: 2}}"
    names = [arm.name for arm in Lab(tmp_path).plan(text).arms]
    assert names == [f"tau={tau}, steps.semi={n}" for tau in (0.1, 0.2, 0.3) for n in (2, 4)]


def test_a_search_ends_when_it_has_tried_every_step(tmp_path):
    (lab := Lab(tmp_path, score)).run(
        "search: {trials: 9}\nspace: {steps.semi: {min: 2, max: 8, step: 3}}"
    )
    tried = [s.arm.settings.steps.semi for s in lab.trials if s.role == "search"]
    assert sorted(tried) == [2, 5, 8]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("arms: {a: {space: {tau: [1, 2]}}}", "own 'space' needs 'search'"),
        ("search: {}\narms: {a: {tau: 1, space: {tau: [1, 2]}}}", "both sets tau and searches"),
        ("search: {}\narms: {a: {tau: 1}}\nspace: {tau: [1, 2]}", "has a setting to tune"),
        ("search: {}\narms: {a: {space: {tua: [1, 2]}}}", "Did you mean 'tau'"),
        ("space: {tau: {min: 1, max: 2, step: 0.3}}", "should end at max"),
        ("space: {tau: {min: 1, max: 2, step: 0}}", "tau.step"),
        ("space: {tau: {min: 1, max: 2, step: 1e-9}}", "over 10,000 values"),
        ("space: {tau: {min: 1, max: 2, step: 1, log: true}}", "takes no step"),
        ("search: {}\nspace: {steps.semi: {min: 1, max: 2, step: 0.5}}", "takes whole numbers"),
        ("correction: holm\nspace: {tau: [1, 2]}", "'bonferroni' or 'fdr'"),
        ("time_limit: soon\nspace: {tau: [1, 2]}", "such as 90min"),
    ],
)
def test_bad_input_is_refused_with_its_place(tmp_path, text, said):
    with pytest.raises(InputError, match=rf"study\.yaml:\d.*{said}"):
        Lab(tmp_path).plan(text)
