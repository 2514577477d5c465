"""The paper's losses, as pure functions of tensors.

Shapes: B images, C classes, H x W pixels, N sampled pixels, D embedding channels. The paper's sums
over pixels are means here. An empty set gives a zero that can be differentiated.

`keep` is boolean, or holds weights from 0 to 1 with which each pixel enters every sum and mean.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from eln_study.config.settings import VOID

PAIRS_PER_CHUNK = 2**22
_OHEM_PROBABILITY = 0.7
_EXCLUDED = -1e30  # stands for log 0, whose gradient would be NaN


def cross_entropy(logits: Tensor, truth: Tensor) -> Tensor:
    """Eq. 1. logits (B, C, H, W), truth (B, H, W) -> (B,), each image's mean without void."""
    pixels = F.cross_entropy(logits, truth, ignore_index=VOID, reduction="none")
    return pixels.sum((1, 2)) / (truth != VOID).sum((1, 2)).clamp(min=1)


def sup_loss(logits: Tensor, truth: Tensor) -> Tensor:
    """Eq. 2."""
    return cross_entropy(logits, truth).mean()


def ohem_loss(logits: Tensor, truth: Tensor, least: int) -> Tensor:
    """Cross-entropy over a batch's hard pixels, which the paper does not use.

    Those are the `least` hardest for each image, and all whose true class gets at most 0.7.
    """
    pixels = F.cross_entropy(logits, truth, ignore_index=VOID, reduction="none").flatten()
    hardest = pixels.detach().topk(min(least * len(truth), len(pixels)), sorted=False).values
    hard = pixels >= hardest.min().clamp(max=-math.log(_OHEM_PROBABILITY))
    return (pixels * hard).sum() / (hard & (truth.flatten() != VOID)).sum().clamp(min=1)


def aux_loss(own: Tensor, main: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """Eq. 3, one decoder's term. `own` and `main` (B,) are its `cross_entropy` and the main one's.

    Returns the loss and the gate (B,), which is true for the images that count.
    """
    gate = own.detach() > alpha * main.detach()
    return (own * gate).mean(), gate


def eln_loss(eln_logits: Tensor, predicted: Tensor, truth: Tensor) -> Tensor:
    """Eq. 5 and 6. All are (B, H, W), with the decoders' predictions stacked along B."""
    counted = truth != VOID
    right = predicted == truth
    wrong = counted & ~right
    rights, wrongs = right.sum((1, 2), keepdim=True), wrong.sum((1, 2), keepdim=True)
    balance = torch.where((rights > 0) & (wrongs > 0), rights.to(eln_logits) / wrongs, 1.0)
    pixels = F.binary_cross_entropy_with_logits(eln_logits, right.to(eln_logits), reduction="none")
    weighted = pixels * (right + wrong * balance)
    return (weighted.sum((1, 2)) / counted.sum((1, 2)).clamp(min=1)).mean()


def pseudo_loss(logits: Tensor, labels: Tensor, keep: Tensor, counted: Tensor) -> Tensor:
    """Eq. 9. logits (B, C, H, W); the sum over `keep` is divided by the size of `counted`."""
    pixels = F.cross_entropy(logits, labels, reduction="none")
    return (pixels * keep).sum() / counted.sum().clamp(min=1)


def dice_loss(logits: Tensor, labels: Tensor, keep: Tensor) -> Tensor:
    """Soft Dice, which the paper does not use. Shapes as in `pseudo_loss`.

    1 - 2 sum(p y) / (sum(p) + sum(y)) over the kept pixels of the whole batch, averaged over the
    classes that their labels hold.
    """
    classes = torch.arange(logits.shape[1], device=labels.device).to(logits)[:, None, None]
    member = 1 - (labels.to(logits)[:, None] - classes).abs().sign()  # faster than a comparison
    predicted = logits.softmax(dim=1) * keep[:, None]
    overlap, true = (predicted * member).sum((0, 2, 3)), (member * keep[:, None]).sum((0, 2, 3))
    per_class = 1 - 2 * overlap / _or_one(predicted.sum((0, 2, 3)) + true)
    return (per_class * (true > 0)).sum() / _or_one((true > 0).sum())


def contra_loss(
    student: Tensor, teacher: Tensor, labels: Tensor, keep: Tensor, tau: float
) -> Tensor:
    """Eq. 10. student and teacher (N, D), labels and keep (N,).

    Anchors are the student's; positives (the pixel itself included) and negatives the teacher's.
    Anchors go in chunks that are recomputed in the backward pass, so memory is bounded.
    """
    labels = labels.to(student)  # on a CPU, arithmetic is several times as fast as comparisons
    anchors, keys = F.normalize(student, dim=1) / tau, F.normalize(teacher, dim=1)
    weights = keep.to(keys)

    def terms(anchors: Tensor, own_labels: Tensor) -> Tensor:
        similarity = anchors @ keys.T
        negative = (own_labels[:, None] - labels).abs_().sign_().mul_(weights)
        positive = weights - negative
        # Sums are taken relative to their largest term, so that no tau overflows.
        nearest = negative.sign().sub_(1).mul_(2 / tau).add_(similarity.detach()).amax(1, True)
        total = ((similarity - nearest).clamp(max=0).exp() * negative).sum(1, keepdim=True)
        # log(d / (d + negatives))
        pairs = F.logsigmoid(similarity - (nearest + _or_one(total).log()))
        return -(pairs * positive).sum(1) * (total[:, 0] > 0) / _or_one(positive.sum(1))

    rows = max(1, PAIRS_PER_CHUNK // max(1, len(keys)))
    if rows >= len(anchors):
        per_anchor = terms(anchors, labels)
    else:
        chunks = zip(anchors.split(rows), labels.split(rows), strict=True)
        per_anchor = torch.cat([checkpoint(terms, *chunk, use_reentrant=False) for chunk in chunks])
    return (per_anchor * keep).sum() / _or_one(keep.sum())


def pooled_contra_loss(
    student: Tensor, teacher: Tensor, labels: Tensor, keep: Tensor, sizes: Tensor, *, tau: float
) -> Tensor:
    """The released code's variant of Eq. 10 on one window. Shapes as in `contra_loss`.

    For each class, -log(P / (P + N)) / n, with P and N summed over all its positive and negative
    pairs; then the mean over the classes present. Anchors are the teacher's. `sizes` (C,) gives n,
    the class's kept pixels in the whole window: a sample estimates the ratio, but not n.
    """
    similarity = F.normalize(teacher, dim=1) / tau @ F.normalize(student, dim=1).T
    similarity, kept = _weighed(_weighed(similarity, keep), keep[:, None]), keep.bool()
    positive = (labels[:, None] == labels) & kept
    positives = similarity.masked_fill(~positive, _EXCLUDED).logsumexp(1)
    everything = similarity.masked_fill(~kept, _EXCLUDED).logsumexp(1)
    member = (torch.arange(len(sizes), device=labels.device)[:, None] == labels) & kept
    log_p = torch.where(member, positives, _EXCLUDED).logsumexp(1)
    log_p_and_n = torch.where(member, everything, _EXCLUDED).logsumexp(1)
    present = member.any(1)
    per_class = (log_p_and_n - log_p) / sizes.clamp(min=1) * present
    return per_class.sum() / present.sum().clamp(min=1)


def _weighed(exponents: Tensor, keep: Tensor) -> Tensor:
    """Scale the terms of a logsumexp by their weights. Those of weight 0 are yet to be masked."""
    return exponents if keep.dtype == torch.bool else exponents + _or_one(keep).log()


def _or_one(total: Tensor) -> Tensor:
    return total.masked_fill(total == 0, 1)
