"""One network's optimiser, with its state under the names of the parameters."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from eln_study.config.settings import Phase, Settings
from eln_study.config.training_settings import Optim
from eln_study.models.encoders import Encoder

_POLY_POWER = 0.9


def learning_rate(settings: Settings, phase: Phase, step: int) -> float:
    optim = settings.optim
    if phase != "semi":
        return optim.lr
    decay = (1 - step / settings.steps.semi) ** _POLY_POWER if optim.schedule == "poly" else 1.0
    return optim.lr * optim.semi_scale * float(decay)


class Optimizer:
    """torch's AdamW or SGD. Encoders learn at `optim.backbone_scale` times the rate."""

    def __init__(self, network: nn.Module, optim: Optim) -> None:
        self._by_name = dict(network.named_parameters())
        encoders = (part for part in network.modules() if isinstance(part, Encoder))
        in_encoder = {parameter for encoder in encoders for parameter in encoder.parameters()}
        by_scale: dict[float, list[Tensor]] = {}
        for parameter in self._by_name.values():
            scale = optim.backbone_scale if parameter in in_encoder else 1.0
            by_scale.setdefault(scale, []).append(parameter)
        groups = [{"params": parameters, "scale": scale} for scale, parameters in by_scale.items()]
        self._on_meta = next(network.parameters()).is_meta  # to count FLOPs: there are no values
        options: dict[str, Any] = {"lr": optim.lr, "weight_decay": optim.weight_decay}
        self._optimizer = (
            torch.optim.SGD(groups, momentum=optim.momentum, **options)
            if optim.name == "sgd"
            else torch.optim.AdamW(groups, fused=True, **options)
        )

    def step(self, rate: float) -> None:
        """Apply and clear the gradients. A parameter without one is left alone."""
        updated = [p for p in self._by_name.values() if p.grad is not None]
        if updated and not self._on_meta:
            for group in self._optimizer.param_groups:
                group["lr"] = rate * group["scale"]
            self._optimizer.step()
        for parameter in updated:
            parameter.grad = None

    def state_dict(self) -> dict[str, Tensor]:
        """As `PARAMETER/exp_avg` and so on, for each parameter that has had a gradient."""
        return {
            f"{name}/{key}": value
            for name, parameter in self._by_name.items()
            for key, value in self._optimizer.state.get(parameter, {}).items()
        }

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        for path, value in state.items():
            name, _, key = path.rpartition("/")
            parameter = self._by_name[name]
            # The fused kernel needs the moments laid out in memory as their parameter is.
            like = value if key == "step" else parameter
            placed = torch.empty_like(like, device=parameter.device).copy_(value)
            self._optimizer.state[parameter][key] = placed
