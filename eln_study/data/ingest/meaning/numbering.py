"""Masks whose values are class ids: from 0, from 1, or too scattered to be ids at all."""

from __future__ import annotations

from collections.abc import Collection

from eln_study.config.settings import VOID
from eln_study.data.ingest.meaning.census import WHITE, Census, color_text
from eln_study.data.ingest.meaning.legend import Legend, is_ground
from eln_study.data.ingest.wording import readings, to_paste
from eln_study.errors import InputError, listed

_MOST_UNUSED_IDS = 32
"""With more ids unused than this, even a palette holds grey levels or noise, not class ids."""
_MOST_TO_PASTE = 40
_MOST_SPECKS = 16


def numbered(
    census: Census, legend: Legend | None, count: int, void: Collection[int], notices: list[str]
) -> tuple[dict[int, int], int]:
    """The class of each value, and the number of classes. `count` is 0 where nothing states it."""
    values = [value for value in census.values if value not in void and value not in WHITE]
    usable = [value for value in values if 0 <= value < VOID]
    first = int(_starts_at_one(usable, legend, count, void))
    if not count:
        _check_countable(census, usable, first, void)
        count = usable[-1] + 1 - first
        notices += _instances(census, usable)
    elif legend and not first and usable[-1:] == [count] and not is_ground(legend.names[0]):
        raise unnamed_zero(census, legend, {number + 1: number for number in range(count)})
    if first:
        one = f"'{legend.names[0]}'" if legend else "the first class"
        other = {n: "void" if n in void else n for n in range(usable[-1] + 1)}
        zero = "void" if 0 in void else "in no mask"
        text = f"The value 0 is {zero}, so classes are counted from 1, which is {one}."
        if usable[-1] < count:
            text += f" To count from 0: {to_paste({'values': other})}"
        notices.append(text)
    elif legend and usable and 0 not in usable:
        shifted = {0: "void"} | {n + 1: name for n, name in enumerate(legend.names)}
        notices.append(
            f"'{legend.names[0]}' is read as the value 0, which is never scored. If it is 1: "
            + to_paste({"values": shifted})
        )
    notices += _thin_lines(census, usable)
    return {number + first: number for number in range(count)}, count


def _starts_at_one(
    usable: list[int], legend: Legend | None, count: int, void: Collection[int]
) -> bool:
    if 0 in usable or not usable:
        return False
    if legend and 0 in void and not is_ground(legend.names[0]):
        return True
    if count:
        return usable[-1] == count
    return usable[0] == 1 and len(usable) > 1


def unnamed_zero(census: Census, legend: Legend, ids: dict[int, int]) -> InputError:
    """For masks that hold 0, where the names seem to begin with the value 1."""
    named = {value: "void" if n == VOID else legend.names[n] for value, n in ids.items()}
    choices: list[tuple[str, dict[str, object]]] = [
        ("0 is not scored", {"void": "[0]"}),
        ("0 is a class", {"values": {0: "background"} | named}),
    ]
    if max(ids) not in census.pixels:
        choices.append(("0 is the first name", {"values": dict(enumerate(legend.names))}))
    return InputError(
        f"{legend.source} names {len(legend.names)} classes, which leaves no name for the masks' "
        f"value 0. Add one to it, or choose a reading:{readings(*choices)}",
        "data.class_names",
        "data.root",
    )


def _check_countable(census: Census, usable: list[int], first: int, void: Collection[int]) -> None:
    if noisy := [f"{path}: {len(f.values)} values" for path, f in census.masks if f.noisy]:
        raise InputError(
            "masks hold scattered values, as JPEG noise or smooth resizing leaves them. If they "
            "show one kind of object, set data.binary=true. Otherwise export them again as PNG, or "
            f"set data.classes if these really are classes.{listed(noisy)}",
            "data.root",
        )
    beyond = [value for value in census.values if value > VOID and value not in {*WHITE, *void}]
    if not usable or usable[-1] < 1:
        if beyond:
            raise InputError(_codes(census, beyond, void), "data.root")
        raise InputError(
            f"the masks hold fewer than two classes: only {census.spelled(census.values)}. If 255 "
            "is the object, set data.binary=true.",
            "data.binary",
        )
    unused = usable[-1] + 1 - first - len(usable)
    # A palette shows that a tool wrote ids, of which a small set may use few.
    indexed = all(facts.colors for _, facts in census.masks)
    most = _MOST_UNUSED_IDS if indexed else min(_MOST_UNUSED_IDS, max(4, len(usable)))
    if unused > most:
        far = [value for rank, value in enumerate(usable) if value - first - rank > most]
        raise InputError(_codes(census, far, void), "data.root")


def _codes(census: Census, far: list[int], void: Collection[int]) -> str:
    return (
        "masks hold labels far out of the range of the others, as grey levels, codes or JPEG noise "
        "would be. List values to ignore in data.void, or choose a reading:"
        f"{other_readings(census, None, void)}\nThey are in:{census.holders(far)}"
    )


def other_readings(census: Census, legend: Legend | None, void: Collection[int]) -> str:
    """The ways to read values that are not the ids 0, 1, 2..."""
    values = [value for value in census.values if value not in void and value >= 0]
    ids = [value for value in values if value not in WHITE]
    choices: list[tuple[str, dict[str, object]]] = []
    for what, own in (("each value is a class", values), ("the same, with 255 as void", ids)):
        fits = len(own) == len(legend.names) if legend else 2 <= len(own) <= _MOST_TO_PASTE
        if fits and (own is values or own != values) and own != list(range(len(own))):
            classes = legend.names if legend else range(len(own))
            what = what if choices or own is values else "each value but 255 is a class"
            choices.append((what, {"values": dict(zip(own, classes, strict=True))}))
    if not legend or len(legend.names) <= 2:
        choices.append(("one kind of object, in any value but 0", {"binary": "true"}))
    if not legend and ids and 0 < ids[-1] < VOID:
        choices.append(("the values are class ids", {"classes": ids[-1] + 1}))
    return readings(*choices)


def _instances(census: Census, usable: list[int]) -> list[str]:
    """A notice if every mask counts up from 1 without a gap, as instance ids do."""
    held = [[value for value in f.values if 0 < value < VOID] for _, f in census.masks]
    counted = sum(ids == list(range(1, len(ids) + 1)) for ids in held)
    if len({len(ids) for ids in held if ids}) < 2 or counted < 0.98 * len(held):
        return []
    if usable[0] or usable[-1] < 3 or any(facts.volume for _, facts in census.masks):
        return []
    return [
        f"Every mask counts up from 1 without a gap, at most to {usable[-1]}, as instance ids do. "
        "They are read as classes. If they number objects of one kind: --set data.binary=true"
    ]


def _thin_lines(census: Census, usable: list[int]) -> list[str]:
    solid = [value for value in census.values if census.solidity([value]) > 0.25]
    between = [value for value in usable if solid and solid[0] < value < solid[-1]]
    thin = [value for value in between if census.solidity([value]) < 0.02]
    if not thin:
        specks = [v for v in usable if not census.inner[v] and census.pixels[v] <= _MOST_SPECKS]
        held = [path for path, facts in census.masks if set(specks).intersection(facts.values)]
        return [
            f"The ids {census.spelled(specks)} occur only as a few stray pixels, as in {path}. If "
            "they are no classes, list them in data.void."
            for path in held[:1]
        ]
    return [
        f"The ids {census.spelled(thin)} occur only as thin lines or specks between others, as "
        "smooth resizing leaves them. If they are no classes, resize the masks by nearest "
        "neighbour, or list these ids in data.void."
    ]


def check_palettes(census: Census, *, trusted: bool) -> None:
    """Refuse palettes that were built for each file, whose ids mean nothing across files.

    Where the classes are known, one id may have several colours: two tools may have drawn them.
    """
    first: dict[tuple[str, int], tuple[int, int, str]] = {}
    for path, facts in census.masks:
        for value, color in zip(facts.values, facts.colors, strict=False):
            marks = [("color", color)] if trusted else [("color", color), ("id", value)]
            for mark in marks if value != VOID else ():
                other = first.setdefault(mark, (value, color, path))
                if other[:2] != (value, color):
                    both = (other, (value, color, path))
                    raise InputError(
                        "the masks' palettes disagree, so their ids are not classes. Give a colour "
                        "table with data.colors"
                        + (", or set data.classes if they are." if mark[0] == "id" else ".")
                        + listed([f"{p}: id {v} is {color_text(c)}" for v, c, p in both]),
                        "data.root",
                    )
