"""Several studies on one queue, without Ray."""

from types import SimpleNamespace

import pytest
from driving import Lab
from support import write_study

from eln_study import InputError
from eln_study.api import make_plans
from eln_study.study.dry_run import preview, together
from eln_study.study.running.queue import Queue


@pytest.fixture
def lab(tmp_path):
    return Lab(
        tmp_path, score=lambda trial: 50 + (trial.arm.settings.tau * 97 * trial.replicate) % 7
    )


def plans_of(lab, **texts):
    paths = [write_study(lab.folder, text, name) for name, text in texts.items()]
    return make_plans(paths, "smoke", None, None, where=lab.where)


def queue_of(lab, **texts):
    queue = Queue(lab.store)
    for plan in plans_of(lab, **texts):
        queue.join(lab.dispatcher(plan, backlog=queue.backlog))
    return queue, *queue.open


def finish(lab, taken):
    for update in lab._updates(taken.state, taken.job):
        taken.dispatcher.update(taken.state, update)


def test_a_shared_trial_runs_once_and_each_study_ends_by_itself(lab):
    queue, first, second = queue_of(
        lab, a="replicates: 1\nspace: {tau: [0.1]}", b="replicates: 1\nspace: {tau: [0.1, 0.2]}"
    )
    queue.on_end = (ended := []).append
    ours, theirs = queue.take(), queue.take()
    assert (ours.dispatcher, theirs.dispatcher) == (first, second)
    assert theirs.job.settings.tau == 0.2 and queue.take() is None and not ended
    finish(lab, ours)
    assert queue.take() is None and ended == [first]
    assert [state.status for state in second.states] == ["finished", "running"]
    finish(lab, theirs)
    assert queue.take() is None and ended == [first, second]


def test_a_later_study_gets_the_core_that_would_wait_for_a_shared_phase(lab):
    queue, first, second = queue_of(
        lab, a="replicates: 1\nspace: {tau: [0.1, 0.2]}", b="replicates: 1\nset: {seed: 5}"
    )
    assert [queue.take().dispatcher for _ in range(3)] == [first, second, first]


def test_a_look_does_not_wait_for_queued_trials_of_other_arms(lab):
    queue, _ = queue_of(lab, a="replicates: {min: 2, max: 5}\nspace: {tau: [0.1, 0.2, 0.3]}")
    for _ in range(4):
        finish(lab, taken := queue.take())
    assert taken.job.settings.tau == 0.2
    queue.take()
    assert {
        s.trial.arm.settings.tau for s in taken.dispatcher.states if s.trial.replicate == 2
    } == {
        0.1,
        0.2,
    }


def test_a_phase_waits_for_a_shorter_one_of_another_study(lab):
    queue, first, second = queue_of(
        lab,
        a="replicates: 1\nset: {steps.pretrain: 16}",
        b="replicates: 1\nset: {steps.pretrain: 8}",
    )
    assert first.has_work() and second.has_work()
    shorter = queue.take()
    assert shorter.dispatcher is second and queue.take() is None
    finish(lab, shorter)
    assert queue.take().dispatcher is first


def test_a_time_limit_leaves_out_the_time_that_other_studies_have(lab, monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr("eln_study.study.limits.time", clock)
    queue, search = queue_of(
        lab, a="search: {trials: 9, time_limit: 25}\nspace: {tau: {min: 0.1, max: 1}}"
    )
    while taken := queue.take():
        clock.now += 10
        finish(lab, taken)
        clock.now += 1000
    assert sum(state.trial.role == "search" for state in search.states) == 3


def test_studies_together_cost_what_one_study_of_all_their_arms_would(lab):
    plans = plans_of(
        lab,
        a="space: {tau: [0.1, 0.2]}",
        b="space: {tau: [0.2, 0.3]}",
        whole="space: {tau: [0.1, 0.2, 0.3]}",
    )
    *parts, whole = [preview(plan, lab.where, print) for plan in plans]
    assert [tree.steps for tree in together(plans[:2], parts)] == [whole.sure.steps] * 2
    assert whole.sure.steps < sum(part.sure.steps for part in parts)


def test_two_studies_of_one_name_are_refused(lab):
    with pytest.raises(InputError, match=r"a\.yaml and .*b\.yaml are both the study 'a'"):
        plans_of(lab, a="replicates: 1", b="name: a")
