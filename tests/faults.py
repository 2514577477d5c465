"""Kills a smoke study at seeded random moments, and compares the outcome with a clean run.

    python tests/faults.py [--kills 20] [--seed 0]

Every start but the last is cut short, by Ctrl-C, SIGTERM, or SIGKILL of the driver or a worker.
"""

import argparse
import json
import os
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

from support import (
    alive,
    end_tree,
    mlflow_contents,
    run_json,
    scores,
    start,
    wait_for,
    workers_of,
    write_study,
)

KINDS = ("Ctrl-C", "SIGTERM", "SIGKILL driver", "SIGKILL worker")
STUDY = """
replicates: 2
set: {{steps: {{pretrain: {steps}, eln: {steps}, semi: {steps}}}, log.evaluate_every: 20, runtime: {{checkpoint_every: 2, retries: 99}}}}
space: {{eln.aux_decoders: [0, 2]}}
"""


def files(workspace):
    return {
        name for _, _, names in os.walk(workspace / "runs/store/phases") for name in names
    }, sum(1 for _ in workspace.glob("runs/store/phases/*/*"))


def wait_for_moment(process, workspace, rng, moment):
    if moment == "start-up":
        time.sleep(rng.uniform(2, 9))
        return
    before = files(workspace)
    wait_for(lambda: files(workspace) != before or process.poll() is not None)
    time.sleep(rng.uniform(0, 1.5))
    while moment == "write" and process.poll() is None:
        if any(name.endswith(".partial") for name in files(workspace)[0] - before[0]):
            return


def disturb(study, workspace, kind, moment, rng):
    """Start the study and hit it. Returns whether it was still running then."""
    process = start(study, workspace)
    try:
        wait_for_moment(process, workspace, rng, moment)
        if kind == "SIGKILL worker":
            victims = wait_for(lambda: workers_of(process) or process.poll() is not None)
            if process.poll() is None:
                rng.choice(victims).kill()
                time.sleep(rng.uniform(1, 3))
        if process.poll() is not None:
            return False
        family = process.children(recursive=True)
        if kind == "Ctrl-C":
            os.killpg(process.pid, signal.SIGINT)
        else:
            process.send_signal(signal.SIGKILL if kind == "SIGKILL driver" else signal.SIGTERM)
        _, errors = process.communicate(timeout=120)
        assert process.returncode == (-9 if kind == "SIGKILL driver" else 130), errors
        assert "Traceback" not in errors, errors
        try:
            wait_for(lambda: not alive(family), 15)
        finally:
            for orphan in alive(family):
                print("outlived the command:", orphan.cmdline())
                orphan.kill()
        return True
    finally:
        end_tree(process)


def run(folder, plan, seed, steps):
    """`plan` lists (kind, moment). Returns the kills that landed."""
    rng, study = random.Random(seed), write_study(folder, STUDY.format(steps=steps))
    clean, hit = folder / "clean", folder / "hit"
    expected = scores(run_json(study, clean))
    landed = [fault for fault in plan if disturb(study, hit, *fault, rng)]
    assert scores(run_json(study, hit)) == expected
    assert mlflow_contents(hit, "study") == mlflow_contents(clean, "study")
    for path in clean.rglob("state.safetensors"):
        assert path.read_bytes() == (hit / path.relative_to(clean)).read_bytes()
    return landed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    moments = random.Random(options.seed).choices(
        ["start-up", "training", "write"], [1, 2, 2], k=options.kills
    )
    with tempfile.TemporaryDirectory() as scratch:
        faults = [(KINDS[n % len(KINDS)], moment) for n, moment in enumerate(moments)]
        done = run(Path(scratch), faults, options.seed, steps=12 * options.kills)
    print(json.dumps(Counter(map(", in ".join, done)), indent=1))
    print(
        f"{len(done)} of {options.kills} kills landed. Weights, scores and MLflow equal the clean run's."
    )
