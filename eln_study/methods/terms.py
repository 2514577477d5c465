"""Builds and calls the losses under `loss.terms`."""

from __future__ import annotations

import inspect
from dataclasses import replace

from torch import Tensor

from eln_study.config.references import import_class
from eln_study.config.training_settings import Term
from eln_study.methods.views import Loss, View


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
