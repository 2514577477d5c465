"""AdamW on torch's fused kernel.

At CPU size `torch.optim` spends several times as long around that kernel as in it, and its first
use imports the compiler, which doubles the time that a worker takes to start.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

_DEFAULTS = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False, "maximize": False}


class AdamW:
    def __init__(self, scales: Mapping[Tensor, float], weight_decay: float) -> None:
        """`scales` holds each parameter, with what multiplies its rate."""
        self.weight_decay = weight_decay
        self.state: dict[Tensor, dict[str, Tensor]] = {}
        """`step`, `exp_avg` and `exp_avg_sq` of each parameter that has had a gradient."""
        self._groups: dict[tuple[float, torch.dtype], list[Tensor]] = defaultdict(list)
        for parameter, scale in scales.items():
            self._groups[scale, parameter.dtype].append(parameter)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Apply and clear the gradients. A parameter without one is left alone."""
        for (scale, _), group in self._groups.items():
            parameters = [parameter for parameter in group if parameter.grad is not None]
            if not parameters:
                continue
            states = [self.state.get(p) or self.restore(p, {}) for p in parameters]
            steps = [state["step"] for state in states]
            if not parameters[0].is_meta:
                torch._foreach_add_(steps, [steps[0].new_ones(())] * len(steps))
                torch._fused_adamw_(  # type: ignore[call-overload]
                    parameters,
                    [parameter.grad for parameter in parameters],
                    [state["exp_avg"] for state in states],
                    [state["exp_avg_sq"] for state in states],
                    [],
                    steps,
                    lr=rate * scale,
                    weight_decay=self.weight_decay,
                    **_DEFAULTS,
                )
            for parameter in parameters:
                parameter.grad = None

    def restore(self, parameter: Tensor, stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Set a parameter's state. What is not `stored` starts at zero."""
        # The kernel needs the moments laid out in memory as their parameter is.
        state = {name: torch.zeros_like(parameter) for name in ("exp_avg", "exp_avg_sq")}
        state["step"] = torch.zeros((), dtype=torch.float32, device=parameter.device)
        for name, value in stored.items():
            state[name].copy_(value)
        self.state[parameter] = state
        return state
