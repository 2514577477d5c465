"""Predicts a large image in overlapping tiles, holding only one row of tiles as logits."""

import itertools
import math

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from eln_study.config.settings import Evaluation
from eln_study.data.loading.batches import normalize, to_unit
from eln_study.data.loading.source import Bytes
from eln_study.models.segmenter import EncoderDecoder
from eln_study.training.devices import predicting
from eln_study.training.prediction import argmax, sliding_windows

_OVERLAP = 1 / 3
_PIXELS_AT_ONCE = 2**18


@predicting()
def segment_in_tiles(
    network: EncoderDecoder, image: Bytes, scaled: tuple[int, int], tile: tuple[int, int]
) -> Bytes:
    """(H, W) class ids. The network sees the image at the size `scaled`, one `tile` at a time.

    A tile's logits fade towards its edges, so the blend has no seams.
    """
    (height, width), device = image.shape[:2], next(network.parameters()).device
    tile = min(tile[0], scaled[0]), min(tile[1], scaled[1])
    windows = sliding_windows(scaled, Evaluation.model_construct(window=tile, overlap=_OVERLAP))
    tops = sorted({rows.start for rows, _ in windows})
    lefts = sorted({columns.start for _, columns in windows})
    down, across = _shares(tops, tile[0]), _shares(lefts, tile[1])
    # The scaled row, with its fraction, that each row of the result lies on.
    places = ((np.arange(height) + 0.5) * scaled[0] / height - 0.5).clip(0, scaled[0] - 1)
    picture, labels = Image.fromarray(image), np.empty((height, width), np.uint8)
    band, done = None, 0  # the band's row 0 is the one above the tiles
    for top, following in itertools.pairwise([*tops, scaled[0]]):
        box = (0, top * height / scaled[0], width, (top + tile[0]) * height / scaled[0])
        strip = np.asarray(picture.resize((scaled[1], tile[0]), Image.Resampling.BILINEAR, box))
        count = max(1, _PIXELS_AT_ONCE // math.prod(tile))
        for batch in (lefts[start : start + count] for start in range(0, len(lefts), count)):
            tiles = np.stack([strip[:, left : left + tile[1]] for left in batch])
            logits = network(normalize(to_unit(tiles)).to(device))
            if band is None:
                band = logits.new_zeros(logits.shape[1], tile[0] + 1, scaled[1])
            for left, one in zip(batch, logits, strict=True):
                weight = torch.outer(down[top], across[left]).to(device)
                band[:, 1:, left : left + tile[1]].addcmul_(one, weight)
        assert band is not None
        final = int(np.searchsorted(places, following - 1, "right"))  # no later tile adds to these
        _enlarge(band, places[done:final] - top + 1, labels[done:final])
        done = final
        for plane in band:
            plane[:] = F.pad(plane[following - top :], (0, 0, 0, following - top))
    return labels


def _shares(starts: list[int], length: int) -> dict[int, Tensor]:
    """Each tile's weights along one axis, by its start. At every place they sum to 1."""
    steps = torch.arange(length) + 0.5
    fade, total = torch.minimum(steps, length - steps), torch.zeros(starts[-1] + length)
    for start in starts:
        total[start : start + length] += fade
    return {start: fade / total[start : start + length] for start in starts}


def _enlarge(band: Tensor, places: np.typing.NDArray[np.float64], labels: Bytes) -> None:
    """Fill the rows of `labels` from the (C, h, w) logits at those places, bilinearly."""
    count = max(1, _PIXELS_AT_ONCE // max(labels.shape[1], band.shape[2]))
    for start in range(0, len(places), count):
        rows = torch.from_numpy(places[start : start + count]).to(band.device)
        above, below = band[:, rows.floor().long()], band[:, rows.ceil().long()]
        between = above.lerp(below, rows.frac().float()[:, None])
        wide = F.interpolate(between, labels.shape[1], mode="linear")
        labels[start : start + count] = argmax(wide[None])[0].cpu().numpy()
