"""Bilinear resizing. It is linear and separable, so it can be two small matrix products."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from eln_study.models.layers import constant

_LONGEST_SIDE = 64  # of the input: beyond it, a product's zeros cost more than torch's slow kernel
_MOST_CHANNELS = 64  # of a map with channels last


def resize(x: Tensor, size: Sequence[int]) -> Tensor:
    """(B, C, h, w) to (B, C, *size)."""
    images, channels, rows, columns = x.shape
    planes = x.is_contiguous()
    small = x.is_cpu and x.dtype == torch.float32 and max(rows, columns) <= _LONGEST_SIDE
    if not (small and (planes or channels <= _MOST_CHANNELS)):
        return F.interpolate(x, size=tuple(size), mode="bilinear", align_corners=False)
    down = _weights(rows, size[0], 1, x.dtype, x.device)
    across = _weights(columns, size[1], 1, x.dtype, x.device)
    with torch.autocast("cpu", enabled=False):
        if planes:
            wide = x.view(-1, columns).mm(across.T).view(-1, rows, size[1])
            return _times(down, wide).view(images, channels, *size)
        wide = _times(across, x.permute(0, 2, 3, 1).reshape(-1, columns, channels))
        whole = _times(down, wide.view(images, rows, -1))
        return whole.view(images, *size, channels).permute(0, 3, 1, 2)


def _times(matrix: Tensor, stack: Tensor) -> Tensor:
    """`matrix @ stack`, without the copies that it makes."""
    return matrix.expand(stack.shape[0], -1, -1).bmm(stack)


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
    across = _weights(columns, width, 3, taps.dtype, taps.device)
    wide = _times(across, taps.reshape(-1, columns * 3, outputs))
    down = _weights(rows, height, 3, wide.dtype, wide.device)
    whole = _times(down, wide.view(images, rows * 3, width * outputs))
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
