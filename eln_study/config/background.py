"""Which class is the background, which Dice leaves out."""

import re
from collections.abc import Sequence

from eln_study.errors import InputError, suggest

_NAMES = ("background", "bg")
_GROUND_WORDS = (
    *(*_NAMES, "backgroud", "unlabeled", "unlabelled", "unknown", "none", "nodata", "undefined"),
    *("unclassified", "clearlabel", "other", "class0", "0", "void", "ignore", "ignored"),
)
_GROUND_PHRASE = re.compile(r"background|^(no|non|not)[-_ ]", re.IGNORECASE)


def is_ground(name: str) -> bool:
    """True for a usual name of a first class that is the background, such as `unlabeled`."""
    return re.sub(r"[\W_]", "", name.lower()) in _GROUND_WORDS


def is_background(name: str) -> bool:
    return name.strip("_ ").lower() in _NAMES


def background_class(chosen: str | None, class_names: Sequence[str]) -> int | None:
    """`chosen` is `evaluation.background`: a class's name or number, `none`, or unset."""
    if chosen is None:
        for number, name in enumerate(class_names):
            if is_background(name):
                return number
        return 0 if is_ground(class_names[0]) or _GROUND_PHRASE.search(class_names[0]) else None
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
