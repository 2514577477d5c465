"""Tensors that depend on shapes alone, and so are made once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec

import torch
from torch import Tensor

P = ParamSpec("P")


def constant(make: Callable[P, Tensor]) -> Callable[P, Tensor]:
    # What is made in inference mode could not be used in training later.
    known: Callable[..., Tensor] = functools.lru_cache(256)(torch.inference_mode(False)(make))

    @functools.wraps(make)
    def get(*given: P.args, **named: P.kwargs) -> Tensor:
        return (make if torch.compiler.is_compiling() else known)(*given, **named)

    return get
