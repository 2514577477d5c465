"""All that `Predictor` does to an image, as one module that PyTorch can export."""

from __future__ import annotations

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eln_study.data.loading.batches import MEAN, STD
from eln_study.data.loading.source import scale_image
from eln_study.export.model import Predictor
from eln_study.training.prediction import sliding_windows

Size = tuple[int, int]
_ONE = 2**22  # in Pillow's fixed-point numbers


def scale_like_pillow(planes: Tensor, size: Size) -> Tensor:
    """(3, H, W) bytes at `size`, equal to `scale_image` in every value.

    ONNX's own Resize rounds otherwise, and that can change more than 0.1% of the labels.
    """
    x = planes.double()
    across_first = _two_passes(x, size)
    if not _PILLOW_CHOOSES:
        return across_first
    rows, columns = (torch.full((), old - new) for old, new in zip(x.shape[1:], size, strict=True))
    down_first = _two_passes(x.mT, size[::-1]).mT
    return torch.where((rows > 0) & (rows > 2 * columns), down_first.float(), across_first.float())


def _pillow_chooses() -> bool:
    """Whether this Pillow scales the height first, where that shrinks far more than the width."""
    image = np.random.default_rng(0).integers(256, size=(60, 20, 3), dtype=np.uint8)
    across_first = scale_image(scale_image(image, None, (60, 17)), None, (17, 17))
    return not np.array_equal(across_first, scale_image(image, None, (17, 17)))


_PILLOW_CHOOSES = _pillow_chooses()


def _two_passes(x: Tensor, size: Size) -> Tensor:
    """Across and then down, and each time rounded to bytes."""
    for new in reversed(size):
        old = torch.arange(x.shape[2]).double()[:, None]
        scale = (old[-1] + 1) / new
        centres = (torch.arange(new).double() + 0.5) * scale
        weights = (1 - (old - centres + 0.5).abs() / scale.clamp(min=1)).clamp(min=0)
        weights = (weights / weights.sum(0) * _ONE + 0.5).floor()
        x = (x @ weights / _ONE + 0.5).floor().mT
    return x


class Graph(nn.Module):
    """An image (H, W, 3) of bytes to labels (H, W) and logits (classes, H, W).

    Networks choose their layers by the size of their input, so a graph holds for one `scaled`
    size, that at which the network sees the image.
    """

    def __init__(self, predictor: Predictor, scaled: Size, *, scales: bool) -> None:
        """Without `scales`, images already have that size."""
        super().__init__()
        self.network, self.scaled, self.scales = predictor.network, scaled, scales
        self.windows = sliding_windows(scaled, predictor.evaluation)
        self.mean, self.std = (nn.Buffer(torch.tensor(v).view(3, 1, 1)) for v in (MEAN, STD))
        self.eval()

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        size = image.shape[:2]
        x = image.permute(2, 0, 1)
        x = scale_like_pillow(x, self.scaled) if self.scales else x
        x = (x[None].float() / 255 - self.mean) / self.std
        logits = self._averaged(x) if self.windows[1:] else self.network.coarse_logits(x)
        logits = F.interpolate(logits.float(), size, mode="bilinear")[0]
        return logits.argmax(0).to(torch.uint8), logits

    def _averaged(self, x: Tensor) -> Tensor:
        """The windows run as one batch, so that the graph holds the network only once."""
        parts = self.network(torch.cat([x[..., *window] for window in self.windows]))
        total, count = x.new_zeros(()), x.new_zeros(())
        for part, (rows, columns) in zip(parts.split(1), self.windows, strict=True):
            below = self.scaled[0] - rows.start - part.shape[2]
            right = self.scaled[1] - columns.start - part.shape[3]
            around = (columns.start, right, rows.start, below)
            total = total + F.pad(part, around)
            count = count + F.pad(torch.ones_like(part[:, :1]), around)
        return total / count
