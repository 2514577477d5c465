"""Today's code against the first release: `python -m benchmarks.release [phases] [step] [scoring]`.

It needs a git checkout. Each version has a process of one thread, and they take short turns, so
that a machine whose speed drifts treats them alike. Times are CPU times.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from benchmarks.measure import RELEASE, TODAY, first_release, spread
from eln_study.config.settings import PHASES

Round = dict[str, dict[str, Any]]
"""One turn's answer from each side."""


@contextmanager
def in_turns(work: str, sides: Mapping[str, Sequence[str]]) -> Iterator[Iterator[Round]]:
    """`sides` holds each side's recipe and settings. The one named `RELEASE` runs that code."""
    with ExitStack() as stack:
        old = stack.enter_context(first_release())
        processes = {
            name: stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-P", TODAY / "benchmarks" / "turns.py", work, *words],
                    env=os.environ | {"PYTHONPATH": str(old if name == RELEASE else TODAY)},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    bufsize=0,
                )
            )
            for name, words in sides.items()
        }
        yield iter(lambda: {name: _turn(process) for name, process in processes.items()}, None)


def _turn(process: subprocess.Popen[bytes]) -> dict[str, Any]:
    assert process.stdin and process.stdout
    process.stdin.write(b"\n")
    return dict(json.loads(process.stdout.readline()))


def speed(rounds: Sequence[Round], side: str) -> str:
    return spread([one[RELEASE]["seconds"] / one[side]["seconds"] for one in rounds])


def phases(rounds: int, compiled: bool) -> None:
    sides = {RELEASE: ["demo"], "today": ["demo_v1"]}
    sides |= {"compiled": ["demo_v1", "runtime.compile=true"]} if compiled else {}
    trainings: list[dict[str, dict[str, float]]] = []
    with in_turns("phases", sides) as turns:
        while len(trainings) <= rounds:  # the first one imports and compiles
            trainings.append({side: defaultdict(float) for side in sides})
            for turn in turns:
                for side, answer in turn.items():
                    trainings[-1][side][answer["phase"]] += answer["seconds"]
                    trainings[-1][side]["all"] += answer["seconds"]
                if turn[RELEASE]["last"]:
                    break
    first, *later = trainings
    for side in sides:
        print(f"{side}: {spread([one[side]['all'] for one in later], '.1f')} s a training")
        print(f"  the process's first: {first[side]['all']:.1f} s")
        for part in (*PHASES, "all") if side != RELEASE else ():
            ratios = [one[RELEASE][part] / one[side][part] for one in later]
            print(f"  {part}: speed {spread(ratios)}", flush=True)


def step(rounds: int) -> None:
    words = ["voc", "eln.alpha_scale=1e-9"]
    with in_turns("step", {RELEASE: words, "today": words}) as turns:
        _, *later = (next(turns) for _ in range(rounds + 1))
    peaks = ", ".join(f"{side} {one['megabytes']:.0f} MB" for side, one in later[-1].items())
    print(f"ResNet-50 step, gates open: speed {speed(later, 'today')}; the process's peak: {peaks}")


def scoring(rounds: int) -> None:
    data = ["data.generated={train: 16, val: 2, size: 512}", "data.size=512", "data.labeled=1/4"]
    with in_turns("scoring", {RELEASE: ["demo", *data], "today": ["demo_v1", *data]}) as turns:
        _, *later = (next(turns) for _ in range(3 * rounds + 1))
    old, new = (answer["scores"] for answer in later[-1].values())
    same = sum(math.isclose(old[name], new[name], rel_tol=1e-12) for name in old)
    print(f"Filter scores at 512x512: speed {speed(later, 'today')}; {same} of {len(old)} the same")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["phases", "step", "scoring"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-compile", action="store_true")
    given = parser.parse_args()
    for part in given.parts:
        if part == "phases":
            phases(given.rounds, not given.no_compile)
        else:
            {"step": step, "scoring": scoring}[part](given.rounds)


if __name__ == "__main__":
    main()
