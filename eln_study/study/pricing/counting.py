"""The FLOPs and the bytes of one step, counted without training."""

from __future__ import annotations

import weakref
from collections import Counter
from typing import Any, NamedTuple

from eln_study.config.seeds import Streams
from eln_study.config.settings import Phase, Settings
from eln_study.study.planning.trial import Trial
from eln_study.study.pricing.encoding import stand_in_features


class Counted(NamedTuple):
    flops: float
    state_bytes: int
    kept_bytes: int
    """Of the networks that stay for scoring."""
    memory: int
    """The state, the gradients, and the most that is ever saved for a backward pass."""


def count_step(trial: Trial, settings: Settings, phase: Phase) -> Counted:
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    from eln_study.data.loading.batches import Batches
    from eln_study.data.loading.cached import CachedBatches, CachedSource
    from eln_study.data.loading.source import Source
    from eln_study.methods import method_class
    from eln_study.training.networks import Networks

    streams, kind = Streams(settings.seed, trial.replicate), method_class(settings)
    # A user's class may need real values, and a frozen encoder is shared with the timed steps.
    device = torch.device("cpu" if trial.plugins or settings.model.frozen else "meta")
    networks = Networks(settings, trial.catalog.classes, streams, device)
    networks.enter(phase, restoring=True)
    method = kind.for_phase(networks)
    source, batches = Source(trial.catalog, settings.data), Batches
    if features := stand_in_features(trial, settings):
        source, batches = CachedSource(trial.catalog, settings, features), CachedBatches
    batch = batches(source, trial.subset, settings, streams, phase, kind.views)[0]
    saved = _Saved()
    watch = torch.autograd.graph.saved_tensors_hooks(saved.hold, lambda held: held.tensor)
    with FlopCounterMode(display=False) as counter, watch:
        method.run(batch, 0)
    sizes = {
        name: sum(p.nbytes for p in net.parameters()) for name, net in networks.modules.items()
    }
    learning = sum(sizes[name] for name in networks.optimizers)
    state = sum(sizes.values()) + (2 if settings.optim.name == "adamw" else 1) * learning
    kept = sum(sizes[name] for name in networks.scored)
    return Counted(counter.get_total_flops(), state, kept, state + learning + saved.peak)


class _Held:
    def __init__(self, tensor: Any) -> None:
        self.tensor, self.storage = tensor.detach(), tensor.untyped_storage()


class _Saved:
    """Follows the bytes that autograd holds. A storage counts once, however many hold it."""

    def __init__(self) -> None:
        self.peak = self._bytes = 0
        self._holders = Counter[int]()

    def hold(self, tensor: Any) -> _Held:
        held = _Held(tensor)
        if not (tensor.is_leaf and tensor.requires_grad):  # weights are counted already
            weakref.finalize(held, self._change, held.storage, -1)
            self._change(held.storage, +1)
        return held

    def _change(self, storage: Any, by: int) -> None:
        before = self._holders[id(storage)]
        self._holders[id(storage)] += by
        if not (before and before + by):
            self._bytes += by * storage.nbytes()
            self.peak = max(self.peak, self._bytes)
