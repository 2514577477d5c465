"""Masks without a table of values: ids from 0 or from 1, or one object in any value."""

from collections import Counter
from collections.abc import Sequence

from eln_study.config.background import is_ground
from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data.decode.masks import NO_DATA
from eln_study.data.ingest.masks.class_table import ClassTable
from eln_study.data.ingest.masks.value_counts import WHITE, ValueCounts, color_text
from eln_study.data.ingest.questions import Findings, Question, Reading, readings
from eln_study.errors import DataError, InputError, listed

_MOST_UNUSED_IDS = 32
"""With more ids unused than this, even a palette holds grey levels or noise, not class ids."""
_MOST_TO_PASTE = 40
_MOST_SPECKS = 16
_SOLID = 0.25
_LARGE_SHARE = 0.75
_BRIGHT = 32
"""Below this, edges cannot be told from ids."""


def numbered(
    counts: ValueCounts, legend: ClassTable | None, count: int, findings: Findings
) -> tuple[dict[int, int], int]:
    """The class of each value, and the number of classes. `count` is 0 where nothing states it."""
    usable = [value for value in counts.values if value not in counts.void and 0 <= value < VOID]
    first = int(_starts_at_one(usable, legend, count, 0 in counts.void))
    if not count:
        _check_countable(counts, usable, first)
        count = usable[-1] + 1 - first
        findings += _instances(counts, usable)
    elif legend and not first and usable[-1:] == [count] and not is_ground(legend.names[0]):
        raise unnamed_zero(counts, legend, {number + 1: number for number in range(count)})
    if first:
        one = f"'{legend.names[0]}'" if legend else "the first class"
        zero = "void" if 0 in counts.void else "in no mask"
        findings.append(f"The value 0 is {zero}, so classes are counted from 1, which is {one}.")
    elif legend and usable and 0 not in usable and not is_ground(legend.names[0]):
        shifted = {0: "void"} | {n + 1: name for n, name in enumerate(legend.names)}
        evidence = f"No mask holds 0, or {count}, so '{legend.names[0]}' may be 0 or 1."
        findings.append(Question("zero", evidence, "it is 0", [("it is 1", {"values": shifted})]))
    findings += _stray_ids(counts, usable)
    return {number + first: number for number in range(count)}, count


def _starts_at_one(
    usable: list[int], legend: ClassTable | None, count: int, zero_is_void: bool
) -> bool:
    if 0 in usable or not usable:
        return False
    if legend and zero_is_void and not is_ground(legend.names[0]):
        return True
    if count:
        return usable[-1] == count
    return usable[0] == 1 and len(usable) > 1


def unnamed_zero(counts: ValueCounts, legend: ClassTable, ids: dict[int, int]) -> InputError:
    """For masks that hold 0, where the names seem to begin with the value 1."""
    named = {value: "void" if n == VOID else legend.names[n] for value, n in ids.items()}
    choices: list[Reading] = [
        ("0 is not scored", {"void": "[0]"}),
        ("0 is a class", {"values": {0: "background"} | named}),
    ]
    if max(ids) not in counts.pixels:
        choices.append(("0 is the first name", {"values": dict(enumerate(legend.names))}))
    message = (
        f"{legend.source} names {len(legend.names)} classes, which leaves no name for the masks' "
        f"value 0. Add one to it, or choose a reading:{readings(*choices)}"
    )
    return DataError(message, "data.class_names")


def _check_countable(counts: ValueCounts, usable: list[int], first: int) -> None:
    far = [value for value in counts.values if value > VOID and value not in WHITE | counts.void]
    noisy = any(mask.noisy for _, mask in counts.masks)
    if max(usable, default=0) > 0:
        # A palette shows that a tool wrote ids, of which a small set may use few.
        indexed = all(mask.colors for _, mask in counts.masks)
        most = _MOST_UNUSED_IDS if indexed else min(_MOST_UNUSED_IDS, max(4, len(usable)))
        far = [value for rank, value in enumerate(usable) if value - first - rank > most]
    elif not far:
        message = f"the masks hold fewer than two classes: only {counts.spelled(counts.values)}."
        raise InputError(f"{message} If 255 is the object, set data.binary=true.", "data.binary")
    if far or noisy:
        raise DataError(
            "masks hold scattered values, or labels far out of the range of the others, as grey "
            "levels, codes, JPEG noise or smooth resizing leave them. List values to ignore in "
            f"data.void, or choose a reading:{other_readings(counts, None)}\nThey are in:"
            + counts.holders(far or usable[1:])
        )


def other_readings(counts: ValueCounts, legend: ClassTable | None) -> str:
    """The ways to read values that are not the ids 0, 1, 2..."""
    values = [value for value in counts.values if value not in counts.void and value >= 0]
    ids = [value for value in values if value not in WHITE]
    choices: list[Reading] = []
    solid = [value for value in values if counts.solidity([value]) > _SOLID]
    if 1 < len(solid) < len(values) and len(solid) == len(legend.names if legend else solid):
        what = f"{counts.spelled(solid)} are the classes, and the rest soft edges or stray pixels"
        mapping = dict(zip(solid, legend.names if legend else range(len(solid)), strict=True))
        choices.append((what, {"values": mapping | {"other": "void"}}))
    for what, own in (("each value is a class", values), ("each value but 255 is a class", ids)):
        fits = len(own) == len(legend.names) if legend else 2 <= len(own) <= _MOST_TO_PASTE
        if fits and (own is values or own != values) and own != list(range(len(own))):
            classes = legend.names if legend else range(len(own))
            choices.append((what, {"values": dict(zip(own, classes, strict=True))}))
    if not legend or len(legend.names) <= 2:
        choices.append(("one kind of object, in any value but 0", {"binary": "true"}))
    if not legend and ids and 0 < ids[-1] < VOID:
        choices.append(("the values are class ids", {"classes": ids[-1] + 1}))
    return readings(*choices)


def _instances(counts: ValueCounts, usable: list[int]) -> Findings:
    """Instance ids count up from 1 to a number that varies. A crop may leave a gap."""
    held = [[value for value in mask.values if 0 < value < VOID] for _, mask in counts.masks]
    held = [ids for ids in held if ids]
    counted = sum(ids[-1] == len(ids) for ids in held)
    usual = max(Counter(ids[-1] for ids in held).values())
    if usable[0] or usable[-1] < 3 or not usual < 0.8 * len(held) <= counted:
        return []
    evidence = f"{counted} of {len(held)} masks count up from 1, as instance ids do."
    reading = ("they number objects of one kind", {"binary": "true"})
    return [Question("instances", evidence, "each id is a class", [reading])]


def _stray_ids(counts: ValueCounts, usable: list[int]) -> Findings:
    solid = [value for value in usable if counts.solidity([value]) > _SOLID]
    between = [value for value in usable if solid and solid[0] < value < solid[-1]]
    thin = [value for value in between if counts.solidity([value]) < 0.02]
    specks = [v for v in usable if not counts.inner[v] and counts.pixels[v] <= _MOST_SPECKS]
    stray = sorted({*thin, *specks})
    if not stray or not solid:
        return []
    kind = "thin lines between others, as smooth resizing leaves" if thin else "a few stray pixels"
    evidence = f"The ids {counts.spelled(stray)} occur only as {kind}.{counts.holders(stray, 3)}"
    settings: dict[str, object] = {"void": sorted({*counts.void, *stray} - {NO_DATA})}
    kept = [value for value in usable if value not in stray]
    if stray[0] < kept[-1]:  # else they would stay as classes without pixels
        settings["values"] = {value: number for number, value in enumerate(kept)}
    reading = ("they are no classes", settings)
    return [Question("stray_ids", evidence, "they are classes", [reading])]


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
                    raise DataError(
                        "the masks' palettes disagree, so their ids are not classes. Give a colour "
                        "table with data.colors"
                        + (", or set data.classes if they are." if mark[0] == "id" else ".")
                        + listed([f"{p}: id {v} is {color_text(c)}" for v, c, p in both])
                    )


def stated_binary(counts: ValueCounts, findings: Findings) -> dict[int, int]:
    """For `data.binary=true`: every value but 0 is the object, unless the edges are soft."""
    values = [value for value in counts.values if value not in counts.void]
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
        findings.append(
            f"The masks have soft edges or noise, so values from {least} up are read as the "
            "object, and lower ones as background. To cut elsewhere, set data.values."
        )
    # A negative value marks a gap more often than an object, so it is left to be named.
    return {value: int(value >= least) for value in values if value >= 0}


def check_share(
    counts: ValueCounts, ids: dict[int, int], names: Sequence[str], data: Data
) -> Findings:
    """Asks if the object fills the masks, as a background that is not black would."""
    values = [value for value, number in ids.items() if number == 1]
    share = counts.total(values) / max(1, counts.total(ids))
    if share < _LARGE_SHARE:
        return []
    was_cut = any(value > 0 and number == 0 for value, number in ids.items())
    span = f"{min(values)}-{max(values)}" if was_cut else max(values, key=counts.pixels.__getitem__)
    ground, thing = names or ("background", "object")
    keep = {"binary": "true"} if data.binary else {}
    swapped = {**keep, "values": {span: ground, "other": thing}}
    evidence = f"{share:.0%} of the pixels are read as the object, since only black is background."
    reading = (f"the value or brightness {span} is the background", swapped)
    return [Question("inverted", evidence, "the object is that large", [reading])]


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


def is_binary(counts: ValueCounts, count: int) -> bool:
    """True if the masks hold only 0 and white, and no more than two classes are named."""
    values = {value for _, mask in counts.masks if not mask.bilevel for value in mask.values}
    return count in (0, 2) and {0} < (values - counts.void) | {0} <= {0, *WHITE}
