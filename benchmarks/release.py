"""A recipe's steps against those of another commit: `python -m benchmarks.release COMMIT`.

It needs a git checkout. Each side has a process of one thread, and they take turns of ten steps,
so that a machine whose speed drifts treats them alike. Times are CPU times.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks.measure import STUDIES, TODAY, spread

# It uses only what every release documents. A line comes in, and "PHASE SECONDS" goes out.
_SIDE = """
import sys, time, torch
from eln_study.api import make_plan
from eln_study.training.trainer import Trainer

torch.set_num_threads(1)
study, recipe, *given = sys.argv[1:]
trial = make_plan(study, recipe, given, 1).trials[0]
while True:
    trainer = Trainer(trial.arm.settings, trial.catalog, trial.subset, trial.replicate)
    for phase in ("pretrain", "eln", "semi"):
        trainer.begin(phase)
        while not trainer.done:
            input()
            start, last = time.process_time(), trainer.step + 10
            while trainer.step < last and not trainer.done:
                trainer.train_step()
            print(phase, time.process_time() - start, flush=True)
    input()
    print("end", 0, flush=True)
"""


def start(package: Path, words: list[str]) -> subprocess.Popen[str]:
    command = [sys.executable, "-P", "-c", _SIDE, str(STUDIES / "tau.yaml"), *words]
    environment = os.environ | {"PYTHONPATH": str(package)}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True, bufsize=1)


def one_training(sides: list[subprocess.Popen[str]]) -> list[dict[str, float]]:
    """Each side's seconds, by phase."""
    spent: list[dict[str, float]] = [defaultdict(float) for _ in sides]
    while "end" not in spent[0]:
        for side, seconds in zip(sides, spent, strict=True):
            assert side.stdin and side.stdout
            side.stdin.write("\n")
            phase, taken = side.stdout.readline().split()
            seconds[phase] += float(taken)
            seconds["all"] += float(taken)
    return spent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--recipe", default="demo")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", given.commit, "eln_study"], cwd=TODAY)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        sides = [start(place, [given.recipe, *given.settings]) for place in (Path(folder), TODAY)]
        try:
            _, *rounds = (one_training(sides) for _ in range(given.rounds + 1))  # one to warm up
        finally:
            for side in sides:
                side.kill()
    for part in ("pretrain", "eln", "semi", "all"):
        ratios = [today[part] / other[part] for other, today in rounds]
        print(f"{part}: today's steps take {spread(ratios)} of the time")


if __name__ == "__main__":
    main()
