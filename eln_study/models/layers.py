"""Layers that compute what torch's do, under the same parameter names, with less work."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eln_study.models import kernels

_FEW_PATCH_VALUES = 80_000
_by_patches = torch._C._nn.thnn_conv2d  # type: ignore[attr-defined]


def plain_cpu(x: Tensor) -> bool:
    """On a CPU with nothing in between: autocast, tracers and FLOP counters get the usual calls."""
    return x.is_cpu and not (
        torch.compiler.is_compiling()
        or torch.is_autocast_enabled("cpu")
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
    )


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None = None, stride: int = 1) -> Tensor:
    """A 1x1 or a padded 3x3 convolution, by the fastest way for its size."""
    side = weight.shape[-1]
    if kernels.suit(x, weight):
        return kernels.conv(x, weight, bias, stride)
    if x.numel() * side * side <= _FEW_PATCH_VALUES * stride * stride and plain_cpu(x):
        # Copying the patches out takes less time than oneDNN does to plan its call.
        y: Tensor = _by_patches(x, weight, (side, side), bias, stride, side // 2)
        return y
    if side == 1 < stride:
        # With fewer than 8 channels, oneDNN's strided backward pass writes past its buffer on AVX2.
        x, stride = x[:, :, ::stride, ::stride], 1
    return F.conv2d(x, weight, bias, stride, side // 2)


def relu(x: Tensor) -> Tensor:
    """May overwrite `x`."""
    return _Rectify.apply(x) if torch.compiler.is_compiling() and x.is_cpu else x.relu_()


class _Rectify(torch.autograd.Function):
    """Compiled, torch's ReLU keeps a boolean mask, which takes six times as long as BatchNorm."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(y := x.relu())
        return y

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> Tensor:
        y: Tensor = ctx.saved_tensors[0]
        return pull * y.sign()


class Relu(nn.ReLU):
    def forward(self, x: Tensor) -> Tensor:
        return relu(x)


# The layers read `_parameters`, `_buffers` and `_modules` directly: a module finds such an
# attribute only after a failed lookup, and a small step makes a thousand of them.


class Conv(nn.Conv2d):
    def __init__(
        self, inputs: int, outputs: int, side: int, stride: int = 1, *, bias: bool = False
    ) -> None:
        super().__init__(inputs, outputs, side, stride, side // 2, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        own: dict[str, Any] = self._parameters
        return convolve(x, own["weight"], own["bias"], self.stride[0])


class Norm(nn.BatchNorm2d):
    """Leaves `num_batches_tracked`, which nothing reads, at what it was."""

    def forward(self, x: Tensor) -> Tensor:
        own, kept = self._parameters, self._buffers
        given = x, own["weight"], own["bias"], kept["running_mean"], kept["running_var"]
        if x.is_cuda:
            return torch.batch_norm(*given, self.training, self.momentum or 0.0, self.eps, True)
        return torch.native_batch_norm(*given, self.training, self.momentum or 0.0, self.eps)[0]


class Unit(nn.Sequential):
    """A convolution, BatchNorm, ReLU, and perhaps dropout."""

    def __init__(self, conv: nn.Conv2d, dropout: float = 0.0) -> None:
        super().__init__(conv, Norm(conv.out_channels), Relu())
        if dropout:
            self.append(nn.Dropout(dropout))

    def forward(self, x: Tensor) -> Tensor:
        layers: dict[str, Any] = self._modules
        return self.finish(layers["0"](x))

    def parts(self) -> tuple[nn.Conv2d, Norm]:
        layers: dict[str, Any] = self._modules
        return layers["0"], layers["1"]

    def finish(self, convolved: Tensor) -> Tensor:
        layers: dict[str, Any] = self._modules
        y = relu(layers["1"](convolved))
        return layers["3"](y) if "3" in layers else y


class AtrousConv(nn.Conv2d):
    """A dilated 3x3 convolution that skips the taps which could only ever see padding."""

    def __init__(self, inputs: int, outputs: int, rate: int) -> None:
        super().__init__(inputs, outputs, 3, padding=rate, dilation=rate, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        rate, weight, (height, width) = self.dilation[0], self.weight, x.shape[-2:]
        if max(height, width) <= rate:
            return convolve(x, weight[:, :, 1:2, 1:2])
        if kernels.suit(x, weight):
            return kernels.conv(x, weight, rate=rate)
        reach = [int(side > rate) for side in (height, width)]
        if all(reach):
            return super().forward(x)
        weight = weight[:, :, 1 - reach[0] : 2 + reach[0], 1 - reach[1] : 2 + reach[1]]
        dilation = [rate if inside else 1 for inside in reach]
        return F.conv2d(x, weight, padding=[rate * inside for inside in reach], dilation=dilation)


class Block(nn.Module):
    """ResNet's basic block. It halves the map where it widens."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        # Weights are drawn in the order in which layers are made, so the shortcut stays first.
        widens = inputs != outputs
        shortcut = nn.Sequential(Conv(inputs, outputs, 1, 2), Norm(outputs)) if widens else None
        self.conv1 = Conv(inputs, outputs, 3, 1 + widens)
        self.bn1 = Norm(outputs)
        self.conv2 = Conv(outputs, outputs, 3)
        self.bn2 = Norm(outputs)
        self.downsample = shortcut

    def forward(self, x: Tensor) -> Tensor:
        own: dict[str, Any] = self._modules
        y: Tensor = own["bn2"](own["conv2"](relu(own["bn1"](own["conv1"](x)))))
        return relu(y.add_(own["downsample"](x) if "downsample" in own else x))
