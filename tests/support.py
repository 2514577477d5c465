"""What several test files need."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from PIL import Image

from eln_study.api import make_plan
from eln_study.config.data_settings import Generated
from eln_study.config.overrides import flatten, layer, resolve
from eln_study.config.recipe import load_recipe
from eln_study.config.seeds import Streams
from eln_study.config.yaml_file import from_python
from eln_study.data.generated import draw
from eln_study.data.ingest.open_data import open_data
from eln_study.data.subsets import choose_subset
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.workspace import Workspace

ROOT = Path(__file__).parents[1]
STUDIES = ROOT / "search_spaces"
PUBLIC = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-m", "eln_study"]
needs_public_data = pytest.mark.skipif(not PUBLIC.is_dir(), reason=f"{PUBLIC} is absent")


def settings_of(changes=None, recipe="smoke"):
    own = flatten(from_python(changes or {}, "test"), "test")
    return resolve(layer(load_recipe(from_python(recipe, "test")).overrides, own))


def catalog_of(root=None, recipe="small", **data):
    return open_data(settings_of({"data": ({"root": root} if root else {}) | data}, recipe))


def trainer_of(changes=None, recipe="smoke", replicate=0, **options):
    from eln_study.training.trainer import Trainer

    settings = settings_of(changes, recipe)
    catalog = open_data(settings)
    subset = choose_subset(catalog, settings.data, Streams(settings.seed, replicate))
    return Trainer(settings, catalog, subset, replicate, **options)


def train(trainer, *phases):
    for phase in phases:
        trainer.begin(phase)
        while not trainer.done:
            trainer.train_step()
    return trainer


def same_weights(one, other):
    one, other = one.state_dict(), other.state_dict()
    return one.keys() == other.keys() and all(one[key].equal(other[key]) for key in one)


def write_study(folder, text, name="study"):
    (path := Path(folder, f"{name}.yaml")).write_text(text, encoding="utf-8")
    return path


def plan_of(folder, text, *given, recipe="smoke", replicates=None):
    return make_plan(write_study(folder, text), recipe, list(given), replicates)


def save(path, picture, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture).save(path, **options)


def plain_data(root, train=8, val=3):
    """A data set of mixed sizes in the plain layout, with five classes."""
    for split, count in (("train", train), ("val", val)):
        for number in range(count):
            image, mask = draw(Generated(size=48), f"{split}{number}")
            window = np.s_[: 48 - 9 * (number % 3), : 48 - 5 * (number % 2)]
            save(root / "images" / split / f"{split}{number}.png", image[window])
            save(root / "masks" / split / f"{split}{number}.png", mask[window])
    return root


def cli(*words, cwd=None, expect=0, env=None):
    done = subprocess.run(
        [*COMMAND, *map(str, words)], cwd=cwd, env=env, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def run_json(study, workspace, *words, **options):
    words = ("run", study, "--recipe", "smoke", "--workspace", workspace, "--json", *words)
    return json.loads(cli(*words, **options).stdout)


def start(study, workspace, *words, **options):
    words = ("run", study, "--recipe", "smoke", "--workspace", workspace, "--json", *words)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return psutil.Popen([*COMMAND, *map(str, words)], start_new_session=True, **pipes, **options)


def scores(output):
    return {(t["arm"], t["replicate"]): (t["status"], t["miou"]) for t in output["trials"]}


def connect(workspace, uri=None):
    return Connection(Workspace(workspace), uri)


def mlflow_contents(workspace, study, uri=None):
    """Each trial run's name, status and metric histories, without times or ids."""
    connection = connect(workspace, uri)
    client = connection.client
    return sorted(
        (
            run.info.run_name,
            run.info.status,
            {
                name: sorted(
                    (m.step, m.value) for m in client.get_metric_history(run.info.run_id, name)
                )
                for name in run.data.metrics
                if name != "cost/seconds"
            },
        )
        for run in connection.runs(client.get_experiment_by_name(study).experiment_id)
        if run.data.tags["eln.kind"] == "trial"
    )


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def workers_of(process):
    found = []
    for child in process.children(recursive=True):
        try:
            found += [child] if "ElnTrainable" in " ".join(child.cmdline()) else []
        except psutil.Error:
            continue
    return found


def alive(processes):
    left = []
    for process in processes:
        try:
            left += [process] if process.is_running() and process.status() != "zombie" else []
        except psutil.NoSuchProcess:
            continue
    return left


def end_tree(process):
    for member in alive([*process.children(recursive=True), process] if alive([process]) else []):
        try:
            member.kill()
        except psutil.NoSuchProcess:
            continue
    wait_for(lambda: not alive([process]))


def can_trace():
    return (
        bool(shutil.which("strace")) and not subprocess.run(["unshare", "-rn", "true"]).returncode
    )


def traced(command, folder, **variables):
    """Its network calls, in a namespace that has only loopback, and without our own settings."""
    trace = f"strace -f --seccomp-bpf -e trace=connect,bind,sendto,sendmmsg -o trace {command}"
    ours = re.compile("(?i)RAY_|MLFLOW_|PYTEST|AWS_|CI$|.*_proxy$")
    plain = {name: value for name, value in os.environ.items() if not ours.match(name)} | variables
    words = ["unshare", "-rn", "bash", "-c", f"ip link set lo up && {trace}"]
    done = subprocess.run(words, cwd=folder, env=plain, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return (folder / "trace").read_text(errors="replace")


def beyond_loopback(calls):
    """The addresses, and any look-up of a name."""
    found = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', calls))
    return (found | set(re.findall(r"htons\(53\)", calls))) - {
        "127.0.0.1",
        "::1",
        "::ffff:127.0.0.1",
    }
