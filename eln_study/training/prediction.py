"""A segmenter's answer for whole images, at once or through a sliding window."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from eln_study.config.settings import Evaluation
from eln_study.models.resizing import resize
from eln_study.models.segmenter import EncoderDecoder, enlarge_logits
from eln_study.training.devices import predicting

Window = tuple[slice, slice]
_WHOLE = Evaluation()
_MOST_LOGITS = 2**26


def argmax(logits: Tensor) -> Tensor:
    """(B, C, H, W) to (B, H, W). On a CPU this is several times as fast as `Tensor.argmax`."""
    return logits.max(dim=1).indices


def sliding_windows(shape: Sequence[int], evaluation: Evaluation) -> list[Window]:
    """Windows that cover (H, W). The last of a row or column ends at the edge."""
    spans = []
    for side, length in zip(shape, evaluation.window or shape, strict=True):
        last, stride = max(0, side - length), max(1, round(length * (1 - evaluation.overlap)))
        spans.append([slice(start, start + length) for start in (*range(0, last, stride), last)])
    return list(itertools.product(spans[0], spans[1]))


@predicting()
def whole_logits(network: EncoderDecoder, images: Tensor, evaluation: Evaluation) -> Tensor:
    """(B, C, H, W). Where windows overlap, their logits are averaged."""
    windows = sliding_windows(images.shape[-2:], evaluation)
    logits: Tensor = network(images[..., *windows[0]])
    if len(windows) == 1:
        return logits
    total = logits.new_zeros(*logits.shape[:2], *images.shape[-2:])
    count = logits.new_zeros(images.shape[-2:])
    for number, window in enumerate(windows):
        total[..., *window] += network(images[..., *window]) if number else logits
        count[window] += 1
    return total.div_(count)


@predicting()
def segment(
    network: EncoderDecoder,
    images: Tensor,
    sizes: Sequence[Sequence[int]],
    evaluation: Evaluation = _WHOLE,
) -> list[Tensor]:
    """Each image's labels at its own original size. Scores and `predict` both come from here."""
    if len(sliding_windows(images.shape[-2:], evaluation)) > 1:
        pairs = zip(whole_logits(network, images, evaluation).split(1), sizes, strict=True)
        return [_labels(one, size) for one, size in pairs]
    logits = network.coarse_logits(images)
    if len(set(map(tuple, sizes))) == 1 and logits.shape[1] * math.prod(sizes[0]) <= _MOST_LOGITS:
        return list(argmax(enlarge_logits(logits, sizes[0])))
    pairs = zip(logits.split(1), sizes, strict=True)
    return [_labels(one.float().contiguous(), size) for one, size in pairs]


def _labels(logits: Tensor, size: Sequence[int]) -> Tensor:
    """(1, C, h, w) to labels of that size. For a large image, one class is enlarged at a time."""
    if logits.shape[1] * math.prod(size) <= _MOST_LOGITS:
        return argmax(resize(logits, size))[0]
    best = logits.new_full(tuple(size), -math.inf)
    labels = torch.zeros_like(best, dtype=torch.uint8)
    for number, plane in enumerate(logits.split(1, dim=1)):
        enlarged = resize(plane, size)[0, 0]
        labels.masked_fill_(enlarged > best, number)
        torch.maximum(best, enlarged, out=best)
    return labels.long()
