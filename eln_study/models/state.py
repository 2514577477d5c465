"""A network's `state_dict`, with the non-persistent buffers of a user's classes.

Those may be random, or change in training. The built-in and library layers compute theirs again.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

_NOT_PERSISTENT = ":not_persistent"
_KNOWN = ("eln_study", "torch", "torchvision", "timm")


def whole_state(network: nn.Module) -> dict[str, Tensor]:
    state = network.state_dict()
    if all(type(layer).__module__.partition(".")[0] in _KNOWN for layer in network.modules()):
        return state
    for name, buffer in network.named_buffers(remove_duplicate=False):
        if name not in state:
            storable = buffer.float() if buffer.dtype == torch.bfloat16 else buffer  # for NumPy
            state[name + _NOT_PERSISTENT] = storable.detach()
    return state


def load_whole_state(network: nn.Module, state: Mapping[str, Tensor], device: torch.device) -> None:
    buffers = {key: value for key, value in state.items() if key.endswith(_NOT_PERSISTENT)}
    network.load_state_dict({key: value for key, value in state.items() if key not in buffers})
    for key, value in buffers.items():
        path, _, name = key.removesuffix(_NOT_PERSISTENT).rpartition(".")
        layer = network.get_submodule(path)
        built = getattr(layer, name, None)
        if built is not None and built.shape == value.shape:
            built.detach().copy_(value)
        else:  # its layer makes it in a forward pass
            layer.register_buffer(name, value.to(device, copy=True), persistent=False)
