import json
import os
import signal
import subprocess
import sys

import faults
import pytest
from support import (
    alive,
    answers,
    end_tree,
    free_port,
    mlflow_contents,
    scores,
    start,
    wait_for,
    workers_of,
    write_study,
)

pytestmark = pytest.mark.slow


def finish(process, expect=0):
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        end_tree(process)
    assert process.returncode == expect, errors
    return json.loads(output), errors


def holds_lock(worker, steps=400):
    return any(file.path.endswith(f"-{steps}") for file in worker.open_files())


def test_kills_change_nothing(tmp_path):
    plan = list(zip(faults.KINDS, ("training", "start-up", "write", "start-up"), strict=True))
    assert faults.run(tmp_path, plan, seed=1)  # it compares, and returns how often


def test_sigterm_to_every_process_saves_and_stops(tmp_path):
    text = "replicates: 1\nset: {steps.pretrain: 100000, runtime.checkpoint_every: 100000}"
    process = start(write_study(tmp_path, text), tmp_path, "--set", "log.evaluate_every=100000")
    try:
        wait_for(lambda: any(holds_lock(worker, 100000) for worker in workers_of(process)))
        family = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGTERM)
        for worker in workers_of(process):
            worker.terminate()
    finally:
        output, errors = finish(process, expect=130)
    (checkpoint,) = tmp_path.glob("runs/store/phases/*/100000/checkpoint-*")
    assert int(checkpoint.stem.partition("-")[2]) >= max(1, output["steps_trained"])
    assert "Traceback" not in errors and not alive(family)


def test_a_dead_worker_is_retried_and_those_waiting_go_on(tmp_path):
    study = write_study(
        tmp_path, "replicates: 1\nset: {steps.pretrain: 400}\nspace: {tau: [0.1, 1]}"
    )
    (tmp_path / ("long" * 30)).mkdir()
    process = start(study, tmp_path, env=os.environ | {"TMPDIR": str(tmp_path / ("long" * 30))})
    wait_for(lambda: any(tmp_path.glob("runs/store/phases/*/400/checkpoint-*")))
    (holder,) = (w for w in workers_of(process) if all(holds_lock(w) for _ in range(20)))
    family = process.children(recursive=True)
    holder.kill()
    output, errors = finish(process)
    assert "retry 1 of 2" in errors and output["steps_trained"] <= 400 + 4 + 2 * 8 + 4
    assert not alive(family)


def test_retries_are_bounded(tmp_path):
    source = "import os\nfrom eln_study import *\nclass Dies(Filter):\n def select(self, p):\n  if 'RAY_JOB_ID' in os.environ: os._exit(9)\n  return Selection(p.labels > 0)"
    (tmp_path / "dying.py").write_text(source)
    study = write_study(
        tmp_path, "replicates: 1\nset: {runtime.retries: 1}\nspace: {filter: [none, 'dying:Dies']}"
    )
    output, _ = finish(start(study, tmp_path), expect=1)
    assert [t["status"] for t in output["trials"]] == ["finished", "failed"]
    assert "(2 tries)" in output["trials"][1]["error"]


def test_two_studies_share_a_fresh_workspace(tmp_path):
    studies = [
        write_study(tmp_path, f"replicates: 1\nset: {{steps.pretrain: 200, tau: {n}}}", f"s{n}")
        for n in (1, 2)
    ]
    outputs = [finish(process)[0] for process in [start(study, tmp_path) for study in studies]]
    assert sum(output["steps_trained"] for output in outputs) == 200 + 4 + 2 * 8


def test_a_killed_search_resumes_with_its_history(tmp_path):
    text = "search: {trials: 10, pruner: asha}\nreplicates: 1\nset: {steps.semi: 24}\nspace: {optim.semi_scale: {min: 0.1, max: 3}}"
    study = write_study(tmp_path, text)
    clean, _ = finish(start(study, tmp_path / "clean", "--parallel", "1"))
    process = start(study, tmp_path / "hit", "--parallel", "1")
    wait_for(lambda: len(list(tmp_path.glob("hit/runs/store/phases/*"))) > 6)
    end_tree(process)
    resumed, _ = finish(start(study, tmp_path / "hit", "--parallel", "1"))
    assert scores(resumed) == scores(clean)
    assert mlflow_contents(tmp_path / "hit", "study") == mlflow_contents(
        tmp_path / "clean", "study"
    )


def test_a_server_that_goes_away_is_caught_up(tmp_path):
    port = free_port()
    command = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--port",
        str(port),
        "--workers",
        "1",
        "--backend-store-uri",
        "sqlite:///served.db",
    ]

    def serve():
        env = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        return subprocess.Popen(
            command, cwd=tmp_path, env=env, start_new_session=True, stderr=subprocess.DEVNULL
        )

    server, uri = serve(), f"http://me:s3cret@127.0.0.1:{port}"
    try:
        wait_for(lambda: answers(port))
        study = write_study(tmp_path, "replicates: 1\nset: {steps.pretrain: 100}")
        process = start(study, tmp_path, "--tracking-uri", uri)
        wait_for(lambda: any(tmp_path.rglob("checkpoint-*")))
        os.killpg(server.pid, signal.SIGKILL)
        wait_for(lambda: any(tmp_path.rglob("student.safetensors")))
        server = serve()
        output, errors = finish(process)
        assert "Training continues" in errors and "caught up" in errors and "s3cret" not in errors
        ((_, status, metrics),) = mlflow_contents(tmp_path, "study", uri)
        assert status == "FINISHED" and [step for step, _ in metrics["loss/sup"]] == list(
            range(4, 113, 4)
        )
        assert metrics["miou"] == [(112, output["trials"][0]["miou"])]
    finally:
        os.killpg(server.pid, signal.SIGKILL)
