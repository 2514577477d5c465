"""The three phases of a training. The first two are the paper's stage 1."""

from typing import Literal

Phase = Literal["pretrain", "eln", "semi"]
PHASES: tuple[Phase, ...] = ("pretrain", "eln", "semi")


def has_reached(phase: Phase, first: Phase) -> bool:
    return PHASES.index(phase) >= PHASES.index(first)
