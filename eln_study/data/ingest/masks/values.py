"""Works out what the values in a data set's masks mean, and refuses what is unclear."""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

from eln_study.config.background import is_ground
from eln_study.config.data_settings import OTHER, Data, span
from eln_study.config.settings import VOID
from eln_study.data.decode.masks import NO_DATA, TRANSPARENT
from eln_study.data.ingest.masks.class_ids import (
    check_palettes,
    check_share,
    is_binary,
    numbered,
    other_readings,
    stated_binary,
    unnamed_zero,
)
from eln_study.data.ingest.masks.class_table import ClassTable
from eln_study.data.ingest.masks.value_counts import WHITE, ValueCounts
from eln_study.data.ingest.questions import Findings, Question, Reading, to_paste
from eln_study.errors import InputError


class Labels(NamedTuple):
    ids: dict[int, int]
    """The class of every value that occurs."""
    class_names: tuple[str, ...]
    findings: Findings


def interpret(counts: ValueCounts, legend: ClassTable | None, data: Data) -> Labels:
    """`legend` is the colour table where the masks are read by colour, and else their names."""
    findings: Findings = []
    tagged = _tagged_void(counts, legend, data)
    counts.void = set() if counts.by_color else {*data.void, NO_DATA, *tagged}
    if counts.by_color:
        assert legend is not None
        ids, names = _by_color(counts, legend, data, findings)
    elif data.values:
        check_palettes(counts, trusted=True)
        ids, names = _mapped(counts.values, legend, data)
    else:
        ids, names = _by_value(counts, legend, data, findings)
    if not 2 <= len(names) <= VOID:
        message = f"found {len(names)} class name(s); 2 to 255 are needed."
        raise InputError(message, "data.class_names", "data.values")
    if data.classes not in (None, len(names)):
        raise InputError(
            f"data.classes is {data.classes}, but the data names {len(names)} classes. Set "
            "data.classes to null, or data.class_names to other names.",
            "data.classes",
        )
    if not counts.by_color:
        ids = dict.fromkeys(WHITE, VOID) | ids | dict.fromkeys(counts.void, VOID)
    if unknown := [value for value in counts.values if value not in ids]:
        raise _unknown(unknown, counts, legend, data, len(names))
    if NO_DATA in counts.pixels:
        findings.append(
            "Some masks hold NaN or a raster's mark for no data, which is read as void."
        )
    if new := sorted(tagged.difference(data.void, WHITE)):
        findings.append(
            f"The masks' no-data tag says {counts.spelled(new)}, which is read as void."
        )
    if data.nodata and not data.values and not counts.by_color:
        findings += _tagged_classes(counts, ids, names, data)
    return Labels({value: ids[value] for value in counts.values}, names, findings)


def _tagged_void(counts: ValueCounts, legend: ClassTable | None, data: Data) -> set[int]:
    """The values that every mask holding them tags as no data.

    Tools often copy the image's tag to its mask. So 0, the usual background, stays a class, and so
    does a value that the names list, or that is one of only two.
    """
    if not data.nodata or data.values or counts.by_color or len(counts.values) < 3:
        return set()
    tagged = {facts.nodata for _, facts in counts.masks if facts.nodata}
    for _, facts in counts.masks:
        tagged -= set(facts.values) - {facts.nodata}
    if legend:
        tagged -= set(legend.ids or range(len(legend.names)))
    return tagged


def _tagged_classes(
    counts: ValueCounts, ids: dict[int, int], names: tuple[str, ...], data: Data
) -> Findings:
    tagged = {mask.nodata for _, mask in counts.masks if mask.nodata is not None}
    scored = sorted(value for value in tagged if ids[value] != VOID)
    if not scored or len(counts.values) < 3:
        return []
    evidence = (
        f"The masks' no-data tag says {scored[0]}, which is read as '{names[ids[scored[0]]]}'."
    )
    reading = (f"{counts.spelled(scored)} is not scored", {"void": [*data.void, *scored]})
    return [Question("nodata", evidence, "the tag is wrong", [reading])]


def _by_value(
    counts: ValueCounts, legend: ClassTable | None, data: Data, findings: Findings
) -> tuple[dict[int, int], tuple[str, ...]]:
    if legend and len(legend.names) == 1 and not is_ground(legend.names[0]):
        findings.append(f"{legend.source} names only the object, so 0 is called background.")
        stated = legend.ids and {0: 0} | {v: n if n == VOID else 1 for v, n in legend.ids.items()}
        fits = stated and len(stated) > 1 and set(counts.values) <= stated.keys()
        legend = ClassTable(("background", *legend.names), stated if fits else None, legend.source)
    count = len(legend.names) if legend else data.classes or 0
    check_palettes(counts, trusted=bool(count or data.binary))
    if data.binary:
        ids = stated_binary(counts, findings)
        if count > 2 and legend:
            findings.append(
                f"With data.binary=true, the {count} names of {legend.source} go unused."
            )
        names = legend.names if legend and count == 2 else ()
        findings += check_share(counts, ids, names, data)
        return ids, names or _unnamed(2)
    if legend and legend.ids:
        if 0 not in counts.pixels or 0 in {*legend.ids, *counts.void}:
            return legend.ids, legend.names
        if list(legend.ids) != list(range(1, count + 1)) or not is_ground(legend.names[0]):
            raise unnamed_zero(counts, legend, legend.ids)
        findings.append(f"{legend.source} counts from 1, but '{legend.names[0]}' is read as 0.")
    if data.binary is None and is_binary(counts, count):
        ids, count = {0: 0, 1: 1} | dict.fromkeys(WHITE, 1), 2
        findings.append(
            "The masks hold only 0 and 255, so 255 is read as the object. "
            "If it is void, set data.binary=false."
        )
    else:
        ids, count = numbered(counts, legend, count, findings)
        findings += _white_as_void(counts, data, count)
    if count == 2 and (ids.keys() & WHITE or counts.masks[0][1].bilevel):
        scored = {value: ids[value] for value in counts.values if value in ids.keys() - counts.void}
        findings += check_share(counts, scored, legend.names if legend else (), data)
    return ids, legend.names if legend else _unnamed(count)


def _unnamed(count: int) -> tuple[str, ...]:
    return tuple(f"class {number}" for number in range(count))


def _white_as_void(counts: ValueCounts, data: Data, count: int) -> Findings:
    if data.binary is not None or VOID in data.void or VOID not in counts.pixels:
        return []
    white = [path for path, mask in counts.masks if mask.values == [0, VOID]]
    reading: Reading = ("255 is the object", {"binary": "true"})
    if counts.values == [0, VOID]:
        evidence = f"The masks hold only 0 and 255, so {count - 1} of {count} classes are in none."
    elif white and (count == 2 or 2 * len(white) > len(counts.masks)):
        evidence = f"{len(white)} mask(s), such as {white[0]}, hold only 0 and 255, others more."
    elif counts.values == [*range(count - 1), VOID]:
        evidence = "The masks hold 255, and none holds the id of the last class."
        ids = {value: number for number, value in enumerate(counts.values)}
        reading = ("255 is the last class", {"values": ids})
    else:
        return []
    return [Question("void_255", evidence, "255 is void", [reading])]


def _by_color(
    counts: ValueCounts, table: ClassTable, data: Data, findings: Findings
) -> tuple[dict[int, int], tuple[str, ...]]:
    """`data.void`, `data.values` and `data.binary` speak of the table's class ids."""
    ids, names = dict(table.ids or {}), table.names
    if TRANSPARENT in counts.pixels:
        ground = next((n for n, name in enumerate(names) if is_ground(name)), ids.get(0))
        if ground is None:
            ground, names = 0, ("background", *names)
            ids = {color: n if n == VOID else n + 1 for color, n in ids.items()}
        ids[TRANSPARENT] = ground
        name = "void" if ground == VOID else names[ground]
        findings.append(f"Transparent pixels of the masks are read as '{name}'.")
    classes = {number: number for number in range(len(names))}
    if data.values:
        classes, names = _mapped(list(classes), ClassTable(names, classes), data)
    elif data.binary and len(names) > 2:
        ground = next((n for n, name in enumerate(names) if is_ground(name)), 0)
        classes, names = {n: int(n != ground) for n in classes}, (names[ground], "object")
    classes |= dict.fromkeys((VOID, *data.void), VOID)
    if missed := [n for color, n in ids.items() if n not in classes and color in counts.pixels]:
        message = f"data.values leaves out class {missed[0]} of {table.source}. Add it."
        raise InputError(message, "data.values")
    return {color: classes.get(number, VOID) for color, number in ids.items()}, names


def _mapped(
    values: list[int], legend: ClassTable | None, data: Data
) -> tuple[dict[int, int], tuple[str, ...]]:
    """Apply `data.values` to the values that occur, which are in ascending order."""
    targets = dict.fromkeys(to for _, to in data.values if to != "void")
    if data.binary and len(targets) != 2:
        message = f"data.binary means two classes, but data.values gives {len(targets)}. Keep one."
        raise InputError(message, "data.values", "data.binary")
    names = tuple(to for to in targets if isinstance(to, str))
    ids: dict[int, int] = {}
    for key, to in sorted(data.values, key=lambda pair: pair[0] != OTHER):
        number = VOID if to == "void" else names.index(to) if isinstance(to, str) else to
        first, last = (values[0], values[-1]) if key == OTHER else span(key)
        ids |= dict.fromkeys(
            values[bisect_left(values, first) : bisect_right(values, last)], number
        )
    if names:
        return ids, names
    count = max((to for to in targets if isinstance(to, int)), default=-1) + 1
    if legend and data.class_names and not legend.ids and len(legend.names) >= count:
        return ids, legend.names
    count = max(count, data.classes or 0)
    return ids, _carried_over(legend, ids, count) if legend else _unnamed(count)


def _carried_over(legend: ClassTable, ids: dict[int, int], count: int) -> tuple[str, ...]:
    """Name each new class after the values that it merges, if the legend names those values."""
    own = legend.ids or {number: number for number in range(len(legend.names))}
    scored = {value: number for value, number in ids.items() if number != VOID}
    if not legend.ids and not scored.keys() <= own.keys():
        return legend.names if len(legend.names) == count else _unnamed(count)
    joined: list[list[str]] = [[] for _ in range(count)]
    for value, number in scored.items():
        if own.get(value, VOID) != VOID:
            joined[number].append(legend.names[own[value]])
    if not legend.ids and len(legend.names) == count and not all(len(j) == 1 for j in joined):
        return legend.names
    return tuple(" + ".join(parts) or f"class {n}" for n, parts in enumerate(joined))


def _unknown(
    unknown: list[int], counts: ValueCounts, legend: ClassTable | None, data: Data, count: int
) -> InputError:
    noisy = any(facts.noisy for _, facts in counts.masks)
    noise = " JPEG noise looks like this." if noisy else ""
    if counts.by_color and legend:
        cause = f"colours that are not in {legend.source}.{noise} Add them to it (data.colors)."
        if all(value & 0xFF < 64 and value == (value & 0xFF) * 0x010101 for value in unknown):
            cause += " If the masks hold ids, give that file as data.class_names instead."
    elif data.values:
        cause = f"values that data.values does not name. Add them, or add '{OTHER}: void'."
    elif unknown[-1] < 0:
        ignored = [*data.void, *unknown[:8]]
        cause = f"negative labels, out of range. To ignore them: {to_paste({'void': ignored})}"
    else:
        fix = f"Add their names to {legend.source}" if legend else "Raise data.classes"
        choices = other_readings(counts, legend)
        cause = (
            f"labels out of range for {count} classes.{noise} {fix}, or list values to ignore in "
            f"data.void.{choices and f' Or choose a reading:{choices}'}\nThey are in:"
        )
    places = ("data.colors", "data.values", "data.classes", "data.class_names", "data.root")
    return InputError(f"masks hold {cause}{counts.holders(unknown)}", *places)
