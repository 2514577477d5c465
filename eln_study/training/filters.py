"""Forwarder: users' filters of released versions import their base classes from here."""

from eln_study.methods.filters.base import Filter, Prediction, Selection
from eln_study.methods.filters.paper import Eln, KeepAll, NetworkFilter, Oracle, Secn, Threshold

__all__ = [
    "Eln",
    "Filter",
    "KeepAll",
    "NetworkFilter",
    "Oracle",
    "Prediction",
    "Secn",
    "Selection",
    "Threshold",
]
