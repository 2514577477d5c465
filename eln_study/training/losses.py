"""Forwarder: the docs of released versions point users to the paper's losses at this path."""

from eln_study.methods.losses import *  # noqa: F403
from eln_study.training.prediction import argmax as argmax
