"""Pretrained encoders. Weights that were asked for are loaded whole, or it is an error."""

from __future__ import annotations

from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor
from torchvision.models import get_model_weights

from eln_study.config.settings import Network
from eln_study.errors import InputError, listed
from eln_study.models.encoders import Encoder


def load_pretrained(encoder: Encoder, network: Network, setting: str) -> None:
    """Load `network.weights`, if any. Input channels beyond RGB keep their random start."""
    if network.weights is None:
        return
    stored = _read(network.weights, network.backbone, setting)
    stored = {key.removeprefix("module."): value for key, value in stored.items()}
    stored = {key: value for key, value in stored.items() if not key.startswith("fc.")}
    state = encoder.state_dict()
    state["conv1.weight"] = state["conv1.weight"][:, :3]
    wanted = [key for key in state if not key.endswith("num_batches_tracked")]
    faults = [f"{key} is not part of it" for key in stored if key not in state]
    for key in wanted:
        if not isinstance(stored.get(key), Tensor):
            faults.append(f"{key} is missing")
        elif stored[key].shape != state[key].shape:
            faults.append(f"{key} is {list(stored[key].shape)}, not {list(state[key].shape)}")
    if faults:
        raise InputError(
            f"{network.weights} does not fit {network.backbone}. Point {setting} at torchvision's "
            f"weights for it.{listed(faults, 4)}",
            setting,
        )
    for key in wanted:
        state[key].copy_(stored[key])


def _read(source: str, backbone: str, setting: str) -> dict[str, Tensor]:
    if source == "imagenet":
        # V1 is what torchvision shipped when the paper was written.
        weights = get_model_weights(backbone)["IMAGENET1K_V1"]
        try:
            return dict(weights.get_state_dict(progress=False, check_hash=True, weights_only=True))
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"ImageNet weights for {backbone} could not be fetched ({error}). Download "
                f"{weights.url} and set {setting} to that file, or to null for a random start.",
                setting,
            ) from None
    try:
        if Path(source).suffix == ".safetensors":
            return load_file(source)
        stored = torch.load(source, map_location="cpu", weights_only=True)
        return {str(key): value for key, value in stored.get("state_dict", stored).items()}
    except Exception as error:  # a damaged file can raise nearly anything
        raise InputError(
            f"{source} is not a file of plain tensors ({type(error).__name__}). Point {setting} "
            "at a state dict in a .pth or .safetensors file.",
            setting,
        ) from None
