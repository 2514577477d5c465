"""Tries GPUs with real kernels. A driver counts them even where torch cannot use them.

It is also a script, which prints what it finds. Nodes that lack the package run it, so it imports
nothing of ours.
"""

import json
import sys
from typing import NamedTuple


class Card(NamedTuple):
    name: str = "GPU"
    free: int = 0
    """Bytes of memory."""
    bfloat16: bool = False
    problem: str = ""
    """Why torch cannot use it, and the fix."""


def try_card(index: int = 0) -> Card:
    import torch

    card = Card()
    try:
        native = torch.cuda.get_device_capability(index)[0] >= 8
        card = Card(torch.cuda.get_device_name(index), bfloat16=native)
        ones = torch.ones(1, 2, 4, 4, device=f"cuda:{index}")
        torch.nn.functional.conv2d(ones @ ones, ones).relu().sum().item()  # cuBLAS, cuDNN, torch
        return card._replace(free=torch.cuda.mem_get_info(index)[0])
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        if any(words in cause for words in ("out of memory", "ALLOC_FAILED", "busy")):
            return card  # that passes, and must not move a study to the CPU
        fix = _fix(cause, torch.version.cuda or torch.version.hip)
        return card._replace(problem=f"torch {torch.__version__} says: {cause}. {fix}")


def _fix(cause: str, cuda: str | None) -> str:
    older = f"a torch built for a CUDA older than {cuda}, from PyTorch's install page"
    if not cuda:
        return "Install a torch built for CUDA, from PyTorch's install page"
    if any(words in cause for words in ("no kernel image", "ARCH_MISMATCH", "not compatible")):
        return f"It has no kernels for this GPU: install {older}"
    if any(words in cause for words in ("too old", "insufficient")):
        return f"Update the NVIDIA driver, or install {older}"
    return f"Check that nvidia-smi works, and shows CUDA {cuda} or newer; if not, install {older}"


def try_cards(at_least: int) -> list[Card]:
    """Every GPU that this process sees. `at_least` are tried even if torch counts fewer."""
    import torch

    cannot_count = not (torch.version.cuda or torch.version.hip)
    return list(map(try_card, range(max(torch.cuda.device_count(), at_least, cannot_count))))


if __name__ == "__main__":
    print(json.dumps(try_cards(int(sys.argv[1]))))
