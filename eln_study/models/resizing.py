"""Bilinear resizing. It is linear and separable, so it can be two small matrix products."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from eln_study.models.constants import constant

_LONGEST_SIDE = 128  # beyond it, a product's zeros cost more than torch's slow kernel


def resize(x: Tensor, size: Sequence[int]) -> Tensor:
    """(B, C, h, w) to (B, C, *size)."""
    small = x.is_cpu and max(*size, *x.shape[-2:]) <= _LONGEST_SIDE
    if not (small and x.is_contiguous() and x.dtype == torch.float32):
        return F.interpolate(x, size=tuple(size), mode="bilinear", align_corners=False)
    down = _weights(x.shape[-2], size[0], 1, x.dtype, x.device)
    across = _weights(x.shape[-1], size[1], 1, x.dtype, x.device)
    with torch.autocast("cpu", enabled=False):
        return down @ (x @ across.T)


def conv_of_enlarged(coarse: Tensor, fine: Tensor, weight: Tensor) -> Tensor:
    """A padded 3x3 convolution over `coarse`, resized to the size of `fine`, and then `fine`.

    Mixing channels commutes with resizing. So where that is less work, each of the nine taps is
    applied to the coarse map, and the results are enlarged, shifted and summed.
    """
    (images, inputs, rows, columns), (height, width) = coarse.shape, fine.shape[-2:]
    outputs = len(weight)
    apart = 9 * rows * columns * (inputs + width) + 3 * rows * height * width
    if 2 * apart > 9 * height * width * inputs:
        joined = torch.cat([resize(coarse, (height, width)), fine], dim=1)
        return F.conv2d(joined, weight, padding=1)
    of_coarse, of_fine = weight.split([inputs, fine.shape[1]], dim=1)
    pixels = coarse.permute(0, 2, 3, 1).reshape(-1, inputs)
    taps = pixels @ of_coarse.permute(2, 3, 0, 1).reshape(-1, inputs).T
    taps = taps.view(images * rows, columns, 3, 3 * outputs).transpose(1, 2)
    across = _weights(columns, width, 3, taps.dtype, taps.device).expand(images * rows * 3, -1, -1)
    wide = across.bmm(taps.reshape(-1, columns * 3, outputs))
    down = _weights(rows, height, 3, wide.dtype, wide.device).expand(images, -1, -1)
    whole = down.bmm(wide.view(images, rows * 3, width * outputs))
    enlarged = whole.view(images, height, width, outputs).permute(0, 3, 1, 2)
    return F.conv2d(fine, of_fine, padding=1).add_(enlarged)


@constant
def _weights(old: int, new: int, taps: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(new, old * taps): what each place gets from each old one, through each tap in turn."""
    places = torch.arange(new, dtype=torch.float64, device=device)[:, None, None]
    places = places + torch.arange(taps, device=device) - taps // 2
    sources = ((places + 0.5) * (old / new) - 0.5).clamp(0, old - 1)
    shares = (1 - (sources - torch.arange(old, device=device)[:, None]).abs()).clamp(min=0)
    return (shares * ((places >= 0) & (places < new))).flatten(1).to(dtype)
