"""AdamW on torch's fused kernel.

At CPU size `torch.optim` spends several times as long around that kernel as in it, and its first
use imports the compiler, which doubles the time that a worker takes to start.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

_DEFAULTS = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False, "maximize": False}


class _Call(NamedTuple):
    """The kernel's arguments, which stay while the same parameters have gradients."""

    present: list[bool]
    parameters: list[Tensor]
    means: list[Tensor]
    squares: list[Tensor]
    steps: list[Tensor]
    counts: Tensor
    """`steps` are views of it."""


class AdamW:
    def __init__(self, scales: Mapping[Tensor, float], weight_decay: float) -> None:
        """`scales` holds each parameter, with what multiplies its rate."""
        self.weight_decay = weight_decay
        self.state: dict[Tensor, dict[str, Tensor]] = {}
        """`step`, `exp_avg` and `exp_avg_sq` of each parameter that has had a gradient."""
        self._groups: dict[tuple[float, torch.dtype], list[Tensor]] = defaultdict(list)
        self._calls: dict[tuple[float, torch.dtype], _Call] = {}
        for parameter, scale in scales.items():
            self._groups[scale, parameter.dtype].append(parameter)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Apply and clear the gradients. A parameter without one is left alone."""
        for key, group in self._groups.items():
            gradients = [parameter.grad for parameter in group]
            present = [gradient is not None for gradient in gradients]
            if not any(present):
                continue
            if key not in self._calls or self._calls[key].present != present:
                self._calls[key] = self._gather(group, present)
            call = self._calls[key]
            if not call.counts.is_meta:
                call.counts.add_(1)
                torch._fused_adamw_(  # type: ignore[call-overload]
                    call.parameters,
                    list(compress(gradients, present)),
                    call.means,
                    call.squares,
                    [],
                    call.steps,
                    lr=rate * key[0],
                    weight_decay=self.weight_decay,
                    **_DEFAULTS,
                )
            for parameter in call.parameters:
                parameter.grad = None

    def _gather(self, group: list[Tensor], present: list[bool]) -> _Call:
        parameters = list(compress(group, present))
        states = [self.state.get(p) or self.restore(p, {}) for p in parameters]
        counts = torch.stack([state["step"] for state in states])
        for state, count in zip(states, counts, strict=True):
            state["step"] = count
        means, squares, steps = (
            [state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "step")
        )
        return _Call(present, parameters, means, squares, steps, counts)

    def restore(self, parameter: Tensor, stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Set a parameter's state. What is not `stored` starts at zero."""
        # The kernel needs the moments laid out in memory as their parameter is.
        state = {name: torch.zeros_like(parameter) for name in ("exp_avg", "exp_avg_sq")}
        state["step"] = torch.zeros((), dtype=torch.float32, device=parameter.device)
        for name, value in stored.items():
            state[name].copy_(value)
        self.state[parameter] = state
        self._calls.clear()
        return state
