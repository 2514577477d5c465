"""Which class is the background, which Dice leaves out."""

from collections.abc import Sequence

from eln_study.errors import InputError, suggest

_NAMES = ("background", "bg")
_STREET_SCENES = {"sky", "building", "road", "car"}
"""Cityscapes and CamVid label everything, so they have no background."""


def is_background(name: str) -> bool:
    return name.strip("_ ").lower() in _NAMES


def background_class(chosen: str | None, class_names: Sequence[str]) -> int | None:
    """`chosen` is `evaluation.background`: a class's name or number, `none`, or unset."""
    if chosen is None:
        for number, name in enumerate(class_names):
            if is_background(name):
                return number
        is_street = {*class_names} >= _STREET_SCENES and class_names[0] in _STREET_SCENES
        return None if is_street else 0
    if chosen in class_names:
        return class_names.index(chosen)
    if chosen == "none":
        return None
    if chosen.isdecimal() and int(chosen) < len(class_names):
        return int(chosen)
    raise InputError(
        f"evaluation.background is '{chosen}', but should be a class's name, a number below "
        f"{len(class_names)}, or none.{suggest(chosen, class_names)}",
        "evaluation.background",
    )
