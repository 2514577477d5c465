"""FLOPs, time and memory of a step at the paper's networks: `python -m benchmarks.step`.

ResNet-50, a ResNet-34 ELN, K = 2, 21 classes, 2+2 images of 192x192, gates shut, one thread.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.baseline import Baseline
from benchmarks.measure import seconds, settings_of, spread
from eln_study import Targets, View
from eln_study.config.seeds import Streams
from eln_study.config.settings import PHASES, Phase, Settings
from eln_study.data.loading.batches import Tensors
from eln_study.methods import method_class
from eln_study.training.networks import Networks

CLASSES, ROUNDS = 21, 4
OPEN = "eln.alpha_scale=1e-9"


def random_batch(images: int, side: int, layout: torch.memory_format) -> Tensors:
    views = ("images", "clean", "perturbed")
    batch = {
        name: torch.randn(images, 3, side, side).contiguous(memory_format=layout) for name in views
    }
    truth = torch.randint(CLASSES, (images, side, side))
    return batch | {"truth": truth, "inside": torch.ones_like(truth, dtype=torch.bool)}


def method_of(settings: Settings, phase: Phase, seed: int = 0) -> Any:
    networks = Networks(settings, CLASSES, Streams(seed, 0), torch.device("cpu"))
    networks.enter(phase, restoring=True)  # which loads no pretrained weights
    return method_class(settings).for_phase(networks)


def view_of(features: Tensor, teacher_features: Tensor, labels: Tensor, keep: Tensor) -> View:
    """With just what the contrastive loss reads."""
    unread: Any = None
    targets = Targets(labels, keep, teacher_features, unread)
    return View("", unread, unread, features, labels, keep, unread, unread, unread, targets)


def product(
    *given: str, phase: Phase = "semi", images: int = 2, side: int = 192
) -> Callable[[], object]:
    method, steps = method_of(settings_of("voc", *given), phase), itertools.count()
    batch = random_batch(images, side, torch.channels_last)
    return lambda: method.run(batch, next(steps))


def baseline(
    *given: str, phase: Phase = "semi", images: int = 2, side: int = 192, clean_view: bool = True
) -> Callable[[], object]:
    plain = Baseline(settings_of("voc", *given), CLASSES, clean_view=clean_view)
    batch = random_batch(images, side, torch.contiguous_format)
    return lambda: plain.step(batch, phase)


def gflop(step: Callable[[], object], only: str = "") -> float:
    """Of the operators whose name holds `only`."""
    with torch.compiler.set_stance("force_eager"), FlopCounterMode(display=False) as counter:
        step()
    counts = counter.get_flop_counts()["Global"]
    return sum(count for operator, count in counts.items() if only in str(operator)) / 1e9


def main() -> None:
    torch.set_num_threads(1)
    for phase in PHASES[:2]:
        counts = [gflop(make(phase=phase)) for make in (baseline, product)]
        print(f"{phase}: baseline {counts[0]:.0f} GFLOP, product {counts[1]:.0f}", flush=True)
    steps = {
        "baseline": baseline(),
        "baseline without the clean view": baseline(clean_view=False),
        "product": product(),
        "product, gates open": product(OPEN),
    }
    counts = {name: gflop(step) for name, step in steps.items()}  # this is the warm-up too
    rounds = [{name: seconds(step) for name, step in steps.items()} for _ in range(ROUNDS)]
    for name in steps:
        ratio = spread([one["baseline"] / one[name] for one in rounds])
        print(
            f"semi, {name}: {counts[name]:.0f} GFLOP, "
            f"{spread([one[name] for one in rounds])} s, speed {ratio}"
        )


if __name__ == "__main__":
    main()
