"""DPT's head (Ranftl et al., ICCV 2021) as in UniMatch V2: four maps, fused from coarse to fine."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eln_study.models.heads.base import Head
from eln_study.models.layers import conv3x3
from eln_study.models.resizing import resize

_SCALES = (4, 2, 1, 0.5)


class DptHead(Head):
    """Maps of one size are scaled into a pyramid: a transformer's four by learned layers."""

    def __init__(
        self, channels: Sequence[int], classes: int, width: int, *, earlier: bool = False
    ) -> None:
        """`earlier` is the head that 0.2.0 stored. It scales bilinearly, and does not double."""
        super().__init__(width)
        channels, self.earlier = channels[-len(_SCALES) :], earlier
        inner, self.scalers = [width] * len(channels), nn.ModuleList()
        if not earlier:
            self.register_buffer("doubles", torch.tensor(True))  # tells stored heads apart
            if list(channels) == [channels[0]] * len(_SCALES):
                inner = [max(1, channels[0] // part) for part in (8, 4, 2, 1)]
                self.scalers += [
                    nn.ConvTranspose2d(inner[0], inner[0], 4, stride=4),
                    nn.ConvTranspose2d(inner[1], inner[1], 2, stride=2),
                    nn.Identity(),
                    nn.Conv2d(inner[3], inner[3], 3, stride=2, padding=1),
                ]
        self.project = nn.ModuleList(
            nn.Conv2d(a, b, 1) for a, b in zip(channels, inner, strict=True)
        )
        self.smooth = nn.ModuleList(conv3x3(inputs, width) for inputs in inner)
        self.skips = nn.ModuleList(Residual(width) for _ in channels[1:])
        self.refine = nn.ModuleList(
            nn.Sequential(Residual(width), nn.Conv2d(width, width, 1)) for _ in channels
        )
        self.output = nn.Sequential(nn.Conv2d(width, width, 3, padding=1), nn.ReLU(inplace=True))
        self.classify = nn.Conv2d(width, classes, 1)

    def forward(self, maps: list[Tensor], size: Sequence[int]) -> tuple[Tensor, Tensor]:
        *finer, coarsest = self._pyramid(maps[-len(_SCALES) :])
        x = self.refine[-1](coarsest)
        for level in reversed(range(len(finer))):
            skip = self.skips[level](finer[level])
            x = self.refine[level](resize(x, skip.shape[-2:]) + skip)
        features = self.output(x if self.earlier else _scaled(x, 2))
        return self.classify(features), features

    def _pyramid(self, maps: list[Tensor]) -> list[Tensor]:
        one_size = maps[0].shape[-2:] == maps[-1].shape[-2:]
        levels = []
        for level, x in enumerate(maps):
            x = self.project[level](x)
            if one_size:
                x = self.scalers[level](x) if self.scalers else _scaled(x, _SCALES[level])
            levels.append(self.smooth[level](x))
        return levels


def _scaled(x: Tensor, factor: float) -> Tensor:
    return resize(x, [max(1, int(side * factor)) for side in x.shape[-2:]])


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        change: Tensor = self.second(self.first(x.relu()).relu_())
        return x + change
