"""Layers that compute what torch's do, under the same parameter names, with less work."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eln_study.models.constants import constant

_FEW_PIXELS = 16


class Norm(nn.BatchNorm2d):
    """Leaves `num_batches_tracked`, which nothing reads, at what it was."""

    def forward(self, x: Tensor) -> Tensor:
        statistics = self.running_mean, self.running_var, self.training, self.momentum or 0.0
        return torch.batch_norm(x, self.weight, self.bias, *statistics, self.eps, x.is_cuda)


class AtrousConv(nn.Conv2d):
    """A dilated 3x3 convolution that skips the taps which could only ever see padding."""

    def __init__(self, inputs: int, outputs: int, rate: int) -> None:
        super().__init__(inputs, outputs, 3, padding=rate, dilation=rate, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        rate = self.dilation[0]
        if x.is_cpu and x.shape[-2] * x.shape[-1] <= _FEW_PIXELS and max(x.shape[-2:]) > rate:
            return self._as_products(x, rate)
        reach = [int(side > rate) for side in x.shape[-2:]]
        if all(reach):
            return super().forward(x)
        weight = self.weight[:, :, 1 - reach[0] : 2 + reach[0], 1 - reach[1] : 2 + reach[1]]
        dilation = [rate if inside else 1 for inside in reach]
        return F.conv2d(x, weight, padding=[rate * inside for inside in reach], dilation=dilation)

    def _as_products(self, x: Tensor, rate: int) -> Tensor:
        """oneDNN takes several times as long over a dilated convolution of a tiny map."""
        images, _, height, width = x.shape
        pixels = x.permute(0, 2, 3, 1).flatten(1, 2)
        picks = _picks(height, width, rate, x.dtype).expand(images, -1, -1)
        patches = picks.bmm(pixels).view(images, height, width, -1)
        return F.linear(patches, self.weight.permute(0, 2, 3, 1).flatten(1)).permute(0, 3, 1, 2)


@constant
def _picks(height: int, width: int, rate: int, dtype: torch.dtype) -> Tensor:
    """(pixels * 9, pixels): a one at the pixel that each tap of each pixel sees."""
    down, across = (
        torch.arange(side)[:, None, None] + rate * torch.arange(-1, 2)[:, None]
        == torch.arange(side)
        for side in (height, width)
    )
    picks = down[:, None, :, None, :, None] & across[None, :, None, :, None, :]
    return picks.reshape(-1, height * width).to(dtype)


class Shortcut(nn.Conv2d):
    """A 1x1 convolution of stride 2, without the stride.

    With fewer than 8 channels, oneDNN's strided backward pass writes past its buffer on AVX2.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 1, 2, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x[:, :, ::2, ::2], self.weight)


class Block(nn.Module):
    """ResNet's basic block. It halves the map where it widens."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        # Weights are drawn in the order in which layers are made, so the shortcut stays first.
        widens = inputs != outputs
        shortcut = nn.Sequential(Shortcut(inputs, outputs), Norm(outputs)) if widens else None
        self.conv1 = nn.Conv2d(inputs, outputs, 3, 1 + widens, padding=1, bias=False)
        self.bn1 = Norm(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.bn2 = Norm(outputs)
        self.downsample = shortcut

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_()))
        return y.add_(x if self.downsample is None else self.downsample(x)).relu_()
