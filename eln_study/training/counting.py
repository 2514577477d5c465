"""Counts the FLOPs and the memory of a step while it runs."""

import itertools
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor, UntypedStorage
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from eln_study.training.networks import Networks


@dataclass
class Counted:
    flops: float = 0
    state_bytes: int = 0
    """Of all weights, and the optimisers' state."""
    kept_bytes: int = 0
    """Of the networks that stay for scoring."""
    memory: int = 0
    """The state, and the most that the step's own tensors ever take."""


@contextmanager
def counting(networks: Networks) -> Iterator[Counted]:
    """The answer is filled in at the end. The step runs uncompiled."""
    counted, watch = Counted(), _Watch()
    with networks.compiler.paused(), watch:
        yield counted
    sizes = {
        name: sum(p.nbytes for p in net.parameters()) for name, net in networks.modules.items()
    }
    moments = 2 if networks.settings.optim.name == "adamw" else 1
    counted.flops = watch.flops
    counted.state_bytes = sum(sizes.values()) + moments * sum(sizes[n] for n in networks.optimizers)
    counted.kept_bytes = sum(sizes[name] for name in networks.scored)
    counted.memory = counted.state_bytes + watch.peak()


class _Watch(TorchDispatchMode):
    """Only looks on. `FlopCounterMode` adds hooks that break a loss with `autograd.grad`."""

    def __init__(self) -> None:
        super().__init__()
        self.flops = 0
        self._events: list[tuple[object, int]] = []  # a storage, and the bytes it takes or frees

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        answer = func(*args, **kwargs)
        formula = flop_registry.get(getattr(func, "overloadpacket", None))
        if formula:
            self.flops += formula(*args, **kwargs, out_val=answer)
        given = {id(storage) for storage in _storages([*args, *kwargs.values()])}
        for storage in _storages([answer]):
            if id(storage) not in given:
                name, size = object(), storage.nbytes()
                self._events.append((name, size))
                weakref.finalize(storage, self._events.append, (name, -size))
        return answer

    def peak(self) -> int:
        """What outlives the step, as an optimiser's new state does, is not the step's own."""
        freed = {name for name, size in list(self._events) if size < 0}
        changes = (size for name, size in list(self._events) if name in freed)
        return max(itertools.accumulate(changes), default=0)


def _storages(values: Any) -> Iterator[UntypedStorage]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from _storages(value)
        elif isinstance(value, Tensor) and not value.is_sparse:
            yield value.untyped_storage()
