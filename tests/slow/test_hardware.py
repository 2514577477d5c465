"""Real workers that fail on purpose, and real nodes that declare GPUs which they do not have."""

import json
import os
import re
import secrets
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import optuna
import psutil
import pytest
from support import cli, connect, end_tree, free_port, run_json, start, write_study

from eln_study.study.tune.cluster import loopback_environment, scratch_folder

pytestmark = pytest.mark.slow
FILTER = """\
import multiprocessing, os, pathlib, signal, sys, time, warnings, torch
from eln_study import Filter, Selection

class Mine(Filter):
    def __init__(self, classes, does=""):
        super().__init__(classes)
        self.does = does * ("RAY_JOB_ID" in os.environ)  # it passes the check before training

    def select(self, p):
        if getattr(sys, "poisoned", False):
            raise RuntimeError("CUDA error: an illegal memory access was encountered")
        if self.does == "shape":
            print("shapes", list(p.logits.shape), "[bold]s3://me:s3cret@bucket")
            os.write(2, b"from C\\n")
            warnings.warn("careful")
            torch.nn.Conv2d(99, 1, 1)(p.logits)
        once = pathlib.Path(__file__).with_name(f"did-{self.does}")
        if self.does in ("poison", "segfault") and not once.exists():
            once.touch()
            print("last words")
            sys.poisoned = True
            if self.does == "segfault":
                os.kill(os.getpid(), signal.SIGSEGV)
            return self.select(p)
        if self.does == "cublas":
            raise RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate")
        if self.does == "sees":
            print("sees", repr(os.environ.get("CUDA_VISIBLE_DEVICES")))
        if self.does == "loader" and not once.exists():
            once.touch()
            (loader,) = multiprocessing.active_children()
            loader.kill()
            time.sleep(60)  # torch raises from SIGCHLD: here, and not later in Ray's own code
        return Selection(p.labels > 0)

if "STREAM" in os.environ:  # for the trials that start once a worker has imported this
    from eln_study.data.loading import source
    source.Source.in_memory = lambda _: False
"""
NODES = """
import sys
from ray.cluster_utils import Cluster
cluster, each = Cluster(), {"object_store_memory": 10**8, "dashboard_agent_listen_port": 0}
cluster.add_node(num_cpus=16, num_gpus=0, gcs_server_port=int(sys.argv[1]), include_dashboard=False, **each)
print(flush=True)
for line in sys.stdin:
    cluster.add_node(num_cpus=4, num_gpus=2, **each)
"""


def test_failed_trials_explain_themselves_and_spare_the_rest(tmp_path):
    (tmp_path / "mine.py").write_text(FILTER)
    text = "set: {filter: 'mine:Mine'}\nspace: {filter_options.does: [shape, poison, segfault, no]}"
    one_core = {min(os.sched_getaffinity(0))}
    process = start(
        write_study(tmp_path, f"replicates: 1\n{text}"),
        tmp_path,
        env=os.environ | {"RAY_ADDRESS": f"127.0.0.1:{free_port()}", "CUDA_VISIBLE_DEVICES": ""},
        preexec_fn=lambda: os.sched_setaffinity(0, one_core),
    )
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        end_tree(process)
    failed, *others = json.loads(output)["trials"]
    assert process.returncode == 1 and re.search("RAY_ADDRESS.*--address", errors), errors
    assert "Device: CPU, float32; 1 trial at a time" in errors
    assert [t["status"] for t in others] == ["finished"] * 3, errors
    assert len({t["miou"] for t in others}) == 1
    assert errors.count("retry 1 of 2") == 2 and "retry 2" not in errors, errors
    assert "mine.py:16: torch.nn.Conv2d" in failed["error"]

    log = cli(*shlex.split(re.search("eln-study (logs .*)", errors)[1])).stdout
    for part in ("shapes [2, ", "[bold]", "from C", "UserWarning: careful", "Traceback", "Failed"):
        assert part in log, log
    assert "s3cret" not in log and "last words" not in log
    everything = cli("logs", "study", cwd=tmp_path).stdout
    assert everything.count("last words") == 2 and 'mine.py", line 23' in everything, everything
    assert (
        "Did you mean"
        in cli("logs", "study", "--arm", "options.does=no", cwd=tmp_path, expect=2).stderr
    )
    attached = connect(tmp_path).client.list_artifacts(failed["run_id"])
    assert [file.path for file in attached] == ["log.txt"]


def test_a_killed_loader_costs_one_retry_and_changes_no_score(tmp_path):
    (tmp_path / "mine.py").write_text(FILTER)
    text = "replicates: 1\nset: {filter: 'mine:Mine', runtime.loader_workers: 1}\n"
    study = write_study(tmp_path, text + "space: {filter_options.does: [no, loader]}")
    output = run_json(study, tmp_path, "--parallel", "1", env=os.environ | {"STREAM": "1"})
    (retry,) = (notice for notice in output["notices"] if "retry" in notice)
    assert "a loader process was killed" in retry
    spared, killed = output["trials"]
    assert killed["status"] == "finished" and killed["scores"] == spared["scores"]


def test_a_search_whose_gpu_always_fails_stops_early_and_keeps_its_points(tmp_path):
    (tmp_path / "mine.py").write_text(FILTER)
    text = "set: {filter: 'mine:Mine', filter_options.does: cublas, runtime.retries: 0}\n"
    text += "search: {trials: 40}\nspace: {tau: {min: 0.1, max: 1}}"
    output = run_json(write_study(tmp_path, text), tmp_path, "--parallel", "2", expect=1)
    failed = [t["error"] for t in output["trials"] if t["status"] == "failed"]
    assert len(failed) in (5, 6) and all("GPU ran out of memory" in error for error in failed)
    assert sum("Stopped early" in notice for notice in output["notices"]) == 1
    assert Path(output["report"]).is_file()
    storage = f"sqlite:///{tmp_path}/optuna.db"
    points = optuna.load_study(study_name=None, storage=storage).trials
    assert len(points) >= len(failed) and {point.state.name for point in points} == {"WAITING"}


def test_a_cluster_that_scales_up_to_gpus_which_do_not_work(tmp_path):
    (tmp_path / "mine.py").write_text(FILTER)
    text = "replicates: 1\nset: {filter: 'mine:Mine', filter_options.does: sees}"
    study, port = write_study(tmp_path, text), free_port()
    env = os.environ | {"RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_AUTH_MODE": "token"}
    env |= {"CUDA_VISIBLE_DEVICES": "97,98"}  # which no machine has

    with ExitStack() as stack:

        def run(name, *given):
            words = [word for one in given for word in ("--set", one)]
            process = start(
                study, tmp_path / name, "--address", f"127.0.0.1:{port}", *words, env=env
            )
            stack.callback(end_tree, process)
            return process

        def ended(process, expect=0):
            errors = process.communicate(timeout=400)[1]
            assert process.returncode == expect, errors
            return errors

        def seen(name):
            return set(re.findall("sees (.*)", cli("logs", "study", cwd=tmp_path / name).stdout))

        scratch = stack.enter_context(scratch_folder())
        quiet = {"RAY_TMPDIR": str(scratch), "RAY_enable_worker_prestart": "0"}
        nodes = psutil.Popen(
            [sys.executable, "-c", NODES, str(port)],
            env=env | loopback_environment(scratch) | quiet,
            cwd=scratch,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        stack.callback(end_tree, nodes)
        assert nodes.stdout.readline()

        early = run("early", "runtime.gpus=1", "precision=float32")
        waiting = next(line for line in early.stderr if "Waiting" in line)
        assert "1 CPU and 1 GPU" in waiting and "16 CPUs" in waiting
        os.write(nodes.stdin.fileno(), b"add a node\n")
        assert "Training on the CPU, because" in ended(early)
        assert seen("early") in ({"'97'"}, {"'98'"})

        assert re.search("cannot be used.*nstall.*device=cpu", ended(run("cuda", "device=cuda"), 2))
        errors = ended(run("sized", "runtime.gpus=1"))
        assert "Device: CPU, float32; 2 trials at a time, each with 2 CPUs and 1 GPU" in errors
        assert errors.count("Training on the CPU, because") == 1
        ended(run("none", "runtime.gpus=0"))
        assert seen("none") == {"''"}


def test_a_gpu_that_ray_finds_on_a_mac_is_not_counted():
    script = """
from eln_study.study.tune.cluster import start_ray
def as_on_a_mac():
    from ray._private.accelerators import AppleGPUAcceleratorManager as Apple
    import ray._private.accelerators as found
    Apple.get_current_node_num_accelerators = staticmethod(lambda: 1)
    vars(found.get_accelerator_manager_for_resource).clear()  # what it found while importing
    assert found.get_accelerator_manager_for_resource("GPU") is Apple
with start_ray(meanwhile=as_on_a_mac):
    import ray
    print(ray.cluster_resources().get("GPU", 0))
"""
    env = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    assert subprocess.check_output([sys.executable, "-c", script], env=env).strip() == b"0"
