"""Atrous spatial pyramid pooling."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from eln_study.config.settings import Network
from eln_study.models.constants import constant
from eln_study.models.layers import AtrousConv, Conv, Unit, plain_cpu

_FEW_PIXELS, _FEW_WEIGHTS = 25, 2**13  # of a map, and of one tap


class Aspp(nn.Module):
    def __init__(self, inputs: int, network: Network) -> None:
        super().__init__()
        width, self.rates = network.channels, tuple(network.rates)
        self.narrow = inputs * width <= _FEW_WEIGHTS
        convs = [Conv(inputs, width, 1), *(AtrousConv(inputs, width, r) for r in self.rates)]
        self.branches = nn.ModuleList(Unit(conv) for conv in convs)
        self.pooled = Unit(Conv(inputs, width, 1))
        self.merge = Unit(Conv(width * (len(convs) + 1), width, 1), network.dropout[0])

    def forward(self, x: Tensor) -> Tensor:
        tiny = self.narrow and x.shape[-2] * x.shape[-1] <= _FEW_PIXELS and plain_cpu(x)
        merged: Tensor = self.merge(self.together(x) if tiny else self.apart(x))
        return merged

    def apart(self, x: Tensor) -> Tensor:
        """The branches' outputs, joined along the channels."""
        parts = [branch(x) for branch in self.branches]
        pooled = torch.empty_like(parts[0]).copy_(self.pooled(x.mean((2, 3), keepdim=True)))
        return torch.cat([*parts, pooled], dim=1)

    def together(self, x: Tensor) -> Tensor:
        """The same in a few calls, as on a tiny map a call costs more than its arithmetic.

        One product applies every tap of every branch to each pixel. A second shifts and sums the
        results, or for the pooled branch averages them.
        """
        images, inputs, height, width = x.shape
        convs, norms = zip(*(unit.parts() for unit in (*self.branches, self.pooled)), strict=True)
        reach = max(height, width)
        weights = [conv.weight for conv in convs]
        for k, rate in enumerate(self.rates, start=1):
            taps = weights[k].flatten(2).permute(2, 0, 1)
            weights[k] = (taps if rate < reach else taps[4]).reshape(-1, inputs, 1, 1)
        tapped = x.permute(0, 2, 3, 1).reshape(-1, inputs).mm(torch.cat(weights).flatten(1).T)
        sums = _sums(height, width, self.rates, x.dtype).expand(images, -1, -1)
        joined = sums.bmm(tapped.view(images, sums.shape[2], -1)).view(images, height, width, -1)
        return _normalize(joined.permute(0, 3, 1, 2), norms).relu_()


def _normalize(joined: Tensor, norms: tuple[Any, ...]) -> Tensor:
    """Each BatchNorm on its share of the channels. The last one's is constant in each image."""
    scale, shift = (torch.cat([n._parameters[key] for n in norms]) for key in ("weight", "bias"))
    kept = [n._buffers[key] for key in ("running_mean", "running_var") for n in norms]
    training, eps = norms[0].training, norms[0].eps
    found = joined.new_zeros(2 * len(scale)) if training else torch.cat(kept)
    mean, variance = found.chunk(2)
    normal = torch.native_batch_norm(joined, scale, shift, mean, variance, training, 1, eps)[0]
    if training:
        # The unbiased variance of the pooled branch is that of its images, not of their pixels.
        images, pixels = len(joined), joined.numel() // len(scale)
        *others, pooled = found.chunk(len(kept))
        pooled = pooled * (images / (images - 1) * (pixels - 1) / pixels)
        torch._foreach_lerp_(kept, [*others, pooled], norms[0].momentum)
    return normal


@constant
def _sums(height: int, width: int, rates: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """(pixels * branches, pixels * taps): what each branch's pixel takes from each pixel's tap."""
    pixels = height * width
    own = torch.eye(pixels, dtype=dtype)[..., None]
    branches = [own]
    for rate in rates:
        down, across = (
            torch.arange(side)[:, None, None] + rate * torch.arange(-1, 2)
            == torch.arange(side)[:, None]
            for side in (height, width)
        )
        seen = down[:, None, :, None, :, None] & across[None, :, None, :, None, :]
        branches.append(seen.view(pixels, pixels, 9) if rate < max(height, width) else own)
    branches.append(torch.full_like(own, 1 / pixels))
    sums = own.new_zeros(pixels, len(branches), pixels, sum(one.shape[2] for one in branches))
    for k, part in enumerate(sums.split([one.shape[2] for one in branches], dim=3)):
        part[:, k] = branches[k]
    return sums.view(pixels * len(branches), -1)
