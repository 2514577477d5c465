"""A whole ELN trial against that of another commit: `python -m benchmarks.release COMMIT`.

It needs a git checkout. Each side has a process of one thread, and they take turns of ten steps,
so that a machine whose speed drifts treats them alike. Times are CPU times, of the three phases
with their validation, and of the final scoring. Both sides use the other commit's recipe, and the
same cached features, which are encoded beforehand.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import torch

from benchmarks.measure import TODAY, spread
from eln_study.api import make_plan
from eln_study.study.keys import images_of_view
from eln_study.study.trial import Trial
from eln_study.study.tune.feature_cache import FeatureCache
from eln_study.workspace.storage import Folder

_AS_IN_A_WORKER = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
# It runs on every release since 0.2.0. A line comes in, and "PART SECONDS" goes out.
_SIDE = """
import contextlib, sys, time, types, torch
from eln_study.api import make_plan
from eln_study.data.loading.cached import Encoded
from eln_study.methods import method_class
from eln_study.training.loop import Loop

@contextlib.contextmanager
def turn(part):
    input()
    start = time.process_time()
    yield
    print(part, time.process_time() - start, flush=True)

torch.set_num_threads(1)
stored, study, recipe, *given = sys.argv[1:]
encoded = torch.load(stored, weights_only=False)
features = types.SimpleNamespace(get=lambda sample, view: Encoded(*encoded[sample.content, view]))
trial = make_plan(study, recipe, given, 1).trials[0]
settings = trial.pinned_settings
while True:
    loop = Loop(method_class(settings), settings, trial.catalog, trial.subset, features=features)
    for phase in ("pretrain", "eln", "semi"):
        with turn(phase):
            loop.begin(phase)
        while not loop.done:
            with turn(phase):
                last = loop.step + 10
                while loop.step < last and not loop.done:
                    loop.train_step()
        with turn(phase):
            loop.closing_rows()
    with turn("scoring"):
        list(loop.scoring(untouched=True))
        loop.pictures()
"""


def cached_features(store: Path, trial: Trial) -> dict[tuple[str, int], object]:
    """By image and view. What the store lacks is encoded into it."""
    if trial.frozen is None:
        return {}
    views = trial.frozen.views
    cache = FeatureCache(Folder(store), views, trial.catalog, trial.pinned_settings)
    list(cache.build(lambda: None))
    return {
        (content, view): tuple(cache.get(sample, view))
        for view in range(len(views))
        for content, sample in images_of_view(trial.catalog, view).items()
    }


def start(package: Path, words: list[str]) -> subprocess.Popen[str]:
    command = [sys.executable, "-P", "-c", _SIDE, *words]
    environment = os.environ | _AS_IN_A_WORKER | {"PYTHONPATH": str(package)}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True, bufsize=1)


def one_training(sides: list[subprocess.Popen[str]]) -> list[dict[str, float]]:
    """Each side's seconds, by part."""
    spent: list[dict[str, float]] = [defaultdict(float) for _ in sides]
    while "scoring" not in spent[0]:
        for side, seconds in zip(sides, spent, strict=True):
            assert side.stdin and side.stdout
            side.stdin.write("\n")
            part, taken = side.stdout.readline().split()
            seconds[part] += float(taken)
            seconds["all"] += float(taken)
    return spent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--recipe", default="demo")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--store", type=Path, help="a workspace's runs/store, for its features")
    given = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", given.commit, "eln_study"], cwd=TODAY)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        recipe = f"{folder}/eln_study/config/recipes/{given.recipe}.yaml"
        store, stored = given.store or Path(folder, "store"), f"{folder}/features.pt"
        (study := Path(folder, "one.yaml")).write_text("replicates: 1")
        trial = make_plan(study, recipe, given.settings, 1).trials[0]
        torch.save(cached_features(store, trial), stored)
        words = [stored, str(study), recipe, *given.settings]
        sides = [start(place, words) for place in (Path(folder), TODAY)]
        try:
            _, *rounds = (one_training(sides) for _ in range(given.rounds + 1))  # one to warm up
        finally:
            for side in sides:
                side.kill()
    for part in ("pretrain", "eln", "semi", "scoring", "all"):
        speeds = [other[part] / today[part] for other, today in rounds]
        taken = spread([today[part] for _, today in rounds], ".1f")
        print(f"{part}: {spread(speeds)} times as fast, in {taken} s")


if __name__ == "__main__":
    main()
