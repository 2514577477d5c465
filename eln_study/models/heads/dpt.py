"""A head after DPT (Ranftl et al., ICCV 2021): four maps, fused from coarse to fine."""

from collections.abc import Sequence

from torch import Tensor, nn

from eln_study.models.heads.base import Head
from eln_study.models.layers import conv3x3
from eln_study.models.resizing import resize

_SCALES = (4, 2, 1, 0.5)


class DptHead(Head):
    """A transformer's maps have one size, so they are scaled into a pyramid first.

    That scaling is bilinear, where DPT learns it. So one head serves a pyramid of maps too.
    """

    def __init__(self, channels: Sequence[int], classes: int, width: int) -> None:
        super().__init__(width)
        channels = channels[-len(_SCALES) :]
        self.project = nn.ModuleList(nn.Conv2d(inputs, width, 1) for inputs in channels)
        self.smooth = nn.ModuleList(conv3x3(width, width) for _ in channels)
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
        features = self.output(x)
        return self.classify(features), features

    def _pyramid(self, maps: list[Tensor]) -> list[Tensor]:
        one_size = maps[0].shape[-2:] == maps[-1].shape[-2:]
        levels = []
        for level, x in enumerate(maps):
            x = self.project[level](x)
            if one_size:
                x = resize(x, [max(1, int(side * _SCALES[level])) for side in x.shape[-2:]])
            levels.append(self.smooth[level](x))
        return levels


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        change: Tensor = self.second(self.first(x.relu()).relu_())
        return x + change
