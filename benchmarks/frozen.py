"""The cache against a live encoder: `python -m benchmarks.frozen DATA [KEY=VALUE...]`.

The study `filters` runs with 4 replicates in a fresh workspace, and builds the cache. The baseline
is the same phases, each once, with the same precision, but with the encoder run on every batch. A
few of its steps are timed before and after the study, because a machine's speed drifts. They are
scaled up, and shared among the cores without loss. Its validation and scoring are left out, so the
ratio errs in its favour.
"""

from __future__ import annotations

import argparse
import statistics
import tempfile
from pathlib import Path

import torch

from benchmarks.measure import STUDIES, run_study, seconds
from eln_study.api import make_plan
from eln_study.config.settings import PHASES, Phase
from eln_study.study.hardware import keep_freed_memory, usable_cpus
from eln_study.study.trial import Trial
from eln_study.training.trainer import Trainer

STUDY, REPLICATES, TIMED_STEPS = STUDIES / "filters.yaml", 4, 3


def live_step(trial: Trial, phase: Phase) -> float:
    """Seconds of a step from the cache, plus those of encoding each of its batches at once."""
    settings = trial.pinned_settings
    trainer = Trainer(settings, trial.catalog, trial.subset)
    trainer.begin(phase)
    batch = trainer.batches.packed(0)
    encoder, mixed = trainer.networks.student.encoder, settings.cache.precision == "bfloat16"
    sizes = [len(maps) for name, maps in batch.items() if name.endswith("/map0")]

    def step() -> None:
        with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
            for size in sizes:
                encoder.encode(torch.randn(size, 3, *settings.data.resize))
        trainer.method.run(batch, 0)

    step()
    return statistics.median(seconds(step) for _ in range(TIMED_STEPS))


def baseline_seconds(given: list[str]) -> float:
    trials = make_plan(STUDY, "frozen", given, 1).trials
    phases = {key: (t, phase) for t in trials for phase, key in zip(PHASES, t.keys, strict=True)}
    one_replicate = sum(key.steps * live_step(*phases[key]) for key in phases)
    return REPLICATES * one_replicate / usable_cpus()


def eln_trial(workspace: Path, *words: str) -> float:
    """A worker's seconds for all three phases and the scoring, on a seed that is not stored."""
    (study := workspace / "one.yaml").write_text("replicates: 1\nset: {seed: 999}")
    return float(run_study(study, workspace, *words)["seconds_trained"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("settings", nargs="*", help="such as cache.precision=float32")
    parser.add_argument("--workspace", type=Path, help="a new folder, to keep the runs")
    options = parser.parse_args()
    given = [f"data.root={Path(options.data).resolve()}", *options.settings]
    words = ["--recipe", "frozen", *(f"--set={one}" for one in given)]
    torch.set_num_threads(1)
    keep_freed_memory()  # as in a worker
    with tempfile.TemporaryDirectory() as scratch:
        workspace = options.workspace or Path(scratch)
        before = baseline_seconds(given)
        cached = run_study(STUDY, workspace, *words, "--replicates", str(REPLICATES))["wall"]
        after = baseline_seconds(given)
        live = (before + after) / 2
        print(f"the baseline: {before:.0f} s before, and {after:.0f} s after")
        print(
            f"filters: {cached:.0f} s, against {live:.0f} s live: {live / cached:.1f} times",
            flush=True,
        )
        frozen, demo = eln_trial(workspace, *words), eln_trial(workspace)
        print(
            f"an ELN trial: {frozen:.1f} s, against {demo:.1f} s on demo: {frozen / demo:.2f} times"
        )


if __name__ == "__main__":
    main()
