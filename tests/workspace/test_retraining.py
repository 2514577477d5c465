"""A store that is filled anew with other results, as another kind of CPU would give."""

import os
import shutil

import optuna
import pytest
from support import cli, mlflow_contents, run_json, write_study
from tracked import TrackedLab

import eln_study
from eln_study.cli.export import export
from eln_study.workspace.store import Key, PhaseWriter
from eln_study.workspace.workspace import sqlite_uri

GRID = "replicates: 1\nspace: {tau: [0.1, 0.2]}"
SEARCH = "replicates: 1\nsearch: {trials: 3, sampler: random}\nspace: {tau: {min: 0.1, max: 1}}"


def empty_store(lab):
    shutil.rmtree(lab.folder / "runs/store")


def logged(lab, text=GRID):
    lab.run(text)
    lab.log()
    return eln_study.load_results("study", workspace=lab.folder)


@pytest.fixture
def lab(tmp_path):
    return TrackedLab(tmp_path, lambda trial: 50)


def test_only_a_trial_with_other_scores_gets_a_new_run(lab):
    before = logged(lab)
    empty_store(lab)
    lab.score = lambda trial: 50 if trial.arm.settings.tau == 0.1 else 60
    after = logged(lab)
    assert list(after.miou) == [50, 60] and "get new runs" in lab.said
    assert list(after.run_id == before.run_id) == [True, False]
    contents = mlflow_contents(lab.folder, "study")
    assert [metrics["miou"] for *_, metrics in contents] == [[(8, 50)], [(8, 60)]]
    assert list(logged(lab).run_id) == list(after.run_id) and not lab.notices
    assert mlflow_contents(lab.folder, "study") == contents


def test_a_trial_that_now_diverges_keeps_no_score(lab):
    logged(lab, "replicates: 1")
    empty_store(lab)
    lab.score = lambda trial: None
    logged(lab, "replicates: 1")
    assert [run[1:] for run in mlflow_contents(lab.folder, "study")] == [("FAILED", {})]


def test_curves_and_tags_follow_the_training_even_if_the_score_is_the_same(lab):
    lab.run("replicates: 1")
    (state,) = lab.results
    for loss, hardware in ((1.0, "AVX2"), (2.0, "AVX512"), (2.0, "SVE")):
        state.rows = [{"step": step, "loss/sup": loss} for step in (1, 2)]
        state.made_with = {"hardware": hardware}
        lab.log()
        results = eln_study.load_study("study", workspace=lab.folder)
        assert results.curve(results.trials[0], "loss/sup") == {1: loss, 2: loss}
        assert results.trials[0].made_with["hardware"] == hardware


def test_a_search_confirms_the_best_of_the_new_scores(lab):
    for sign in (1, -1):
        lab.score = lambda trial, sign=sign: 50 + sign * trial.arm.settings.tau
        lab.run(SEARCH)
        storage = sqlite_uri(lab.folder / "optuna.db")
        (name,) = optuna.get_all_study_names(storage)
        points = optuna.load_study(study_name=name, storage=storage).trials
        taus = [point.params["tau"] for point in points]
        assert [point.value for point in points] == [50 + sign * tau for tau in taus]
        assert lab.trials[-1].arm.params["tau"] == (max if sign > 0 else min)(taus)
        assert len(points) == 3 and lab.run(SEARCH) == 0
        empty_store(lab)


def test_export_gives_no_score_of_another_training(lab, capsys, monkeypatch):
    monkeypatch.setattr("eln_study.export.flavor.save_mlflow_model", lambda _, out: out.mkdir())
    logged(lab, "replicates: 1")
    results = eln_study.load_study("study", workspace=lab.folder)
    key = Key.parse(results.plan.trials[0].keys[-1])
    for score in (50, 60):
        empty_store(lab)
        lab.score = lambda trial, score=score: score
        lab.run("name: another\nreplicates: 1")
        PhaseWriter(lab.store, key, lab.store.lock(key)).save("student", {})
        export("study", out=lab.folder / "out", force=True, workspace=lab.folder)
        shown = capsys.readouterr()
        assert ("mIoU 50.00" in shown.out) == ("Logged as" in shown.out) == (score == 50)
        assert ("another training" in shown.err) == (score == 60)


def test_a_model_that_holds_a_secret_is_not_logged(lab, capsys, monkeypatch):
    monkeypatch.setattr("eln_study.export.flavor.save_mlflow_model", lambda _, out: out.mkdir())
    logged(lab, "replicates: 1")
    key = lab.trials[0].keys[-1]
    for source, is_logged in (("TOKEN = 'opensesame'", False), ("WIDTH = 4", True)):
        writer = PhaseWriter(lab.store, key, lab.store.lock(key))
        writer.save("student", {}, {"code": {"my_head.py": source}})
        export("study", out=lab.folder / "out", force=True, workspace=lab.folder)
        assert ("Logged as" in capsys.readouterr().out) == is_logged


@pytest.mark.slow
def test_another_cpu_gives_the_table_mlflow_and_export_its_own_numbers(tmp_path):
    study = write_study(tmp_path, "replicates: 1\nset: {steps.pretrain: 60}")
    run_json(study, tmp_path)
    first = mlflow_contents(tmp_path, "study")
    shutil.rmtree(tmp_path / "runs/store")
    (trial,) = run_json(study, tmp_path, env=os.environ | {"ATEN_CPU_CAPABILITY": "default"})[
        "trials"
    ]
    results = eln_study.load_study("study", workspace=tmp_path)
    cost = {f"cost/{name}": value for name, value in trial["cost"].items()}
    assert all(cost.values()) and len(cost) == 3
    assert results.trials[0].scores == trial["scores"] | cost and results.pictures(trial["arm"])
    assert repr(trial["miou"]) in (tmp_path / "runs/studies/study/results.csv").read_text()
    second = mlflow_contents(tmp_path, "study")
    assert len(second) == 1 and second[0][2]["loss/sup"] != first[0][2]["loss/sup"]
    assert f"mIoU {trial['miou']:.2f}" in cli("export", "study", cwd=tmp_path).stdout
