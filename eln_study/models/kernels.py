"""The convolutions in `cpp/` as operators that `torch.compile` can call and differentiate.

oneDNN plans each call anew, which at CPU size takes longer than the arithmetic.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

_FOLDER, _PARTS = Path(__file__).with_name("cpp"), ("common", "taps", "tiles", "operators")
_MOST_CHANNELS = 128  # beyond it, planning is a small part of oneDNN's time
_TARGETS = {"AVX2": "haswell", "AVX512": "skylake-avx512"}
_offered = False


@contextmanager
def offered() -> Iterator[None]:
    """Let what is compiled in here call the kernels. A user's own compiling never sees them."""
    global _offered
    _offered = True
    try:
        yield
    finally:
        _offered = False


def suit(x: Tensor, weight: Tensor) -> bool:
    if not (_offered and torch.compiler.is_compiling()):
        return False
    full = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return full and max(weight.shape[:2]) <= _MOST_CHANNELS


def conv(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, stride: int = 1, rate: int = 1
) -> Tensor:
    """`F.conv2d` with the padding that keeps the size at stride 1."""
    y: Tensor = _Conv.apply(_last(x), _last(weight), stride, rate)
    return (y if bias is None else y + bias).permute(0, 3, 1, 2)


def _last(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1).contiguous()


@functools.cache
def load(*flags: str) -> None:
    """Build the kernels into the compiler's cache, unless they are there, and register them."""
    from torch._inductor.codecache import CppCodeCache

    class Cache(CppCodeCache):
        cpp_compile_command_flags = {"include_pytorch": True, "shared": True}  # noqa: RUF012

    # The flags name the build in a cache that several kinds of machine may share.
    kind = torch.backends.cpu.get_cpu_capability()
    target = f"-march={_TARGETS[kind]}" if kind in _TARGETS else f"-DFOR_{kind.replace(' ', '_')}"
    source = "".join((_FOLDER / f"{part}.cpp").read_text() for part in _PARTS)
    Cache.load(source, extra_flags=("-ffp-contract=fast", target, *flags))
    for name, arguments, fake in (
        ("conv", "Tensor x, Tensor weight", _output),
        ("to_inputs", "Tensor pull, Tensor weight, int height, int width", _like_inputs),
        ("to_weights", "Tensor pull, Tensor x, int side", _like_weights),
    ):
        schema = f"({arguments}, int stride, int rate) -> Tensor"
        torch.library.define(f"eln_study::{name}", schema, tags=torch.Tag.needs_contiguous_strides)
        torch.library.register_fake(f"eln_study::{name}", fake)


def _output(x: Tensor, weight: Tensor, stride: int, rate: int) -> Tensor:
    height, width = ((side - 1) // stride + 1 for side in x.shape[1:3])
    return x.new_empty(len(x), height, width, len(weight))


def _like_inputs(pull: Tensor, weight: Tensor, height: int, width: int, *_: int) -> Tensor:
    return pull.new_empty(len(pull), height, width, weight.shape[3])


def _like_weights(pull: Tensor, x: Tensor, side: int, *_: int) -> Tensor:
    return pull.new_empty(pull.shape[3], side, side, x.shape[3])


class _Conv(torch.autograd.Function):
    """This is compiled away. A gradient registered with the operator would run Python each call."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, stride: int, rate: int) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.spacing = stride, rate
        y: Tensor = torch.ops.eln_study.conv(x, weight, stride, rate)
        return y

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), ops, pull = ctx.saved_tensors, torch.ops.eln_study, pull.contiguous()
        to_x = ops.to_inputs(pull, weight, *x.shape[1:3], *ctx.spacing)
        return to_x, ops.to_weights(pull, x, weight.shape[1], *ctx.spacing), None, None
