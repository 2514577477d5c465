"""Two Ray nodes, MLflow on PostgreSQL, and an S3 server: all real, and all on loopback."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import boto3
import psutil
import pytest
from support import (
    ROOT,
    answers,
    end_tree,
    free_port,
    mlflow_contents,
    run_json,
    scores,
    start,
    wait_for,
    workers_of,
    write_study,
)

from eln_study.study.tune.cluster import loopback_environment, scratch_folder

pytestmark = pytest.mark.slow
BIN = Path(sys.executable).parent
POSTGRES = next(iter(sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))), None)
STUDY = """
replicates: 2
set: {steps: {pretrain: 100, eln: 20, semi: 40}, runtime.checkpoint_every: 20, log: {every: 20, evaluate_every: 20}}
space: {filter: [eln, "my_filters:Margin"]}
"""
# `ray start` adds a node only once it has looked for a network address, so Ray's test cluster is used.
NODES = """
import sys, time
from ray.cluster_utils import Cluster
cluster, each = Cluster(), {"num_cpus": 1, "object_store_memory": 10**8, "dashboard_agent_listen_port": 0}
cluster.add_node(gcs_server_port=int(sys.argv[1]), include_dashboard=False, **each)
print(cluster.add_node(**each).all_processes["raylet"][0].process.pid, flush=True)
time.sleep(900)
"""


def launch(stack, *command, **options):
    process = psutil.Popen(list(map(str, command)), **options)
    stack.callback(end_tree, process)
    return process


def postgres(stack):
    folder, port = stack.enter_context(tempfile.TemporaryDirectory()), free_port()
    user = {"user": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
    if user:
        shutil.chown(folder, "postgres")
    subprocess.run(
        [POSTGRES, "-D", folder, "-U", "eln", "-A", "trust", "--no-sync"],
        check=True,
        capture_output=True,
        cwd=folder,
        **user,
    )
    launch(
        stack,
        POSTGRES.with_name("postgres"),
        "-D",
        folder,
        "-p",
        port,
        "-h",
        "127.0.0.1",
        "-k",
        folder,
        **user,
    )
    wait_for(lambda: answers(port))
    return f"postgresql+psycopg2://eln@127.0.0.1:{port}/postgres"


def python_without_the_package(folder):
    """An environment with the libraries but not eln_study, as a cluster's nodes would have."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    (next(folder.glob("lib/*/site-packages")) / "libraries.pth").write_text(
        str(Path(psutil.__file__).parents[1])
    )
    assert subprocess.run(
        [folder / "bin/python", "-c", "import eln_study.errors"], cwd=folder, capture_output=True
    ).returncode
    return folder / "bin/python"


@pytest.mark.skipif(POSTGRES is None, reason="PostgreSQL is not installed")
def test_losing_a_node_gives_the_results_of_one_machine(tmp_path):
    shutil.copy(ROOT / "examples/my_filters.py", tmp_path)
    study = write_study(tmp_path, STUDY)
    expected = run_json(study, tmp_path / "local")
    s3, tracking, head = free_port(), free_port(), free_port()
    token = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_AUTH_MODE": "token"}
    with ExitStack() as stack:
        launch(stack, BIN / "moto_server", "-H", "127.0.0.1", "-p", s3)
        server = (
            "server",
            "--port",
            tracking,
            "--workers",
            1,
            "--backend-store-uri",
            postgres(stack),
        )
        launch(
            stack,
            BIN / "mlflow",
            *server,
            cwd=tmp_path,
            env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        )
        scratch, python = (
            stack.enter_context(scratch_folder()),
            python_without_the_package(tmp_path / "node"),
        )
        env = os.environ | loopback_environment(scratch) | token | {"RAY_TMPDIR": str(scratch)}
        nodes = launch(
            stack, python, "-c", NODES, head, env=env, cwd=scratch, stdout=subprocess.PIPE
        )
        second = psutil.Process(int(nodes.stdout.readline()))
        wait_for(lambda: answers(s3) and answers(tracking))
        endpoint = f"http://127.0.0.1:{s3}"
        bucket = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=endpoint,
            aws_access_key_id="key",
            aws_secret_access_key="s3cret",
        )
        bucket.create_bucket(Bucket="eln")

        uri = f"http://me:s3cret@127.0.0.1:{tracking}"
        words = (
            "--address",
            f"127.0.0.1:{head}",
            "--tracking-uri",
            uri,
            "--storage",
            "s3://key:s3cret@eln/store",
        )
        process = start(
            study,
            tmp_path / "driver",
            *words,
            env=os.environ | token | {"AWS_ENDPOINT_URL": endpoint},
        )
        stack.callback(end_tree, process)

        def both_are_training():
            assert process.poll() is None, process.communicate()[1]
            names = [one["Key"] for one in bucket.list_objects_v2(Bucket="eln").get("Contents", [])]
            return len(
                {name.split("/")[2] for name in names if "checkpoint" in name}
            ) > 1 and workers_of(second)

        wait_for(both_are_training)
        end_tree(second)
        output, errors = process.communicate(timeout=400)
        assert process.returncode == 0 and "its worker died" in errors, errors
        assert scores(json.loads(output)) == scores(expected)
        assert mlflow_contents(tmp_path, "study", uri) == mlflow_contents(
            tmp_path / "local", "study"
        )
        written = [
            p
            for root in (tmp_path / "driver", tmp_path / "mlartifacts", scratch)
            for p in root.rglob("*")
            if p.is_file() and not p.is_symlink()
        ]
        assert "s3cret" not in output + errors and not [
            p for p in written if b"s3cret" in p.read_bytes()
        ]
