"""How soon `eln-study try` reaches a loss on `frozen`: `python -m benchmarks.try_start DATA`.

A run stores stage 1 and the feature cache first. Then `try` and a bare import of torch take turns.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import run_study, spread

LOSS = """
import os, time
from eln_study import Loss

class Clock(Loss):
    def forward(self, view):
        print(time.time(), time.process_time(), flush=True)
        os._exit(0)
"""
TORCH = "import os, time, torch; print(time.time(), time.process_time(), flush=True); os._exit(0)"


def seconds_until_printed(*words: str) -> tuple[float, float]:
    """By the clock, and of CPU time."""
    start = time.time()
    done = subprocess.run([sys.executable, *words], check=True, capture_output=True, text=True)
    reached, cpu = map(float, done.stdout.split()[-2:])
    if words[0] == "-m" and "pretrain and eln: from the store" not in done.stdout:
        raise RuntimeError(f"stage 1 was not taken from the store:\n{done.stdout}")
    return reached - start, cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--workspace", type=Path, help="keeps the cache for another time")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        study, workspace = Path(name, "study.yaml"), options.workspace or Path(name)
        study.write_text("recipe: frozen\nreplicates: 1\nset: {steps.semi: 1}")
        Path(name, "clock.py").write_text(LOSS)
        data = ("--set", f"data.root={options.data.resolve()}")
        run_study(study, workspace, *data)
        study.write_text("recipe: frozen\nset: {loss.terms.clock.class: 'clock:Clock'}")
        command = ("-m", "eln_study", "try", str(study), "--workspace", str(workspace), *data)
        rounds = [
            (seconds_until_printed(*command), seconds_until_printed("-c", TORCH))
            for _ in range(options.rounds)
        ]
    for number, kind in enumerate(("clock", "CPU")):
        print(f"import torch, {kind} s: {spread([torch[number] for _, torch in rounds])}")
        print(f"try takes more, {kind} s: {spread([a[number] - b[number] for a, b in rounds])}")


if __name__ == "__main__":
    main()
