"""What diagnostics add to a trial: `python -m benchmarks.diagnostics RECIPE [KEY=VALUE...]`.

It is measured within one process, on the threshold filter, whose trials are the shortest. A feature
cache is read from the workspace, or else built there.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from benchmarks.measure import STUDIES
from eln_study.api import make_plan
from eln_study.methods import method_class
from eln_study.study.tune.feature_cache import FeatureCache
from eln_study.study.where import Where
from eln_study.training.diagnostics import LabelCounts, RiskCoverage
from eln_study.training.loop import Loop
from eln_study.workspace.workspace import Workspace


class Stopwatch:
    """Adds up the CPU time in some methods. A call within another counts once."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def watch(self, kind: type, name: str) -> None:
        method: Callable[..., Any] = getattr(kind, name)

        def timed(*given: Any) -> Any:
            before, start = self.seconds, time.process_time()
            answer = method(*given)
            self.seconds = before + time.process_time() - start
            return answer

        setattr(kind, name, timed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe")
    parser.add_argument("settings", nargs="*")
    parser.add_argument("--workspace", type=Path, default=Path())
    options = parser.parse_args()
    torch.set_num_threads(1)
    trial = make_plan(STUDIES / "threshold.yaml", options.recipe, options.settings, 1).trials[0]
    settings, features = trial.pinned_settings, None
    if trial.frozen and trial.frozen.views:
        storage = Where(Workspace(options.workspace)).store().storage
        features = FeatureCache(storage, trial.frozen.views, trial.catalog, settings)
        list(features.build(lambda: None))
    stopwatch = Stopwatch()
    stopwatch.watch(Loop, "_diagnosis")
    for kind in (LabelCounts, RiskCoverage):
        stopwatch.watch(kind, "add")
        stopwatch.watch(kind, "summary")
    loop = Loop(method_class(settings), settings, trial.catalog, trial.subset, features=features)
    start = time.process_time()
    loop.fit()
    whole = time.process_time() - start
    print(f"{stopwatch.seconds:.2f} s of {whole:.1f} s: {stopwatch.seconds / whole:.1%}")


if __name__ == "__main__":
    main()
