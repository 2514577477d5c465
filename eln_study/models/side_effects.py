"""Running code without a trace in a module's buffers or in the global random generators."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import nn


class BuffersKept:
    """Inside, the module works on copies of its buffers, which are then thrown away.

    It can be entered again, as activation checkpointing does in a second backward pass.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module = module

    def __enter__(self) -> None:
        self._originals = [
            (layer, name, buffer)
            for layer in self._module.modules()
            for name, buffer in layer.named_buffers(recurse=False)
        ]
        for layer, name, buffer in self._originals:
            setattr(layer, name, buffer.clone())

    def __exit__(self, *error: object) -> None:
        for layer, name, buffer in self._originals:
            setattr(layer, name, buffer)


def seed_generators(seed: int, device: torch.device | None = None) -> None:
    """torch's, which initialisation and dropout draw from; NumPy's and Python's, for users."""
    torch.default_generator.manual_seed(seed)
    if device and device.type == "cuda":
        torch.cuda.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def generators_kept(device: torch.device | None = None) -> Iterator[None]:
    """Afterwards, the generators of `seed_generators` draw what they would have drawn before."""
    of_numpy, of_python = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng([device] if device and device.type == "cuda" else []):
            yield
    finally:
        np.random.set_state(of_numpy)
        random.setstate(of_python)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    with generators_kept(device):
        seed_generators(seed, device)
        yield
