"""Filters, which decide which pseudo labels count."""

from typing import Any

from eln_study.config.settings import Settings
from eln_study.config.value_types import import_class
from eln_study.methods.filters.adaptive import Entropy, FreeMatch, SoftMatch
from eln_study.methods.filters.base import Filter, Prediction, Selection, select
from eln_study.methods.filters.paper import Eln, KeepAll, Oracle, Secn, Threshold

__all__ = ["Filter", "Prediction", "Selection", "build_filter", "filter_class", "select"]

_BUILT_IN: dict[str, type[Filter]] = {
    "eln": Eln,
    "secn": Secn,
    "threshold": Threshold,
    "freematch": FreeMatch,
    "softmatch": SoftMatch,
    "entropy": Entropy,
    "none": KeepAll,
    "oracle": Oracle,
}


def filter_class(settings: Settings) -> type[Filter]:
    return _BUILT_IN.get(settings.filter) or import_class(settings.filter, Filter)


def build_filter(settings: Settings, classes: int) -> Filter:
    return filter_class(settings)(classes, **_options(settings))


def _options(settings: Settings) -> dict[str, Any]:
    match settings.filter:
        case "eln" | "secn":
            return {"settings": settings}
        case "threshold":
            return {"threshold": settings.threshold}
        case "freematch" | "softmatch":
            return {"momentum": settings.beta if settings.momentum is None else settings.momentum}
        case "entropy":
            return {"share": settings.entropy_share}
        case "none" | "oracle":
            return {}
    return settings.filter_options
