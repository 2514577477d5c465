"""The three phases of a training. The first two are the paper's stage 1."""

from typing import Any, Literal

Phase = Literal["pretrain", "eln", "semi"]
PHASES: tuple[Phase, ...] = ("pretrain", "eln", "semi")


def has_reached(phase: Phase, first: Phase) -> bool:
    return PHASES.index(phase) >= PHASES.index(first)


def depends_on_length(flat: dict[str, Any]) -> bool:
    """Do the first steps of `semi` depend on how many there will be?"""
    return bool(flat["optim.schedule"] != "constant" or flat["filter"] == "entropy")
