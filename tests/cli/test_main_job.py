"""One real study, with Ray and MLflow, and all that a user then does with it."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer
from PIL import Image
from sklearn.metrics import jaccard_score
from support import (
    ROOT,
    STUDIES,
    cli,
    connect,
    mlflow_contents,
    plain_data,
    run_json,
    scores,
    trainer_of,
    write_study,
)

import eln_study
from eln_study.cli.commands import app
from eln_study.export.samples import ChosenImages
from eln_study.workspace.store import open_store

CLI = typer.main.get_command(app)
STUDY = STUDIES / "aux_decoders.yaml"


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    data, workspace = plain_data(folder / "data", train=16), folder / "my work? 100% é#"
    words = ("--set", f"data.root={data}", "--replicates", "2")
    return {
        "data": data,
        "workspace": workspace,
        "words": words,
        "first": run_json(STUDY, workspace, *words),
    }


@pytest.fixture
def moved(job, tmp_path):
    """The workspace under another path, with nothing left at the old one."""
    shutil.copytree(job["workspace"], tmp_path / "moved")
    aside = job["workspace"].rename(job["workspace"].with_name("aside"))
    yield tmp_path / "moved"
    aside.rename(job["workspace"])


def test_the_arms_of_a_replicate_pretrain_once(job):
    output = job["first"]
    assert output["steps_trained"] == 2 * (24 + 4 * 12)
    assert [(t["params"], t["replicate"], t["status"]) for t in output["trials"]] == [
        ({"eln.aux_decoders": k}, r, "finished") for k in range(4) for r in range(2)
    ]


def test_a_trial_under_ray_equals_the_plain_trainer(job):
    expected = trainer_of({"data.root": job["data"], "eln.aux_decoders": 3}, replicate=1).fit()
    assert job["first"]["trials"][-1]["miou"] == expected["miou"]


def test_mlflow_holds_each_trial_whole(job):
    client = connect(job["workspace"]).client
    for trial in job["first"]["trials"]:
        run = client.get_run(trial["run_id"])
        assert (run.info.status, run.data.metrics["miou"]) == ("FINISHED", trial["miou"])
        assert run.info.run_name == f"{trial['arm']} / r{trial['replicate']}"
        assert run.data.params["eln.aux_decoders"] == str(trial["params"]["eln.aux_decoders"])
        assert [m.step for m in client.get_metric_history(trial["run_id"], "loss/sup")] == list(
            range(4, 37, 4)
        )
    assert {
        "eln.code_version",
        "eln.data_fingerprint",
        "version.torch",
        "hardware",
    } <= run.data.tags.keys()
    wanted = "loss/aux loss/eln loss/pseudo loss/contra aux3/gate aux3/accuracy kept teacher_miou iou/0_class_0 filter/auroc filter/recall confidence/auroc"
    assert set(wanted.split()) <= run.data.metrics.keys()


def test_running_again_trains_nothing_and_imports_neither_ray_nor_torch(job):
    before = mlflow_contents(job["workspace"], "aux_decoders")
    words = [
        "-X",
        "importtime",
        "-m",
        "eln_study.run",
        STUDY,
        "--recipe",
        "smoke",
        "--json",
        *job["words"],
    ]
    done = subprocess.run(
        [sys.executable, *words], cwd=job["workspace"], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "mlflow" in imported and not {"ray", "torch"} & imported
    again = json.loads(done.stdout)
    assert again["steps_trained"] == 0 and again["trials"] == job["first"]["trials"]
    assert "Table 5" in done.stderr and "workflowType=machine_learning" in done.stderr
    assert mlflow_contents(job["workspace"], "aux_decoders") == before


def test_results_come_as_csv_and_as_a_frame(job):
    frame = eln_study.load_results(STUDY, workspace=job["workspace"])
    saved = pd.read_csv(job["first"]["report"].replace("report.html", "results.csv"))
    assert list(frame["miou"]) == list(saved["miou"]) == [t["miou"] for t in job["first"]["trials"]]
    assert list(frame["eln.aux_decoders"]) == [0, 0, 1, 1, 2, 2, 3, 3]


def test_the_paper_shows_what_has_run_and_how_to_run_the_rest(job, tmp_path):
    shown = cli("paper", "--out", tmp_path, cwd=job["workspace"]).stdout
    mean = np.mean([trial["miou"] for trial in job["first"]["trials"][:2]])
    assert f"| mIoU | {mean:.2f} ± " in (tmp_path / "table5.md").read_text(encoding="utf-8")
    assert "eln-study run label_ratios filters losses\n" in shown


def draw(job, *words):
    words = ["figure", "aux_decoders", *words, "--workspace", job["workspace"]]
    return CLI.main(list(map(str, words)), standalone_mode=False)


def test_a_chosen_image_is_predicted_at_its_own_size_as_it_was_scored(job):
    results = eln_study.load_study("aux_decoders", workspace=job["workspace"])
    arm, files = results.compared[1], sorted((job["data"] / "images/val").iterdir())
    chosen = ChosenImages(results, open_store(results.workspace, None), [f.name for f in files])
    pictures = chosen.pictures(arm)
    truth, predicted = (
        np.concatenate([pictures[key].ravel() for key in sorted(pictures) if key.endswith(part)])
        for part in ("truth", "prediction")
    )
    assert np.array_equal(pictures["val/0001/image"], Image.open(files[1]).convert("RGB"))
    miou = 100 * jaccard_score(truth[truth != 255], predicted[truth != 255], average="macro")
    assert miou == pytest.approx(results.scores(arm)[0], abs=0.05)
    with pytest.raises(eln_study.InputError, match="Did you mean 'val1'"):
        draw(job, "predictions", "--image", "vall1")


def test_a_figure_replaces_only_its_own_file(job, tmp_path):
    for _ in range(2):
        draw(job, "differences", "--out", tmp_path / "figure.pdf")
    manuscript = b"%PDF with " + (tmp_path / "figure.pdf").read_bytes()
    (tmp_path / "paper.pdf").write_bytes(manuscript)
    with pytest.raises(eln_study.InputError, match="did not write it"):
        draw(job, "differences", "--out", tmp_path / "paper.pdf")
    assert (tmp_path / "paper.pdf").read_bytes() == manuscript


def test_a_dry_run_marks_what_is_stored_and_records_nothing(job):
    output = run_json(STUDIES / "filters.yaml", job["workspace"], *job["words"], "--dry-run")
    assert {t["arm"] for t in output["trials"] if t["status"] == "finished"} == {"eln"}
    assert output["steps_planned"] == 2 * (2 * 4 + 6 * 8) and output["seconds_estimated"] > 0
    assert connect(job["workspace"]).client.get_experiment_by_name("filters") is None


def test_a_moved_workspace_reports_from_its_records_alone(moved):
    (moved / "mlflow.db").unlink()
    for folder in ("store", "studies", "artifacts"):
        shutil.rmtree(moved / "runs" / folder)
    assert "Table 5" in cli("report", "aux_decoders", "--workspace", moved).stdout
    assert (moved / "runs/studies/aux_decoders/figures/predictions.pdf").is_file()


def test_a_deleted_experiment_is_restored(job, moved, caplog):
    client = connect(moved).client
    client.delete_experiment(client.get_experiment_by_name("aux_decoders").experiment_id)
    frame = eln_study.run_study(
        STUDY, recipe="smoke", set={"data.root": job["data"]}, replicates=2, workspace=moved
    )
    assert "had been deleted" in caplog.text and frame.attrs["steps_trained"] == 0
    assert list(frame["run_id"]) == [t["run_id"] for t in job["first"]["trials"]]


def test_changed_settings_never_meet_old_results_and_failures_spare_the_rest(job, moved, tmp_path):
    old = eln_study.load_study("aux_decoders", workspace=moved).plan.revision
    shutil.copy(ROOT / "examples/my_filters.py", tmp_path)
    arms = "ok: {tau: 0.1}, wild: {optim.semi_scale: 1e15}, mine: {filter: 'my_filters:Learned'}"
    study = write_study(tmp_path, f"arms: {{{arms}}}", "aux_decoders")
    output = run_json(study, moved, *job["words"][:2], "--replicates", "1", expect=1)
    assert [t["status"] for t in output["trials"]] == ["finished", "failed", "finished"]
    assert "diverged" in output["trials"][1]["error"] and output["trials"][1]["miou"] is None
    connection = connect(moved)
    assert connection.client.get_run(output["trials"][1]["run_id"]).info.status == "FAILED"
    assert (
        len(connection.runs("1", "tags.`eln.current` = 'true' and tags.`eln.kind` = 'trial'")) == 3
    )
    assert list(eln_study.load_results("aux_decoders", workspace=moved)["arm"]) == [
        "ok",
        "wild",
        "mine",
    ]
    assert list(eln_study.load_results("aux_decoders", workspace=moved, revision=old)["miou"]) == [
        m for _, m in scores(job["first"]).values()
    ]
    status = cli("status", "--workspace", moved).stdout
    assert "2 finished, 1 failed" in status and "8 finished" in status


def test_clean_lists_first_and_keeps_every_result(job, moved):
    def states():
        return len(list(moved.rglob("state.safetensors")))

    assert "Nothing was removed" in cli("clean", "--workspace", moved).stdout and states() == 18
    cli("clean", "--workspace", moved, "--yes")
    assert states() == 10
    cli("clean", "--workspace", moved, "--yes", "--all")
    assert states() == 0 and len(list(moved.rglob("student.safetensors"))) == 8
    assert run_json(STUDY, moved, *job["words"], "--dry-run")["steps_planned"] == 0


def test_an_exported_student_predicts_the_trials_score(job, moved, tmp_path):
    trial, images = job["first"]["trials"][5], job["data"] / "images/val"
    cli("export", trial["run_id"], "--workspace", moved, "--out", tmp_path / "model")
    cli("predict", tmp_path / "model", images, "--out", tmp_path / "out")
    pairs = [
        [Image.open(root / p.name) for root in (job["data"] / "masks/val", tmp_path / "out/masks")]
        for p in sorted(images.iterdir())
    ]
    assert all(ours.mode == "P" and ours.size == truth.size for truth, ours in pairs)
    truth, ours = (
        np.concatenate([np.ravel(picture) for picture in side]) for side in zip(*pairs, strict=True)
    )
    assert 100 * jaccard_score(truth, ours, average="macro") == pytest.approx(
        trial["miou"], abs=0.1
    )
    assert (
        "--force"
        in cli("predict", tmp_path / "model", images, "--out", tmp_path / "out", expect=2).stderr
    )

    script = "import mlflow, sys, numpy; numpy.save('mask', mlflow.pyfunc.load_model(sys.argv[1]).predict(sys.argv[2]))"
    subprocess.run(
        [sys.executable, "-c", script, f"runs:/{trial['run_id']}/student", images / "val0.png"],
        cwd=moved,
        check=True,
    )
    assert np.array_equal(np.load(moved / "mask.npy"), pairs[0][1])
    assert not list(tmp_path.rglob("*.pkl"))
