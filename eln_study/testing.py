"""Small, valid inputs for unit tests of your own classes. They need no data, and run on a CPU.

Each holds two images of 32 x 32 pixels. The same `seed` gives the same values.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from eln_study.config.overrides import flatten, layer, resolve
from eln_study.config.recipe import load_recipe
from eln_study.config.settings import VOID, Phase, Settings
from eln_study.config.yaml_file import from_python
from eln_study.methods import Method, random_inputs
from eln_study.methods.curves import take_logs
from eln_study.methods.filters import Prediction
from eln_study.methods.views import View
from eln_study.models.side_effects import seeded
from eln_study.training.networks import Networks

_SIDE, _PROGRESS = 32, 0.5


def random_view(classes: int = 3, *, width: int = 16, seed: int = 0) -> View:
    """For a `Loss`. After `backward()`, its logits and features have a `grad`, labelled or not."""
    with seeded(seed):
        method = Method(random_networks(classes, set={"model.channels": width}))
        view = random_inputs.view(method)
    view.logits.retain_grad()
    view.features.retain_grad()
    view._progress = _PROGRESS
    return view


def random_prediction(classes: int = 3, *, seed: int = 0) -> Prediction:
    """For a `Filter`."""
    maps = random_maps(seed=seed)
    with seeded(seed):
        images, logits = (torch.randn(2, channels, _SIDE, _SIDE) for channels in (3, classes))
    return Prediction(images, 3 * logits, _progress=_PROGRESS, _maps=lambda: maps)


def random_truth(classes: int = 3, *, seed: int = 0) -> Tensor:
    """(B, H, W) for a filter's `loss`. The first row is void."""
    with seeded(seed):
        truth = torch.randint(classes, (2, _SIDE, _SIDE))
    truth[:, 0] = VOID
    return truth


def random_maps(channels: Sequence[int] = (8, 16, 32), *, seed: int = 0) -> list[Tensor]:
    """For a `Head`: an encoder's maps, at strides 2, 4, 8 and so on."""
    sides = [max(1, _SIDE >> level) for level in range(1, len(channels) + 1)]
    with seeded(seed):
        return [torch.randn(2, n, side, side) for n, side in zip(channels, sides, strict=True)]


def random_networks(
    classes: int = 3, *, phase: Phase = "semi", set: Mapping[str, Any] | None = None
) -> Networks:
    """For a `Method`, which is built as `MyMethod(networks)`. `set` changes the smoke recipe."""
    with seeded(0):
        networks = random_inputs.networks(_settings(set or {}), classes)
    networks.enter(phase, restoring=True)
    return networks


def random_batch(method: Method, *, seed: int = 0) -> dict[str, Tensor]:
    """For `method.run(batch, step)`, which trains one step and returns what was logged."""
    with seeded(seed):
        return random_inputs.batch(method.networks, method.views)


def logged(module: nn.Module) -> dict[str, float]:
    """What a loss or a filter has logged since the last call."""
    return {name: value.item() for name, value in take_logs(module).items()}


def _settings(changes: Mapping[str, Any]) -> Settings:
    recipe = load_recipe(from_python("smoke", "recipe"))
    own = flatten(from_python({"data.crop": _SIDE, **changes}, "set"), "set")
    return resolve(layer(recipe.overrides, own))
