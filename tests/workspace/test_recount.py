"""Scores of 0.2.0 on `water`, `crop` and `weed`, where only the training masks hold `weed`.

Every stored trial predicts `weed`.
"""

import tarfile
from dataclasses import replace

import numpy as np
import pytest
import safetensors.numpy
from data_support import read_image
from driving import Lab
from PIL import Image
from sklearn.metrics import f1_score, jaccard_score
from support import ROOT

from eln_study import load_study
from eln_study.cli import export
from eln_study.errors import InputError
from eln_study.export.model import Predictor, model_bytes
from eln_study.report.results import Results
from eln_study.study.plan import make_plans
from eln_study.workspace.upgrade import open_records
from eln_study.workspace.workspace import Workspace


@pytest.fixture
def lab(tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests/fixtures/workspace_absent_class.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    lab = Lab(tmp_path)
    lab.plan = lambda name, *given: make_plans([f"{name}.yaml"], lab.options(set=given))[0]
    return lab


def assert_right(lab, plan, trial):
    """Against scikit-learn, on the masks that the stored student predicts."""
    path = lab.folder / f"runs/store/phases/{trial.keys[-1]}/student.safetensors"
    weights = safetensors.numpy.load_file(path)
    weights = {name: array for name, array in weights.items() if "." in name}
    model = lab.folder / "model.safetensors"
    model.write_bytes(model_bytes(weights, plan.settings_of(trial.arm), plan.data.class_names))
    for prefix, split in (("", "val"), ("test_", "test")):
        images = sorted(lab.folder.glob(f"data/images/{split}/*"))
        predicted = [Predictor(model)(read_image(str(path))).ravel() for path in images]
        masks = [np.ravel(Image.open(f"data/masks/{split}/{path.name}")) for path in images]
        over = {"labels": [0, 1], "average": "macro"}
        miou = 100 * jaccard_score(np.hstack(masks), np.hstack(predicted), **over)
        dice = 100 * np.mean([f1_score(*two, **over) for two in zip(masks, predicted, strict=True)])
        assert trial.scores[f"{prefix}miou"] == pytest.approx(miou, abs=0.3)
        assert trial.scores[f"{prefix}dice"] == pytest.approx(dice, abs=0.3)
    assert "iou/2" not in trial.scores


@pytest.mark.parametrize("source", ["folder", "records", "mlflow"])
def test_what_is_read_is_corrected(lab, source, monkeypatch):
    monkeypatch.setattr(Workspace, "writable", source != "mlflow")
    results = load_study("runs/studies/grid" if source == "folder" else "grid")
    assert_right(lab, results.plan, results.trials[0])
    assert results.trials[0].scores["teacher_miou"] == pytest.approx(43.1 * 3 / 2, abs=0.1)
    assert sum("are corrected here" in text for text in replace(results).plan.notices) == 1
    (judged,) = results.comparisons.main
    assert judged.comparison.interval_with_images


def test_without_a_notice_a_trial_that_did_not_predict_the_class_tells(lab):
    plan = load_study("runs/studies/grid").plan
    for trial in plan.trials:  # as they were stored
        counts = {name: one for name, one in trial.read("counts").items() if "held" not in name}
        if trial is plan.trials[-1]:
            counts["counts"] = counts["counts"][counts["counts"][:, 1] != 2]
        trial.read = {"counts": counts}.get
    plan.notices = []
    scores = Results(plan).trials[0].scores
    assert scores["miou"] == pytest.approx((scores["iou/0"] + scores["iou/1"]) / 2)
    assert Results(plan).scores("short", "iou/1") == {0: 0, 1: 0}  # it is held, but never hit


@pytest.mark.parametrize("lost", ["teacher", "counts"])
def test_the_next_run_corrects_the_store_and_trains_nothing(lab, lost):
    open_records(lab.workspace)
    for path in lab.folder.glob(f"runs/store/phases/*/*/{lost}.safetensors"):
        path.unlink()
    assert lab.run("grid") == 0
    assert_right(lab, lab.last_plan.record(), lab.results[0])
    assert lab.results[0].scores["teacher_miou"] == pytest.approx(43.1 * 3 / 2, abs=0.3)
    assert not any("val/miou" in row for row in lab.results[0].rows)


def test_a_search_gets_the_corrected_values(lab):
    points = [trial for trial in load_study("search").trials if "point" in trial.arm]
    assert lab.run("search") == 0
    values = [point.value for point in lab.search.arms[""].history.points]
    assert values == [pytest.approx((t.scores["iou/0"] + t.scores["iou/1"]) / 2) for t in points]


def test_a_new_trial_and_its_curve_leave_the_class_out(lab):
    (lab.folder / "new.yaml").write_text("recipe: tiny.yaml\nreplicates: 1\nset: {seed: 5}")
    lab.run("new", "steps.pretrain=4")
    (trial,) = lab.results
    assert_right(lab, lab.last_plan.record(), trial)
    assert trial.rows[-1]["val/miou"] == trial.scores["miou"]
    (lab.folder / "new.yaml").write_text("recipe: tiny.yaml\nmetric: iou/2")
    with pytest.raises(InputError, match="no trial of this study gives the score 'iou/2'"):
        lab.plan("new")


def test_a_search_on_the_test_split_has_its_classes_from_the_counts(lab):
    found = load_study("search").comparisons
    (judged,) = found.on_test
    parts = found.by_class(judged).values()
    assert [part.name for part in parts] == ["water", "crop"]
    assert np.mean([part.difference for part in parts]) == pytest.approx(
        judged.comparison.difference
    )


def test_export_shows_the_corrected_score_of_a_stored_model(lab, capsys, monkeypatch):
    monkeypatch.setattr(export, "_write_model", lambda *_: None)
    trial = load_study("grid").trials[0]
    export.export("grid", trial.arm, trial.replicate)
    assert f"mIoU {trial.scores['miou']:.2f}" in capsys.readouterr().out


def test_a_damaged_artifact_does_not_stop_the_upgrade_and_a_run_makes_it_again(lab):
    for path in lab.folder.glob("runs/artifacts/grid/*/artifacts/counts.safetensors"):
        path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(InputError, match=r"records/grid/.*counts\.safetensors is damaged"):
        load_study("grid")
    assert lab.run("grid") == 0
    assert "iou/2" not in load_study("grid").trials[0].scores
