"""A workspace and an exported model that the second release wrote."""

import json
import tarfile

import numpy as np
import pytest
import torch
from data_support import read_image
from driving import Lab
from support import ROOT, cli, connect

from eln_study.api import load_results, make_plan
from eln_study.data.loading.batches import normalize, to_unit
from eln_study.export.model import Predictor
from eln_study.study.dry_run import preview
from eln_study.study.running.job import Job
from eln_study.study.tune.worker import Worker
from eln_study.study.where import Where
from eln_study.workspace.workspace import Workspace


@pytest.fixture
def second(tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests/fixtures/workspace_second_release.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return json.loads((tmp_path / "expected.json").read_text())


def planned(study):
    where = Where(Workspace("."))
    return make_plan(f"{study}.yaml", None, None, None, where=where), where


def price(study):
    notices = []
    return preview(*planned(study), notices.append).most.steps, " ".join(notices)


def test_only_the_trial_that_used_the_reset_trains_again(second):
    assert price("grid") == price("search") == (0, "")
    steps, said = price("reset")
    assert (
        steps == 6
        and "1 stored trial(s) train again from semi. Changed: the student's reset" in said
    )


def test_its_unfinished_phase_resumes_where_it_stopped(second):
    plan, where = planned("unfinished")
    trial, store = plan.trials[0], where.store()
    assert sum(update.trained for update in Worker(Job.of(trial), trial.catalog, store).run()) == 3
    for row, expected in zip(store.result(trial.keys[-1]).rows, second["unfinished"], strict=True):
        losses = {name: value for name, value in expected.items() if name.startswith("loss/")}
        assert {name: row[name] for name in losses} == pytest.approx(losses, rel=0.02, abs=1e-3)


def test_its_exported_model_predicts_as_it_did(second):
    import mlflow.pyfunc

    image, predictor = read_image("image.png"), Predictor("exported")
    with torch.no_grad():
        logits = predictor.network(normalize(to_unit(image[None])))[0, :, ::8, ::8]
    np.testing.assert_allclose(logits, second["logits"], atol=1e-4)
    for predict in (predictor, mlflow.pyfunc.load_model("exported/mlflow").predict):
        assert (predict(image) == second["mask"]).mean() > 0.99


def test_trials_with_the_wrong_gradients_of_version_0_1_are_named(tmp_path):
    lab, study = Lab(tmp_path), "replicates: 1\nset: {filter: none, model.backbone: timm/test_vit}"
    assert [lab.run(study), lab.run(study), lab.said] == [8, 0, ""]
    for path in tmp_path.rglob("result.json"):
        result = json.loads(path.read_text())
        result["made_with"]["version.eln_study"] = "0.1.0"
        path.write_text(json.dumps(result))
    assert lab.run(study) == 0 and "wrong gradients" in lab.said


@pytest.mark.slow
def test_it_runs_again_with_nothing_trained_or_logged_twice_and_its_filters_train_on(second):
    output = json.loads(cli("run", "grid.yaml", "search.yaml", "--json").stdout)
    assert output["steps_trained"] == 0
    connection = connect(".")
    for study in output["studies"]:
        name, columns = study["study"], ("arm", "replicate", "status", "miou", "run_id")
        assert [[trial[c] for c in columns] for trial in study["trials"]] == second[name]
        experiment = connection.client.get_experiment_by_name(name).experiment_id
        assert len(connection.runs(experiment)) == len(second[name]) + 1
    cli("export", "grid", "--arm", "unet", "--out", "again")
    assert (Predictor("again")(read_image("image.png")) == second["mask"]).mean() > 0.99
    cli("run", "grid.yaml", "--replicates", "2")
    assert list(load_results("grid")["status"]) == ["finished"] * 12
