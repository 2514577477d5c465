"""Works out what the values in a data set's masks mean, and refuses what is unclear."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data.catalog import Coding
from eln_study.data.classes import read_class_names, read_colors
from eln_study.data.listing import Listing
from eln_study.data.scan import Facts
from eln_study.errors import InputError, listed

_WHITE = (255, 0xFFFF)
_MOST_UNUSED_IDS = 32
"""With more ids unused than this, the masks hold grey levels or noise rather than class ids."""


class Labels(NamedTuple):
    coding: Coding
    class_names: tuple[str, ...]
    notices: list[str]


def interpret(masks: dict[str, Facts], listing: Listing, data: Data) -> Labels:
    names, notices = listing.class_names, list[str]()
    table = data.colors or listing.colors
    ids = listing.ids
    if table:
        names, ids = read_colors(Path(table))
    if data.class_names:
        names = read_class_names(Path(data.class_names))
    if names and not 2 <= len(names) <= VOID:
        raise InputError(
            f"found {len(names)} class name(s); 2 to 255 are needed.", "data.class_names"
        )
    if names and data.classes not in (None, len(names)):
        raise InputError(
            f"data.classes is {data.classes}, but the data names {len(names)} classes. Set "
            "data.classes to null, or data.class_names to other names.",
            "data.classes",
        )
    count = data.classes or len(names)
    values = {value for facts in masks.values() for value in facts.values}
    if not table:
        _check_palettes(masks, trusted=bool(count))
    if ids is None and _is_binary(masks, data, count):
        ids = {0: 0} | dict.fromkeys(_WHITE, 1) | ({1: 1} if _has_bilevel(masks) else {})
        count = count or 2
        if data.binary is None:
            notices.append(
                "The masks hold only 0 and 255, so 255 is read as the object. "
                "If it is void, set data.binary=false."
            )
    elif ids is None:
        ids = {value: value for value in range(VOID)}
        count = count or _count_classes(masks, values - {*_WHITE, *data.void})
        notices += _mixed_conventions(masks, data, count)
    if table:
        ids = {color: VOID if number in data.void else number for color, number in ids.items()}
    else:
        ids = dict.fromkeys(_WHITE, VOID) | ids | dict.fromkeys(data.void, VOID)
    ids = {value: ids[value] for value in values if value in ids}
    ids = {value: number for value, number in ids.items() if number < count or number == VOID}
    _check_known(masks, ids, count, table)
    names = names or tuple(f"class {number}" for number in range(count))
    return Labels(Coding(dict(sorted(ids.items())), bool(table)), names, notices)


def _has_bilevel(masks: dict[str, Facts]) -> bool:
    return any(facts.bilevel for facts in masks.values())


def _is_binary(masks: dict[str, Facts], data: Data, count: int) -> bool:
    if data.binary is not None:
        return data.binary
    values = {value for facts in masks.values() if not facts.bilevel for value in facts.values}
    white = values & set(_WHITE) - set(data.void)
    return count in (0, 2) and bool(white) and values <= {0, *white}


def _mixed_conventions(masks: dict[str, Facts], data: Data, count: int) -> list[str]:
    white = [path for path, facts in masks.items() if facts.values == [0, VOID]]
    if count != 2 or data.binary is not None or not white:
        return []
    return [
        f"{len(white)} mask(s), such as {white[0]}, hold only 0 and 255 while others hold 1. "
        "255 is read as void. If it is the object there, save those masks with 1."
    ]


def _count_classes(masks: dict[str, Facts], values: set[int]) -> int:
    noisy = [f"{path}: {len(facts.values)} values" for path, facts in masks.items() if facts.noisy]
    if noisy:
        raise InputError(
            "masks hold scattered values, as JPEG noise or smooth resizing leaves them. Export "
            f"them again as PNG, or set data.classes if these really are classes.{listed(noisy)}",
            "data.root",
        )
    usable = sorted(value for value in values if 0 <= value < VOID)
    if not usable or usable[-1] < 1:
        raise InputError(
            "the masks hold fewer than two classes. If 255 is the object, set data.binary=true.",
            "data.binary",
        )
    if usable[-1] + 1 - len(usable) > _MOST_UNUSED_IDS:
        far = {value for rank, value in enumerate(usable) if value - rank > _MOST_UNUSED_IDS}
        raise InputError(
            "masks hold labels far out of the range of the others, as grey levels or JPEG noise "
            "would be. Give grey levels a table with data.colors, list values to ignore in "
            f"data.void, or set data.classes if they are ids.{_holders(masks, far, False)}",
            "data.root",
        )
    return usable[-1] + 1


def _check_palettes(masks: dict[str, Facts], *, trusted: bool) -> None:
    """A tool that builds a palette for each file gives ids that mean nothing across files.

    Where the classes are known, one id may have several colours: two tools may have drawn them.
    """
    first: dict[tuple[str, int], tuple[int, int, str]] = {}
    for path, facts in masks.items():
        for value, color in zip(facts.values, facts.colors, strict=False):
            marks = [("color", color)] + [("id", value)] * (not trusted)
            for mark in marks if value != VOID else ():
                other = first.setdefault(mark, (value, color, path))
                if other[:2] != (value, color):
                    both = [
                        f"{p}: id {v} is {_rgb(c)}" for v, c, p in (other, (value, color, path))
                    ]
                    raise InputError(
                        "the masks' palettes disagree, so their ids are not classes. Give a colour "
                        "table with data.colors"
                        + (", or set data.classes if they are." if mark[0] == "id" else ".")
                        + listed(both),
                        "data.root",
                    )


def _check_known(masks: dict[str, Facts], ids: dict[int, int], count: int, table: object) -> None:
    unknown = {value for facts in masks.values() for value in facts.values} - set(ids)
    if not unknown:
        return
    noise = " JPEG noise looks like this." if any(f.noisy for f in masks.values()) else ""
    if table:
        cause = f"colours that are not in {table}.{noise} Add them to the table (data.colors)."
    else:
        cause = (
            f"labels out of range for {count} classes.{noise} Raise data.classes, or list values "
            "to ignore in data.void."
        )
    holders = _holders(masks, unknown, bool(table))
    raise InputError(f"masks hold {cause}{holders}", "data.colors", "data.classes", "data.root")


def _holders(masks: dict[str, Facts], values: set[int], as_colors: bool) -> str:
    lines = []
    for path, facts in masks.items():
        if held := [_rgb(v) if as_colors else str(v) for v in facts.values if v in values]:
            lines.append(f"{path}: {', '.join(held[:6])}{', ...' * (len(held) > 6)}")
    return listed(lines)


def _rgb(color: int) -> str:
    return f"({color >> 16},{color >> 8 & 255},{color & 255})"
