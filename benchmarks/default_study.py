"""The default study, once a seed in a fresh workspace: `python -m benchmarks.default_study`."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.measure import run_study
from eln_study.study.hardware import usable_cpus

STUDY = Path("search_spaces/aux_decoders.yaml")


def show(name: str, ran: dict[str, Any]) -> None:
    wall = ran["wall"]
    busy = ran["seconds_trained"] / wall / usable_cpus()
    print(
        f"{name}: {len(ran['trials'])} trials, {wall:.0f} s, "
        f"{busy:.0%} of the cores in training and evaluation, "
        f"peak {ran['peak'] / 1e9:.1f} GB",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--workspace", type=Path, help="a new folder, to keep the runs")
    options = parser.parse_args()
    if options.workspace and any(options.workspace.glob("*")):
        parser.error("give a workspace that holds nothing")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.workspace or Path(scratch)
        for seed in options.seeds:
            ran = run_study(STUDY, folder / f"seed{seed}", "--set", f"seed={seed}")
            show(f"seed {seed}", ran)


if __name__ == "__main__":
    main()
