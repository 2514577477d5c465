"""`ElnTrainable` in a user's own Tuner, on real Ray."""

import json
import os
import subprocess
import sys

import pytest
from driving import Lab, steady
from manual import blocks
from mlflow import MlflowClient
from support import ROOT, beyond_loopback, can_trace, traced

pytestmark = pytest.mark.slow

SCRIPT = """
import json, os
from ray.tune.schedulers import FIFOScheduler

def summary(results):
    return [
        {"config": r.config, "error": str(r.error or ""), "last": r.metrics,
         "all": [] if r.error else r.metrics_dataframe[["step", "phase", "miou"]].values.tolist()}
        for r in results
    ]

def fit(space, trainable=eln_study.ElnTrainable, retries=0, **config):
    return summary(tune.Tuner(
        tune.with_parameters(trainable, recipe="tiny.yaml", workspace="other"),
        param_space=space,
        tune_config=tune.TuneConfig(metric="miou", mode="max", reuse_actors=True, **config),
        run_config=tune.RunConfig(failure_config=tune.FailureConfig(retries)),
    ).fit())

heard = []  # at each resume, Tune puts an older copy of its own log of results back

class Pauses(FIFOScheduler):
    def on_trial_result(self, controller, trial, result):
        heard.append([result["step"], result["phase"], result["miou"]])
        return self.PAUSE if result["step"] in (2, 7) else self.CONTINUE

class DiesOnce(eln_study.ElnTrainable):
    def step(self):
        result, mark = super().step(), os.path.join(os.environ["TUNE_ORIG_WORKING_DIR"], "died")
        if result["step"] == 5 and not os.path.exists(mark):
            open(mark, "w").close()
            os._exit(1)
        return result

found = {"grid": summary(results), "heard": heard}
with eln_study.ray_session():
    found["rough"] = fit(found["grid"][2]["config"], DiesOnce, 1, scheduler=Pauses())
    found["bad"] = fit({"tua": 1})
json.dump(found, open("found.json", "w"), default=str)
"""


def python(folder, *words):
    done = subprocess.run(
        [sys.executable, *words],
        cwd=folder,
        env=os.environ | {"HOME": str(folder)},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuner")
    Lab(folder).plan("replicates: 1")  # writes the recipe
    ((_, snippet),) = blocks(ROOT / "docs/tune.md")
    snippet = snippet.replace('"demo"', '"tiny.yaml"').replace('"replicate": 0', '"replicate": 1')
    (folder / "script.py").write_text(snippet + SCRIPT)
    if can_trace():
        traced(f"{sys.executable} script.py", folder, HOME=str(folder))
    else:
        python(folder, "script.py")
    return json.loads((folder / "found.json").read_text()) | {"folder": folder}


def test_its_scores_are_those_of_a_study(found, tmp_path):
    arms = {
        f"arm {number}": {
            key: value for key, value in trial["config"].items() if key != "replicate"
        }
        for number, trial in enumerate(found["grid"])
    }
    lab = Lab(tmp_path)
    lab.run(json.dumps({"replicates": 2, "arms": arms}))
    studied = [result for result in lab.results if result.replicate == 1]
    for trial, result in zip(found["grid"], studied, strict=True):
        scores = steady(result)
        assert {name: trial["last"][name] for name in scores} == scores
        assert trial["last"]["loss/sup"] == result.rows[-1]["loss/sup"]
        assert trial["last"]["done"]


def test_all_report_at_the_same_steps_although_they_share_a_phase(found):
    steps = [[2, "pretrain"], [3, "pretrain"], [5, "eln"], [7, "semi"], [8, "semi"]]
    assert [[row[:2] for row in trial["all"]] for trial in found["grid"]] == [steps] * 4
    assert len(list(found["folder"].glob("runs/store/phases/*/*/result.json"))) == 1 + 4 + 4


def test_pausing_and_a_retry_change_nothing(found):
    (rough,), plain = found["rough"], found["grid"][2]
    assert (found["folder"] / "died").exists()
    # A retry goes back to Tune's last checkpoint, and so repeats a result.
    assert sorted(set(map(tuple, found["heard"]))) == list(map(tuple, plain["all"][:-1]))
    assert rough["all"][-1] == plain["all"][-1]
    assert rough["last"]["loss/sup"] == plain["last"]["loss/sup"]


def test_it_stays_on_loopback_although_ray_was_imported_first(found):
    if not can_trace():
        pytest.skip("needs strace and network namespaces")
    calls = (found["folder"] / "trace").read_text(errors="replace")
    assert "127.0.0.1" in calls
    assert not beyond_loopback(calls)


def test_a_bad_setting_gives_the_usual_message(found):
    assert "config: unknown setting 'tua'. Did you mean 'tau'?" in found["bad"][0]["error"]


def test_the_example_runs_with_the_stock_searcher_scheduler_and_callback(tmp_path):
    said = python(tmp_path, ROOT / "examples/own_tuner.py", "--recipe", "smoke", "--points", "3")
    client = MlflowClient(f"sqlite:///{tmp_path}/tune.db")
    runs = client.search_runs([client.get_experiment_by_name("own_tuner").experiment_id])
    assert [run.info.status for run in runs] == ["FINISHED"] * 3
    assert f"mIoU {max(run.data.metrics['miou'] for run in runs):.2f}" in said
