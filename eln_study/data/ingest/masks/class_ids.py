"""Masks without a table of values: ids from 0 or from 1, or one object in any value."""

from __future__ import annotations

from collections.abc import Collection

from eln_study.config.settings import VOID
from eln_study.data.ingest.masks.class_table import ClassTable, is_ground
from eln_study.data.ingest.masks.value_counts import WHITE, ValueCounts, color_text
from eln_study.data.ingest.questions import readings, to_paste
from eln_study.errors import InputError, listed

_MOST_UNUSED_IDS = 32
"""With more ids unused than this, even a palette holds grey levels or noise, not class ids."""
_MOST_TO_PASTE = 40
_MOST_SPECKS = 16


def numbered(
    counts: ValueCounts,
    legend: ClassTable | None,
    count: int,
    void: Collection[int],
    notices: list[str],
) -> tuple[dict[int, int], int]:
    """The class of each value, and the number of classes. `count` is 0 where nothing states it."""
    values = [value for value in counts.values if value not in void and value not in WHITE]
    usable = [value for value in values if 0 <= value < VOID]
    first = int(_starts_at_one(usable, legend, count, void))
    if not count:
        _check_countable(counts, usable, first, void)
        count = usable[-1] + 1 - first
        notices += _instances(counts, usable)
    elif legend and not first and usable[-1:] == [count] and not is_ground(legend.names[0]):
        raise unnamed_zero(counts, legend, {number + 1: number for number in range(count)})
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
    notices += _thin_lines(counts, usable)
    return {number + first: number for number in range(count)}, count


def _starts_at_one(
    usable: list[int], legend: ClassTable | None, count: int, void: Collection[int]
) -> bool:
    if 0 in usable or not usable:
        return False
    if legend and 0 in void and not is_ground(legend.names[0]):
        return True
    if count:
        return usable[-1] == count
    return usable[0] == 1 and len(usable) > 1


def unnamed_zero(counts: ValueCounts, legend: ClassTable, ids: dict[int, int]) -> InputError:
    """For masks that hold 0, where the names seem to begin with the value 1."""
    named = {value: "void" if n == VOID else legend.names[n] for value, n in ids.items()}
    choices: list[tuple[str, dict[str, object]]] = [
        ("0 is not scored", {"void": "[0]"}),
        ("0 is a class", {"values": {0: "background"} | named}),
    ]
    if max(ids) not in counts.pixels:
        choices.append(("0 is the first name", {"values": dict(enumerate(legend.names))}))
    return InputError(
        f"{legend.source} names {len(legend.names)} classes, which leaves no name for the masks' "
        f"value 0. Add one to it, or choose a reading:{readings(*choices)}",
        "data.class_names",
        "data.root",
    )


def _check_countable(
    counts: ValueCounts, usable: list[int], first: int, void: Collection[int]
) -> None:
    if noisy := [f"{path}: {len(f.values)} values" for path, f in counts.masks if f.noisy]:
        raise InputError(
            "masks hold scattered values, as JPEG noise or smooth resizing leaves them. If they "
            "show one kind of object, set data.binary=true. Otherwise export them again as PNG, or "
            f"set data.classes if these really are classes.{listed(noisy)}",
            "data.root",
        )
    beyond = [value for value in counts.values if value > VOID and value not in {*WHITE, *void}]
    if not usable or usable[-1] < 1:
        if beyond:
            raise InputError(_codes(counts, beyond, void), "data.root")
        raise InputError(
            f"the masks hold fewer than two classes: only {counts.spelled(counts.values)}. If 255 "
            "is the object, set data.binary=true.",
            "data.binary",
        )
    unused = usable[-1] + 1 - first - len(usable)
    # A palette shows that a tool wrote ids, of which a small set may use few.
    indexed = all(facts.colors for _, facts in counts.masks)
    most = _MOST_UNUSED_IDS if indexed else min(_MOST_UNUSED_IDS, max(4, len(usable)))
    if unused > most:
        far = [value for rank, value in enumerate(usable) if value - first - rank > most]
        raise InputError(_codes(counts, far, void), "data.root")


def _codes(counts: ValueCounts, far: list[int], void: Collection[int]) -> str:
    return (
        "masks hold labels far out of the range of the others, as grey levels, codes or JPEG noise "
        "would be. List values to ignore in data.void, or choose a reading:"
        f"{other_readings(counts, None, void)}\nThey are in:{counts.holders(far)}"
    )


def other_readings(counts: ValueCounts, legend: ClassTable | None, void: Collection[int]) -> str:
    """The ways to read values that are not the ids 0, 1, 2..."""
    values = [value for value in counts.values if value not in void and value >= 0]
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


def _instances(counts: ValueCounts, usable: list[int]) -> list[str]:
    """A notice if every mask counts up from 1 without a gap, as instance ids do."""
    held = [[value for value in f.values if 0 < value < VOID] for _, f in counts.masks]
    counted = sum(ids == list(range(1, len(ids) + 1)) for ids in held)
    if len({len(ids) for ids in held if ids}) < 2 or counted < 0.98 * len(held):
        return []
    if usable[0] or usable[-1] < 3 or any(facts.volume for _, facts in counts.masks):
        return []
    return [
        f"Every mask counts up from 1 without a gap, at most to {usable[-1]}, as instance ids do. "
        "They are read as classes. If they number objects of one kind: --set data.binary=true"
    ]


def _thin_lines(counts: ValueCounts, usable: list[int]) -> list[str]:
    solid = [value for value in counts.values if counts.solidity([value]) > 0.25]
    between = [value for value in usable if solid and solid[0] < value < solid[-1]]
    thin = [value for value in between if counts.solidity([value]) < 0.02]
    if not thin:
        specks = [v for v in usable if not counts.inner[v] and counts.pixels[v] <= _MOST_SPECKS]
        held = [path for path, facts in counts.masks if set(specks).intersection(facts.values)]
        return [
            f"The ids {counts.spelled(specks)} occur only as a few stray pixels, as in {path}. If "
            "they are no classes, list them in data.void."
            for path in held[:1]
        ]
    return [
        f"The ids {counts.spelled(thin)} occur only as thin lines or specks between others, as "
        "smooth resizing leaves them. If they are no classes, resize the masks by nearest "
        "neighbour, or list these ids in data.void."
    ]


def check_palettes(counts: ValueCounts, *, trusted: bool) -> None:
    """Refuse palettes that were built for each file, whose ids mean nothing across files.

    Where the classes are known, one id may have several colours: two tools may have drawn them.
    """
    first: dict[tuple[str, int], tuple[int, int, str]] = {}
    for path, facts in counts.masks:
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


_BRIGHT = 32
"""Below this, edges cannot be told from ids."""
_LARGE_SHARE = 0.75
_IMPLAUSIBLE_SHARE = 0.9


def stated_binary(counts: ValueCounts, void: Collection[int], notices: list[str]) -> dict[int, int]:
    """For `data.binary=true`: every value but 0 is the object, unless the edges are soft."""
    values = [value for value in counts.values if value not in void]
    top, lossy = max(values, default=0), any(facts.lossy for _, facts in counts.masks)
    if lossy and top < _BRIGHT:
        raise InputError(
            f"the masks are JPEG files with values up to {top}, in which noise cannot be told from "
            "the object. Export them again as PNG.",
            "data.binary",
        )
    soft = lossy or _is_soft(counts, values, top)
    least = top // 2 + 1 if soft else 1
    if soft:
        notices.append(
            f"The masks have soft edges or noise, so values from {least} up are read as the "
            "object, and lower ones as background. To cut elsewhere, set data.values."
        )
    elif len(found := [value for value in values if value > 0]) > 1:
        notices.append(f"The values {counts.spelled(found)} are all read as the object.")
    # A negative value marks a gap more often than an object, so it is left to be named.
    return {value: int(value >= least) for value in values if value >= 0}


def check_share(
    counts: ValueCounts,
    ids: dict[int, int],
    names: tuple[str, ...] | None,
    *,
    is_stated: bool = False,
) -> list[str]:
    """A notice if the object fills the masks, as a background that is not black would.

    Raises instead if `data.binary=true` leaves no background, or merges it with the object.
    """
    values = [value for value, number in ids.items() if number == 1]
    share = counts.total(values) / max(1, counts.total(ids))
    if share < _LARGE_SHARE:
        return []
    ground, thing = names or ("background", "object")
    commonest = max(values, key=counts.pixels.__getitem__)
    was_cut = any(value > 0 and number == 0 for value, number in ids.items())
    span = f"{min(values)}-{max(values)}" if was_cut else commonest
    keep: dict[str, object] = {"binary": "true"} if is_stated else {}
    swapped = keep | {"values": {span: ground, "other": thing}}
    merges = not was_cut and len(values) > 1 and 2 * counts.pixels[commonest] > counts.total(ids)
    if is_stated and (share == 1 or (share >= _IMPLAUSIBLE_SHARE and merges)):
        choices = [(f"the commonest value or brightness, {span}, is background", swapped)]
        if share < 1:
            choices.append(
                ("the object is that large", keep | {"values": {0: ground, "other": thing}})
            )
        raise InputError(
            f"data.binary=true makes {share:.0%} of the pixels the object, since it takes only 0, "
            "or black, as background. If the masks show several classes, unset it, and give "
            f"data.colors or data.values. Otherwise choose a reading:{readings(*choices)}",
            "data.binary",
        )
    return [
        f"{share:.0%} of the pixels are read as the object. Look at the overlays. If the value or "
        f"brightness {span} is the background: {to_paste(swapped)}"
    ]


def _is_soft(counts: ValueCounts, values: list[int], top: int) -> bool:
    low = [value for value in values if 0 < value <= top // 2]
    if top < _BRIGHT or not low:
        return False
    # Thin objects stored as 1 are no edge: their masks hold nothing brighter.
    alone = sum(facts.counts[-1] for _, facts in counts.masks if facts.values == [0, 1])
    if alone > max(8, counts.total(low) / 2):
        return False
    # Instance ids are spread evenly. Soft masks are mostly at their brightest.
    peak = counts.total(value for value in values if value >= 0.9 * top)
    peaked = 3 * peak >= counts.total(value for value in values if value > top // 2)
    return counts.solidity(low) < 0.3 and (peaked or any(facts.noisy for _, facts in counts.masks))


def is_binary(counts: ValueCounts, void: Collection[int], count: int) -> bool:
    """True if the masks hold only 0 and white. Refuses masks with a few other pixels too."""
    deep = [facts for _, facts in counts.masks if not facts.bilevel]
    values = {value for facts in deep for value in facts.values}
    white = (values & WHITE).difference(void)
    if count not in (0, 2) or not white:
        return False
    others = sorted(values.difference({0}, white, void))
    if not others:
        return True
    holding = [facts for facts in deep if white.intersection(facts.values)]
    pure = sum(set(facts.values) <= {0, *white} for facts in holding)
    share, solid = counts.total(others) / counts.total(white), counts.solidity(others) > 0
    counting = solid and others == list(range(1, len(others) + 1))
    # Stray values are few, and either in a minority of the masks or mere specks.
    stray = (share < 0.05 and pure >= len(holding) / 2) or (share < 0.01 and not solid)
    mixed = others == [1] and pure == len(holding)
    if (stray and not counting) or mixed:
        cause = "0 and 1 in other files" if mixed else "a few stray pixels of other values"
        raise InputError(
            f"the masks hold 0 and {max(white)}, and {cause}. Correct these files:"
            f"{counts.holders(others)}\nOr choose a reading:"
            + readings(
                (f"{max(white)} is the object", {"binary": "true"}),
                (f"{max(white)} is void, and the others are classes", {"binary": "false"}),
            ),
            "data.root",
        )
    return False
