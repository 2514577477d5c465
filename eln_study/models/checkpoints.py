"""Reads a state dict from a weights file, in the forms that people have them."""

import re
import tarfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from eln_study.errors import InputError
from eln_study.models.torch_tar import read_tar

State = dict[str, Tensor]
_WRAPPERS = ("state_dict", "model", "model_state_dict", "teacher")
_FROM_TRANSFORMERS = {
    r"embeddings\.(\w+_tokens?)": r"\1",
    r"embeddings\.position_embeddings": "pos_embed",
    r"embeddings\.patch_embeddings\.projection": "patch_embed.proj",
    r"encoder\.layer\.": "blocks.",
    r"attention\.attention\.query": "attn.qkv",
    r"attention\.output\.dense": "attn.proj",
    r"layer_scale(\d)\.lambda1": r"ls\1.gamma",
    r"\blayernorm\.": "norm.",
}


def read_state(path: str, setting: str) -> State:
    """No pickled code is run. DINOv2 comes back in the names that its authors publish."""
    try:
        if Path(path).suffix == ".safetensors":
            stored = load_file(path)
        else:
            stored = _read_pickled(path)
            stored = next((stored[k] for k in _WRAPPERS if isinstance(stored.get(k), dict)), stored)
        state = {str(key).removeprefix("module."): value for key, value in stored.items()}
    except Exception as error:  # a damaged file can raise nearly anything
        raise InputError(
            f"{path} is not a file of plain tensors ({type(error).__name__}). Point {setting} "
            "at a state dict in a .pth or .safetensors file.",
            setting,
        ) from None
    if any(key.endswith("ls1.gamma") for key in state):  # DINOv2 trains its blocks in chunks
        return {re.sub(r"blocks\.\d+(?=\.\d)", "blocks", key): v for key, v in state.items()}
    is_dinov2 = any(key.endswith("layer_scale1.lambda1") for key in state)
    return _from_transformers(state) if is_dinov2 else state


def _read_pickled(path: str) -> Any:
    if tarfile.is_tarfile(path):
        return read_tar(path)
    return torch.load(path, map_location="cpu", weights_only=True)


def without_prefix(state: State, wanted: Sequence[str], prefix: str | None, setting: str) -> State:
    """The encoder's part of a larger checkpoint. Without a `prefix`, it has to be the only one."""
    if not wanted or (prefix is None and wanted[0] in state):
        return state
    starts = (key.removesuffix(wanted[0]) for key in state if key.endswith(f".{wanted[0]}"))
    found = [s for s in starts if 2 * sum(s + key in state for key in wanted) > len(wanted)]
    names = " and ".join(f"'{start}'" for start in found)
    if prefix is not None:
        chosen = prefix.removeprefix("module.").rstrip(".") + "."
        if chosen not in found:
            there = f" It has one under {names}." if found else ""
            message = f"{setting} holds no such encoder under '{prefix}'.{there}"
            raise InputError(message, f"{setting}_prefix", setting)
        found = [chosen]
    if len(found) > 1:
        message = f"{setting} holds the encoder under {names}. Choose one with {setting}_prefix."
        raise InputError(message, setting)
    if not found:
        return state
    return {key.removeprefix(found[0]): v for key, v in state.items() if key.startswith(found[0])}


def _from_transformers(state: State) -> State:
    """The authors join the query, key and value of each block."""
    renamed = {}
    for key, value in state.items():
        if re.search(r"\.attention\.(key|value)\.", key):
            continue
        if ".query." in key:
            parts = (key.replace(".query.", f".{part}.") for part in ("query", "key", "value"))
            value = torch.cat([state[part] for part in parts if part in state])
        for theirs, ours in _FROM_TRANSFORMERS.items():
            key = re.sub(theirs, ours, key)
        renamed[key] = value
    return renamed
