"""The package as users get it, and what a local study does on the network."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import ROOT, beyond_loopback, can_trace, end_tree, plain_data, traced, wait_for

from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.workspace import Workspace

pytestmark = pytest.mark.slow
SMOKE = ["search_spaces/aux_decoders.yaml", "--recipe", "smoke", "--replicates", "1", "--json"]


def run(*command, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(tmp_path, source):
    """An environment with the package, as a wheel or from git."""
    pip = [sys.executable, "-m", "pip"]
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT)
        (target,) = tmp_path.glob("*.whl")
    # A fresh environment that borrows the libraries, which are gigabytes, but not the package.
    run(sys.executable, "-m", "venv", "--without-pip", env := tmp_path / "env")
    (next(env.glob("lib/*/site-packages")) / "libraries.pth").write_text(
        str(Path(psutil.__file__).parents[1])
    )
    run(
        env / "bin/python",
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        target,
        cwd=tmp_path,
    )
    return env


def test_the_main_job_runs_from_a_git_url_outside_the_checkout(tmp_path):
    env = install(tmp_path, "git")
    (empty := tmp_path / "empty").mkdir()
    assert str(env) in run(
        env / "bin/python", "-c", "import eln_study; print(eln_study.__file__)", cwd=empty
    )
    assert "Table 6: mIoU" in run(env / "bin/eln-study", "paper", cwd=empty)  # committed trials
    run(env / "bin/eln-study", "init", cwd=empty)
    output = json.loads(run(env / "bin/eln-study", "run", *SMOKE, cwd=empty))
    assert [trial["status"] for trial in output["trials"]] == ["finished"] * 4
    assert "Table 5: mIoU" in run(env / "bin/eln-study", "paper", cwd=empty)
    shutil.rmtree(empty / "search_spaces")
    by_name = run(env / "bin/eln-study", "run", "aux_decoders", *SMOKE[1:], cwd=empty)
    assert json.loads(by_name)["trials"] == output["trials"]


def test_the_examples_run_from_a_wheel_survive_a_kill_and_export_models_that_predict(tmp_path):
    command, here = install(tmp_path, "wheel") / "bin/eln-study", tmp_path / "here"
    shutil.copytree(ROOT / "examples", here)
    arms = {
        "my_loss": "loss.terms.sharpen.weight=1",
        "my_head": "pyramid",
        "my_method": "agreement",
    }
    words = [command, "run", *(f"{name}.yaml" for name in arms), *SMOKE[1:], "--parallel", "1"]
    words += ["--set", "steps.semi=40", "--set", "threshold=0.3"]
    whole = json.loads(run(*words, "--workspace", "whole", cwd=here))
    for study, arm in arms.items():  # a kill in the middle of each example's own stage 2
        (plan,) = RecordFolder(Workspace(here / "whole")).plans(study)
        (key,) = (trial.keys[-1] for trial in plan.trials if trial.arm == arm)
        folder = here / "runs/store/phases" / key
        process = psutil.Popen(list(map(str, words)), cwd=here, stdout=subprocess.DEVNULL)
        wait_for(lambda folder=folder: any(folder.glob("checkpoint-*.safetensors")), 600)
        end_tree(process)
    resumed = json.loads(run(*words, cwd=here))
    assert resumed["steps_trained"] < whole["steps_trained"]
    for one, other in zip(whole["studies"], resumed["studies"], strict=True):
        assert [t["scores"] for t in one["trials"]] == [t["scores"] for t in other["trials"]]
    for module in here.glob("*.py"):
        module.unlink()
    images = plain_data(tmp_path / "data") / "images/val"
    commands = [
        words
        for study, arm in arms.items()
        for words in (
            ["export", study, "--arm", arm, "--out", study],
            ["predict", study, str(images), "--out", f"{study}_masks"],
        )
    ]
    script = (  # in one process, as each start takes seconds
        f"from eln_study.cli.commands import app\nfor words in {commands}: assert not app(words, standalone_mode=False)"
    )
    run(command.with_name("python"), "-c", script, cwd=here)
    assert len(list(here.glob("my_*_masks/masks/*.png"))) == 3 * 3
    load = f"import mlflow; print(mlflow.pyfunc.load_model('my_head/mlflow').predict('{images}/val0.png').shape)"
    assert run(command.with_name("python"), "-c", load, cwd=here).strip() == "(48, 48)"


TRACED = """
set -e
{python} -m eln_study init
{python} -m eln_study.run {words} --set steps.pretrain=2 --set steps.eln=1 --set steps.semi=1
{python} -m eln_study ui --port 5055 > links &
until grep -q running links; do kill -0 $!; sleep 0.2; done
{python} -c "import urllib.request as r; r.urlopen('http://127.0.0.1:5055/ajax-api/2.0/mlflow/experiments/get?experiment_id=1')"
kill $!
"""


def test_a_local_study_and_the_ui_stay_on_loopback(tmp_path):
    if not can_trace():
        pytest.skip("needs strace and network namespaces")
    (tmp_path / "traced.sh").write_text(TRACED.format(python=sys.executable, words=" ".join(SMOKE)))
    calls = traced("bash traced.sh", tmp_path)
    assert "htons(5055)" in calls
    assert not beyond_loopback(calls)
