"""Kills a sequential smoke study at seeded random moments, and compares it with a clean run.

    python tests/faults.py [--kills 20] [--seed 0]

A kill is Ctrl-C or SIGTERM to the group, or SIGKILL of the driver or of a worker: in start-up, in
training, or in the middle of a write. Whenever the study gets to its end, its weights, MLflow's
runs and its verdicts are compared, and it begins again in a new workspace, until every kill has landed.
"""

import argparse
import json
import os
import random
import re
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

import safetensors.numpy
from support import alive, end_tree, mlflow_contents, start, wait_for, workers_of, write_study

KINDS = ("Ctrl-C", "SIGTERM", "SIGKILL driver", "SIGKILL worker")
MOMENTS = ("start-up", "training", "write")
STUDY = """
replicates: {min: 2, max: 4}
set:
  steps: {pretrain: 40, eln: 20, semi: 30}
  log: {every: 10, evaluate_every: 20}
  runtime: {checkpoint_every: 3, retries: 99}
space: {eln.aux_decoders: [0, 1]}
"""


def files(workspace):
    folders = os.walk(workspace / "runs/store/phases")
    return {os.path.join(folder, name) for folder, _, names in folders for name in names}


def without_its_time(path):
    arrays = safetensors.numpy.load_file(path)
    values = re.sub(rb'"seconds": [\d.e-]+', b"", arrays.pop("json").tobytes())
    return values, {name: array.tobytes() for name, array in arrays.items()}


def finish(process, workspace):
    """Let it end, and return all that must not depend on kills."""
    output, errors = process.communicate(timeout=900)
    assert process.returncode == 0 and "Traceback" not in errors, errors
    output = json.loads(output)
    weights = workspace.glob("runs/store/phases/*/*/*.safetensors")
    return {
        "trials": [(t["arm"], t["replicate"], t["status"], t["scores"]) for t in output["trials"]],
        "verdicts": output["comparisons"],
        "MLflow": mlflow_contents(workspace, "study"),
        "weights": {
            path.relative_to(workspace): without_its_time(path)
            for path in weights
            if path.stem in ("state", "student", "teacher")
        },
    }


class Victim:
    """The study in one workspace, started again whenever a kill has ended it."""

    def __init__(self, study, workspace, rng, start_seconds):
        self.study, self.workspace, self.rng = study, workspace, rng
        self.start_seconds, self.process = start_seconds, None

    def hit(self, kind, moment):
        """Returns whether the kill landed, which it does unless the study ends first."""
        if not self.running:  # mostly with one worker, whose imports are half of what a kill costs
            parallel = self.rng.choice("112")
            self.process = start(self.study, self.workspace, "--parallel", parallel)
        if kind == "SIGKILL worker":
            return self._kill_worker(moment)
        self._wait_for(moment)
        return self.running and self._end(kind)

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def outcome(self):
        if not self.running:
            self.process = start(self.study, self.workspace)
        return finish(self.process, self.workspace)

    def _wait_for(self, moment):
        if moment == "start-up":  # once Python has got as far as the command
            time.sleep(self.rng.uniform(0.1, 1) * self.start_seconds)
            return
        before = files(self.workspace)
        wait_for(lambda: files(self.workspace) - before or not self.running)
        time.sleep(self.rng.uniform(0, 0.5))
        before = files(self.workspace)
        while moment == "write" and self.running:
            if any(name.endswith(".partial") for name in files(self.workspace) - before):
                return
            time.sleep(0.001)

    def _kill_worker(self, moment):
        if moment != "start-up":
            self._wait_for(moment)
        workers = wait_for(lambda: not self.running or alive(workers_of(self.process)))
        if self.running:
            self.rng.choice(workers).kill()
        return self.running

    def _end(self, kind):
        process, family = self.process, self.process.children(recursive=True)
        if kind == "Ctrl-C":
            os.killpg(process.pid, signal.SIGINT)
        elif kind == "SIGTERM":
            os.killpg(process.pid, signal.SIGTERM)
        else:
            process.kill()
        try:
            output, errors = process.communicate(timeout=120)
            wait_for(lambda: not alive(family), 15)
        finally:
            for orphan in alive(family):
                print("outlived the command:", orphan.cmdline())
                orphan.kill()
        if output.endswith("\n") and json.loads(output)["report"]:
            return False
        assert process.returncode == (-9 if kind == "SIGKILL driver" else 130), errors
        assert "Traceback" not in errors, errors
        return True


def run(folder, plan, seed):
    """Land each (kind, moment) of `plan`. Returns how often the study was compared at its end."""
    rng, study, began = random.Random(seed), write_study(folder, STUDY), time.monotonic()
    process = start(study, folder / "clean")
    try:
        wait_for(lambda: files(folder / "clean") or process.poll() is not None)
        start_seconds = time.monotonic() - began
        expected = finish(process, folder / "clean")
    finally:
        end_tree(process)
    assert len(expected["trials"]) > 4 and expected["verdicts"], "no replicate was added"
    left, rounds = list(plan), 0
    while left:
        victim, before = Victim(study, folder / f"hit{rounds}", rng, start_seconds), len(left)
        try:
            while left and victim.hit(*left[0]):
                print("landed: {}, in {}".format(*left.pop(0)), flush=True)
            outcome = victim.outcome()
        finally:
            end_tree(victim.process)
        for part in expected:
            assert outcome[part] == expected[part], f"{part} differ from the clean run's"
        assert len(left) < before, f"{left[0]} cannot land"
        rounds += 1
    return rounds


def draw(kills, seed):
    """Every kind at every moment, in random order, before any comes again."""
    rng, plan = random.Random(seed), []
    while len(plan) < kills:
        faults = rng.sample([(kind, moment) for kind in KINDS for moment in MOMENTS], 12)
        # A study outlives its worker, so the kill after that one finds no start-up.
        pairs = zip([*(plan[-1:] or [("", "")]), *faults], faults, strict=False)
        if not any(one[0] == "SIGKILL worker" and then[1] == "start-up" for one, then in pairs):
            plan += faults
    return plan[:kills]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    faults = draw(options.kills, options.seed)
    with tempfile.TemporaryDirectory() as scratch:
        compared = run(Path(scratch), faults, options.seed)
    print(json.dumps(Counter(map(", in ".join, sorted(faults))), indent=1))
    print(
        f"{len(faults)} of {options.kills} kills landed, in {compared} passes through the study. "
        "Weights, scores, verdicts and MLflow equal the clean run's."
    )
