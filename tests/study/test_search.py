"""Searches through real Ray Tune and Optuna."""

import random

import optuna
import pytest
from support import connect, plan_of, run_json, write_study

from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.running.job import Update
from eln_study.study.search.proposer import OptunaSearch, falls_behind
from eln_study.workspace.folder import Workspace, sqlite_uri
from eln_study.workspace.storage import Folder
from eln_study.workspace.store import PhaseStore

SEARCH = """
search: {{sampler: tpe, trials: {trials}, pruner: asha}}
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


def test_raising_trials_continues_as_if_never_stopped(whole, tmp_path):
    assert points(search(tmp_path, 9)) == points(whole[1])[:9]
    assert search(tmp_path, 12, "--dry-run")["steps_planned"] == (3 + 2) * 20
    assert points(search(tmp_path, 12)) == points(whole[1])
    assert search(tmp_path, 12)["steps_trained"] == 0


def test_a_point_that_lacked_memory_is_tried_again(tmp_path):
    given = []
    for _ in range(2):
        plan = plan_of(tmp_path, "search: {trials: 1}\nspace: {tau: {min: 0.1, max: 1}}")
        dispatcher = Dispatcher(PhaseStore(Folder(tmp_path)), print)
        dispatcher.proposer = OptunaSearch(plan, Workspace(tmp_path), dispatcher.store, print)
        state, job = dispatcher.take()
        dispatcher.update(state, Update("starved", "pretrain", 0, error="out of memory"))
        assert state.status == "failed" and not dispatcher.has_work()
        given.append(job.keys)
    assert given[0] == given[1]


def test_the_asha_rule_is_that_of_optunas_pruner():
    study = optuna.create_study(
        direction="maximize", pruner=optuna.pruners.SuccessiveHalvingPruner(1, 3)
    )
    rng, curves = random.Random(0), []
    for _ in range(60):
        trial, curve = study.ask(), {}
        for count in range(1, 11):
            curve[count] = rng.random()
            trial.report(curve[count], count)
            stopped = trial.should_prune()
            assert falls_behind(curve[count], count, curves) == stopped
            if stopped:
                break
        study.tell(trial, curve[count])
        curves.append(curve)
    assert {len(curve) for curve in curves} == {1, 3, 9, 10}


def test_a_point_killed_after_its_judgement_is_still_pruned(tmp_path):
    text = "search: {sampler: random, trials: 2, pruner: asha}\nspace: {tau: {min: 0.1, max: 1}}"
    store, taus = PhaseStore(Folder(tmp_path)), []
    for _ in range(2):  # the first time, nothing is concluded
        search = OptunaSearch(plan_of(tmp_path, text), Workspace(tmp_path), store, print)
        states = search.propose() + search.propose()
        verdicts = [
            search.should_prune(s, {"step": 32, "val/miou": m})
            for s, m in zip(states, (9, 1), strict=True)
        ]
        assert verdicts == [False, True]
        taus.append([state.trial.arm.params["tau"] for state in states])
    assert taus[0] == taus[1] and len(set(taus[0])) == 2
