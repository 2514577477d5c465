"""Forwarder: the docs of a released version point users to the filters at this path."""

from eln_study.methods.filters.adaptive import Entropy, FreeMatch, SoftMatch

__all__ = ["Entropy", "FreeMatch", "SoftMatch"]
