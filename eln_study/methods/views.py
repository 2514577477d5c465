"""What passes between the parts of a step, and the class that a user's loss extends."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from eln_study.config.training_settings import Term
from eln_study.config.value_types import import_class
from eln_study.data.loading.augment import follow
from eln_study.methods.curves import LoggingModule
from eln_study.methods.pixels import at_features, feature_origin
from eln_study.models.segmenter import Segmenter, enlarge_logits


class Output(NamedTuple):
    """A network's pass over a batch."""

    maps: list[Tensor]
    """The encoder's."""
    features: Tensor
    """(B, D, h, w), the head's."""
    coarse_logits: Tensor
    """(B, C, h, w)."""
    logits: Tensor
    """(B, C, H, W)."""

    def detach(self) -> Output:
        return Output([one.detach() for one in self.maps], *(one.detach() for one in self[1:]))


class Targets(NamedTuple):
    """Pseudo labels for the clean unlabelled images."""

    labels: Tensor
    """(B, H, W)."""
    keep: Tensor
    """(B, H, W), where they count: boolean, or weights from 0 to 1."""
    features: Tensor
    coarse_logits: Tensor
    """With `features`, those of the network that made the labels. They carry no gradient."""


@dataclass
class Labeled:
    """The labelled batch, and the pass over it that gave the supervised loss.

    Each view goes backward by itself, and would free that pass's graph. So losses get leaves, which
    gather their gradients until `backward` sends them on at the end of the step.
    """

    images: Tensor
    """(B, 3, H, W), normalised."""
    truth: Tensor
    """(B, H, W), with 255 on void pixels."""
    _output: Output | None = field(default=None, repr=False)

    @cached_property
    def logits(self) -> Tensor:
        """(B, C, H, W), with a gradient."""
        return self._pass().logits.detach().requires_grad_()

    @cached_property
    def features(self) -> Tensor:
        """(B, D, h, w), with a gradient."""
        return self._pass().features.detach().float().requires_grad_()

    def links(self) -> list[tuple[Tensor, Tensor]]:
        """Each leaf that a loss has read, with the network's output that it stands for."""
        read = [name for name in ("logits", "features") if name in vars(self)]
        pairs = [(getattr(self, name), getattr(self._output, name)) for name in read]
        return [(leaf, output) for leaf, output in pairs if output.requires_grad]

    def backward(self) -> None:
        links = [(leaf.grad, output) for leaf, output in self.links() if leaf.grad is not None]
        if links:
            torch.autograd.backward([output for _, output in links], [grad for grad, _ in links])

    def _pass(self) -> Output:
        if self._output is None:
            raise TypeError("view.labeled has outputs only in a term's loss, after supervise()")
        return self._output


@dataclass
class View:
    """The student's pass over one view of the unlabelled batch, with the targets for it."""

    name: str
    images: Tensor
    """(B, 3, H, W), normalised, as the student saw them."""
    logits: Tensor
    """(B, C, H, W), with a gradient."""
    features: Tensor
    """(B, D, h, w), what the head made the logits from, with a gradient."""
    labels: Tensor
    """(B, H, W), the pseudo labels, moved and mixed with the view."""
    keep: Tensor
    """(B, H, W), where they count: boolean, or weights from 0 to 1."""
    inside: Tensor
    """(B, H, W), false on padding and on whatever the view shows of no image."""
    labeled: Labeled
    """The labelled batch of the same step."""
    student: Segmenter
    """Call it for logits on other images."""
    targets: Targets
    """Those of the clean images, before any move."""
    origin: Tensor | None = None
    """(B, H, W): each pixel's place in the flattened clean batch, or -1. `None`: not moved."""
    _progress: float | None = field(default=None, repr=False)

    @property
    def progress(self) -> float:
        """The share of `semi` that is done."""
        if self._progress is None:
            raise TypeError("progress is known only to a loss with `scheduled = True`")
        return self._progress

    @property
    def teacher_logits(self) -> Tensor:
        """(B, C, H, W), of the network that made the labels, moved with the view."""
        logits = enlarge_logits(self.targets.coarse_logits, self.images.shape[-2:])
        if self.origin is None:
            return logits
        return _take(logits, self.origin.clamp(min=0).flatten())

    @property
    def teacher_features(self) -> Tensor:
        """(B, D, h, w), the same for its features."""
        features = self.targets.features.float()
        if self.origin is None:
            return features
        return _take(features, feature_origin(self.origin, features))

    def at_features(self, values: Tensor) -> Tensor:
        """(B, H, W) to the features' (B, h, w), by nearest neighbour."""
        return at_features(values, self.features).view(-1, *self.features.shape[-2:])


def moved(values: Tensor, origin: Tensor | None) -> Tensor:
    """Carry (B, H, W) values of the clean images into a view. What shows no image gets 0."""
    return values if origin is None else follow(values, origin, 0)


def scale_channels(factors: list[Tensor], maps: list[Tensor]) -> list[Tensor]:
    return [one * factor.to(one.dtype) for one, factor in zip(maps, factors, strict=True)]


def _take(maps: Tensor, pixels: Tensor) -> Tensor:
    rows = maps.permute(0, 2, 3, 1)
    return rows.flatten(0, 2).index_select(0, pixels).view_as(rows).permute(0, 3, 1, 2)


class Loss(LoggingModule):
    """A further loss on the unlabelled images. Subclass this and write `forward`.

    It is built as `MyLoss(**options)`, and is also given `classes` and `width` (the channels of
    `view.features`) if its `__init__` names them. Its parameters are trained, and saved with its
    buffers.
    """

    scheduled: ClassVar[bool] = False
    """Set this to read `view.progress`, which ties each step to the length of `semi`."""

    def forward(self, view: View) -> Tensor:
        """A scalar to minimise. It is called once for each view, in `semi`."""
        raise NotImplementedError(f"{type(self).__name__} has no forward method")


def build_term(term: Term, classes: int, width: int) -> Loss:
    kind = import_class(term.reference, Loss)
    named = inspect.signature(kind.__init__).parameters
    sizes = {name: size for name, size in (("classes", classes), ("width", width)) if name in named}
    return kind(**sizes | term.options)


def call_term(loss: Loss, view: View, progress: float) -> Tensor:
    """Call a loss, and hold it to its contract."""
    value = loss(replace(view, _progress=progress if loss.scheduled else None))
    if not isinstance(value, Tensor) or value.numel() != 1:
        gave = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{type(loss).__name__}.forward should return a scalar tensor, not {gave}")
    return value.reshape(())
