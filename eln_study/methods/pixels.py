"""Which pixels of the head's features the contrastive loss reads."""

import torch
import torch.nn.functional as F
from torch import Tensor

from eln_study.models.layers import constant

_WINDOWS, _WINDOW_SIDE = 8, 32


def at_features(values: Tensor, features: Tensor) -> Tensor:
    """(B, H, W) to the features' flattened (B, h, w), by nearest neighbour."""
    rows, columns = (
        _nearest(side, cells, values.device)
        for side, cells in zip(values.shape[-2:], features.shape[-2:], strict=True)
    )
    return values[:, rows[:, None], columns].flatten()


@constant
def _nearest(side: int, cells: int, device: torch.device) -> Tensor:
    places = torch.arange(side, dtype=torch.float32, device=device)
    return F.interpolate(places[None, None], cells, mode="nearest-exact")[0, 0].long()


def feature_origin(origin: Tensor, features: Tensor) -> Tensor:
    """For each of a view's features, the index of the clean image's feature that it shows."""
    (height, width), (rows, columns) = origin.shape[-2:], features.shape[-2:]
    pixel = at_features(origin, features).clamp(min=0).long()
    image, y, x = pixel // (height * width), pixel // width % height, pixel % width
    row, column = (2 * y + 1) * rows // (2 * height), (2 * x + 1) * columns // (2 * width)
    return (image * rows + row) * columns + column


def sample(region: Tensor, keep: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """`count` pixels of a region, kept ones first. A fixed size spares a GPU any wait for it."""
    if not 0 < count < len(region):
        return region
    draws = torch.rand(len(region), generator=rng).to(keep.device, non_blocking=True)
    priority = draws + keep[region].bool()
    return region[priority.topk(count).indices]


def windows(features: Tensor, rng: torch.Generator) -> list[Tensor]:
    """The released code's random windows, each through the whole batch."""
    images, _, height, width = features.shape
    pixels = torch.arange(images * height * width, device=features.device).view(
        images, height, width
    )
    found = []
    for _ in range(_WINDOWS):
        top, left = (
            int(torch.randint(max(side - _WINDOW_SIDE, 0) + 1, (), generator=rng))
            for side in (height, width)
        )
        found.append(pixels[:, top : top + _WINDOW_SIDE, left : left + _WINDOW_SIDE].flatten())
    return found
