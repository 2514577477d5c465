"""Work that one version of the package does in turns: a line comes in, and a line of JSON goes out.

This runs as a script with that version on its path, so it uses only what every version has.
"""

from __future__ import annotations

import itertools
import json
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from eln_study import Filter, Prediction, Selection
from eln_study.config.document import from_python
from eln_study.config.overrides import layer, parse_assignments, resolve
from eln_study.config.recipe import load_recipe
from eln_study.config.seeds import Streams
from eln_study.config.settings import PHASES, VOID, Settings
from eln_study.data.ingest.checks import open_data
from eln_study.data.subsets import choose_subset
from eln_study.training import evaluation
from eln_study.training.networks import Networks
from eln_study.training.step import Step
from eln_study.training.trainer import Trainer

Turns = Iterator[dict[str, Any]]
STEPS_A_TURN, VOC_CLASSES = 10, 21


def trainer_of(settings: Settings, replicate: int = 0) -> Trainer:
    catalog = open_data(settings)
    subset = choose_subset(catalog, settings.data, Streams(settings.seed, replicate))
    return Trainer(settings, catalog, subset, replicate)


def phases(settings: Settings) -> Turns:
    """Whole trainings, with loading and validation, one replicate after another."""
    for replicate in itertools.count():
        trainer = trainer_of(settings, replicate)
        for phase in PHASES:
            trainer.begin(phase)
            while not trainer.done:
                for _ in range(min(STEPS_A_TURN, settings.steps.of(phase) - trainer.step)):
                    trainer.train_step()
                yield {"phase": phase, "last": trainer.done and phase == "semi"}


def step(settings: Settings) -> Turns:
    """Stage 2 steps on 2+2 random images of 192x192."""
    networks = Networks(settings, VOC_CLASSES, Streams(0, 0), torch.device("cpu"))
    networks.prepare("semi")
    batch = {
        name: torch.randn(2, 3, 192, 192).contiguous(memory_format=torch.channels_last)
        for name in ("images", "clean", "perturbed")
    }
    batch["truth"] = torch.randint(VOC_CLASSES, (2, 192, 192))
    batch["inside"] = torch.ones_like(batch["truth"], dtype=torch.bool)
    for number in itertools.count():
        Step(networks, batch, "semi", number).run()
        yield {}


class Noisy(Filter):
    def select(self, prediction: Prediction) -> Selection:
        score = prediction.confidence + 0.1 * torch.randn_like(prediction.confidence)
        return Selection(score > 0.5, score)


def scoring(settings: Settings) -> Turns:
    """Filter scores without the networks' share, for a teacher that errs on a tenth of pixels."""
    trainer, judge, known = trainer_of(settings), evaluation._judge, {}
    networks: Any = trainer.networks
    networks.filter = Noisy(networks.classes)

    def judged_once(_: Networks, items: Any) -> Any:
        if (name := id(items[0])) not in known:
            truth = torch.from_numpy(np.stack([item.scaled_mask() for item in items])).long()
            right = F.one_hot(truth * (truth != VOID), networks.classes).permute(0, 3, 1, 2)
            networks.teacher = lambda _: 2.6 * right + torch.randn(right.shape)
            known[name] = judge(networks, items)
        return known[name]

    module: Any = evaluation
    module._judge = judged_once
    given = networks, trainer.source, trainer._data().unlabeled
    while True:
        if hasattr(module, "score_filter"):
            yield {"scores": module.score_filter(*given)}
        else:
            yield {"scores": module.outcome(module.scoring_filter(*given, module.Tally(1)))}


def main(name: str, recipe: str, *given: str) -> None:
    torch.set_num_threads(1)
    overrides = load_recipe(from_python(recipe, "")).overrides
    works: dict[str, Callable[[Settings], Turns]] = {w.__name__: w for w in (phases, step, scoring)}
    turns = works[name](resolve(layer(overrides, parse_assignments(given))))
    for _ in sys.stdin:
        start = time.process_time()
        answer = next(turns) | {"seconds": time.process_time() - start}
        answer["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
