"""Several studies on one queue, without Ray."""

from types import SimpleNamespace

import pytest
from driving import Lab
from support import write_study

from eln_study import InputError
from eln_study.study.dry_run import preview, together
from eln_study.study.plan import make_plans
from eln_study.study.study_run import StudyRun


@pytest.fixture
def lab(tmp_path):
    return Lab(
        tmp_path, score=lambda trial: 50 + (trial.arm.settings.tau * 97 * trial.replicate) % 7
    )


def plans_of(lab, **texts):
    paths = [write_study(lab.folder, text, name) for name, text in texts.items()]
    return make_plans(paths, lab.options(recipe="smoke"))


def scheduler_of(lab, on_end=lambda _: None, **texts):
    scheduler = lab.scheduler(*plans_of(lab, **texts), on_end=on_end)
    return scheduler, *scheduler.studies


def finish(lab, scheduler, trial):
    for update in lab.updates(trial):
        scheduler.update(trial, update)


def test_a_shared_trial_runs_once_and_each_study_ends_by_itself(lab):
    texts = {"a": "space: {tau: [0.1]}", "b": "space: {tau: [0.1, 0.2]}"}
    texts, ended = {name: f"replicates: 1\n{text}" for name, text in texts.items()}, []
    scheduler, first, second = scheduler_of(lab, ended.append, **texts)
    ours, theirs = scheduler.next_trial(), scheduler.next_trial()
    assert [scheduler.study_of(trial) for trial in (ours, theirs)] == [first, second]
    assert theirs.arm.settings.tau == 0.2
    assert (scheduler.next_trial(), ended) == (None, [])
    finish(lab, scheduler, ours)
    assert (scheduler.next_trial(), ended) == (None, [first])
    assert [trial.result.status for trial in second.trials] == ["finished", "running"]
    finish(lab, scheduler, theirs)
    assert (scheduler.next_trial(), ended) == (None, [first, second])


def test_a_later_study_gets_the_core_that_would_wait_for_a_shared_phase(lab):
    scheduler, first, second = scheduler_of(
        lab, a="replicates: 1\nspace: {tau: [0.1, 0.2]}", b="replicates: 1\nset: {seed: 5}"
    )
    assert [scheduler.study_of(scheduler.next_trial()) for _ in range(3)] == [first, second, first]


def test_a_look_does_not_wait_for_queued_trials_of_other_arms(lab):
    text = "replicates: {min: 2, max: 5}\nspace: {tau: [0.1, 0.2, 0.3]}"
    scheduler, study = scheduler_of(lab, a=text)
    for _ in range(4):
        finish(lab, scheduler, trial := scheduler.next_trial())
    assert trial.arm.settings.tau == 0.2
    scheduler.next_trial()
    assert {trial.arm.settings.tau for trial in study.trials if trial.replicate == 2} == {0.1, 0.2}


def test_a_phase_waits_for_a_shorter_one_of_another_study(lab):
    scheduler, first, second = scheduler_of(
        lab,
        a="replicates: 1\nset: {steps.pretrain: 16}",
        b="replicates: 1\nset: {steps.pretrain: 8}",
    )
    shorter = scheduler.next_trial()
    assert scheduler.study_of(shorter) is second
    assert scheduler.next_trial() is None
    finish(lab, scheduler, shorter)
    assert scheduler.study_of(scheduler.next_trial()) is first


def test_a_time_limit_leaves_out_the_time_that_other_studies_have(lab, monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr("eln_study.study.limits.time", clock)
    scheduler, search = scheduler_of(
        lab, a="search: {trials: 9, time_limit: 25}\nspace: {tau: {min: 0.1, max: 1}}"
    )
    while trial := scheduler.next_trial():
        clock.now += 10
        finish(lab, scheduler, trial)
        clock.now += 1000
    assert sum(trial.role == "search" for trial in search.trials) == 3


def test_studies_together_cost_what_one_study_of_all_their_arms_would(lab):
    plans = plans_of(
        lab,
        a="space: {tau: [0.1, 0.2]}",
        b="space: {tau: [0.2, 0.3]}",
        whole="space: {tau: [0.1, 0.2, 0.3]}",
    )
    *parts, whole = [
        preview(StudyRun(plan, lab.options(dry_run=True), lab.notice)) for plan in plans
    ]
    assert [tree.steps for tree in together(plans[:2], parts)] == [whole.sure.steps] * 2
    assert whole.sure.steps < sum(part.sure.steps for part in parts)


def test_two_studies_of_one_name_are_refused(lab):
    with pytest.raises(InputError, match=r"a\.yaml and .*b\.yaml are both the study 'a'"):
        plans_of(lab, a="replicates: 1", b="name: a")
