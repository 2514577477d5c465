"""Files that list classes, in any of the forms that tools write, as entries of one kind."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from eln_study.config.text import read_text
from eln_study.data.ingest.text_tables import (
    Row,
    as_word,
    is_number,
    rows_of,
    structure_of,
    under_header,
)
from eln_study.errors import InputError

MAX_BYTES = 4 * 2**20

# For each column, its headings, best first.
_HEADINGS = {
    "name": (
        *("name", "names", "classname", "classnames", "labelname", "categoryname", "title"),
        *("class", "classes", "label", "labels", "category", "categories", "objectnames"),
    ),
    "id": (
        *("pixelvalue", "value", "labelvalue", "maskvalue", "greyvalue", "grayvalue", "pixel"),
        *("id", "classid", "labelid", "categoryid", "index", "idx", "classindex", "labelindex"),
        *("code", "number", "no", "label", "class"),
    ),
    "color": (
        *("color", "colour", "rgb", "hex", "colorrgb", "rgbcolor", "hexcolor", "hexcode"),
        *("rgbvalue", "rgbvalues", "colorcode"),
    ),
    "r": ("r", "red"),
    "g": ("g", "green"),
    "b": ("b", "blue"),
}
_KNOWN = {heading for headings in _HEADINGS.values() for heading in headings}
_HOLDERS = ("names", "id2label", "label2id", "classnames", "classes", "categories", "labels")
_HEX = re.compile(r"#?([0-9a-fA-F]{6})(?:[0-9a-fA-F]{2})?")
_RGB = r"(?P<rgb>[0-9]{1,3}[,\s]+[0-9]{1,3}[,\s]+[0-9]{1,3})"
_NAME = r"(?P<name>(?!-?[0-9]+[\s,;])[^\s{0}][^{0}]*)"
_COLOR_LINES = (
    re.compile(rf"{_NAME.format(':')}:\s*{_RGB}\s*(?::.*)?"),
    re.compile(rf"{_RGB}[,\s]+{_NAME.format(';')}"),
    re.compile(rf"{_NAME.format(',')},\s*{_RGB}"),
)
_ID_FIRST = re.compile(r"(?P<id>-?[0-9]{1,10})(?:\s*[:=,;|)]\s*|\.\s+|\s+-\s+|\s+)(?P<name>.*\S)")
_ID_LAST = re.compile(r"(?P<name>.*?[^\s:=,;|])(?P<mark>[\s:=,;|]{1,20})(?P<id>-?[0-9]{1,10})")
_LONGEST_LINE = 300


class ClassEntry(NamedTuple):
    place: str
    name: str
    id: int | None = None
    color: int | None = None
    """Packed as 0xRRGGBB."""


def read_entries(path: Path) -> list[ClassEntry]:
    text = read_text(path, MAX_BYTES)
    if (structure := structure_of(text, path)) is not None:
        return _from_structure(structure, str(path))
    rows = rows_of(text, path)
    headings, below = under_header(rows, _KNOWN.__contains__)
    if len(headings) < 2 and len(rows) > 1:
        headings, below = _under_spaced_header(rows)
    ragged = len({len(row.cells) for row in rows}) > 1
    if len(headings) > 1 and ragged and not any(re.search("[0-9#]", row.text) for row in below):
        return _bare(rows, path)  # names that list synonyms, such as "sign, label"
    if len(headings) > 1:
        records = [dict(zip(headings, row.cells, strict=False)) for row in below]
        return _from_records(records, [f"{path}:{row.line}" for row in below])
    if not headings and _has_unknown_header(below):
        below = below[1:]
    if len(below) == 1 and len(below[0].cells) > 1 and not any(map(is_number, below[0].cells)):
        return [ClassEntry(f"{path}:{below[0].line}", cell) for cell in below[0].cells if cell]
    if long := next((row for row in below if len(row.text) > _LONGEST_LINE), None):
        raise InputError(f"{path}:{long.line}: too long for a class. Name one class a line.")
    return _colored(below, path) or _numbered(below, path) or _bare(below, path)


def _has_unknown_header(rows: list[Row]) -> bool:
    """Two words above rows that each hold a number and a name are headings, in any language."""
    numbers = [sum(map(is_number, row.cells)) if len(row.cells) == 2 else -1 for row in rows]
    return len(rows) > 2 and numbers[0] == 0 and set(numbers[1:]) == {1}


def _under_spaced_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    headings = [as_word(word) for word in rows[0].text.split()]
    name = next((n for n, word in enumerate(headings) if word in _HEADINGS["name"]), None)
    if name is None or not _KNOWN.issuperset(headings):
        return [], rows
    below = []
    for row in rows[1:]:
        words = row.text.split()
        end = name + 1 + max(0, len(words) - len(headings))
        below.append(row._replace(cells=[*words[:name], " ".join(words[name:end]), *words[end:]]))
    return headings, below


def _from_structure(content: Any, place: str) -> list[ClassEntry]:
    if isinstance(content, dict):
        keys = {as_word(key): value for key, value in content.items()}
        holder = next((keys[k] for k in _HOLDERS if isinstance(keys.get(k), list | dict)), None)
        if holder is not None:
            entries = _from_structure(holder, place)
            colors = keys.get("palette") or keys.get("colors")
            if isinstance(colors, list) and len(colors) == len(entries):
                pairs = zip(entries, colors, strict=True)
                return [entry._replace(color=_color(color, place)) for entry, color in pairs]
            return entries
        content = [_record(key, value, place) for key, value in content.items()]
    if isinstance(content, list) and all(isinstance(item, dict) for item in content):
        records = [{as_word(key): value for key, value in item.items()} for item in content]
        return _from_records(records, [place] * len(records))
    if isinstance(content, list) and all(isinstance(item, str | int) for item in content):
        return [ClassEntry(place, str(item).strip()) for item in content]
    raise InputError(f"{place}: holds no classes. Give a list of names, or a mapping of id: name.")


def _record(key: str, value: Any, place: str) -> dict[str, Any]:
    own = {"id" if is_number(key) else "name": key}
    if isinstance(value, dict):
        return own | value
    if isinstance(value, list) or (isinstance(value, str) and re.match(r"#|\(?[0-9]+,", value)):
        return own | {"color": value}
    if isinstance(value, str | int) and (is_number(key) or is_number(str(value))):
        return own | {"name" if is_number(key) else "id": value}
    raise InputError(f"{place}: '{key[:60]}' is no class. Give a list of names, or id: name.")


def _from_records(records: Sequence[dict[str, Any]], places: Sequence[str]) -> list[ClassEntry]:
    def columns(kind: str) -> list[str]:
        return [heading for heading in _HEADINGS[kind] if records and heading in records[0]]

    def numeric(heading: str) -> bool:
        return all(is_number(str(record.get(heading))) for record in records)

    names = sorted(columns("name"), key=numeric)
    ids = [heading for heading in columns("id") if heading not in names[:1]]
    ids = [heading for heading in ids if numeric(heading) or heading not in names]
    channels = [heading for channel in "rgb" for heading in columns(channel)[:1]]
    colors = channels if len(channels) == 3 else columns("color")[:1]
    others = [h for h in (records[0] if records else ()) if h not in _KNOWN and not numeric(h)]
    if not names and len(others) == 1:
        names = others
    if records and not names and not colors:
        raise InputError(f"{places[0]}: no column holds class names. Call that column 'name'.")
    entries = []
    for position, (record, place) in enumerate(zip(records, places, strict=True)):
        if ids and not is_number(number := str(record.get(ids[0], ""))):
            raise InputError(f"{place}: '{number[:60]}' is no class id. Give a whole number.")
        own_id = int(float(number)) if ids else None
        name = record.get(names[0]) if names else f"class {position if own_id is None else own_id}"
        if not isinstance(name, str | int) or not str(name).strip():
            raise InputError(f"{place}: a class has no name. Give it one.")
        color = _color([record.get(heading) for heading in colors], place) if colors else None
        entries.append(ClassEntry(place, str(name).strip(), own_id, color))
    return entries


def _color(given: Any, place: str) -> int:
    while isinstance(given, list) and len(given) == 1:
        given = given[0]
    if isinstance(given, str) and (match := _HEX.fullmatch(given.strip())):
        return int(match[1], 16)
    parts = given if isinstance(given, list) else re.findall(r"-?[0-9.]+", str(given))
    channels = [int(float(part)) if is_number(str(part)) else -1 for part in parts[:3]]
    if len(parts) not in (3, 4) or not all(0 <= channel <= 255 for channel in channels):
        raise InputError(f"{place}: a colour should be R,G,B from 0 to 255, or #RRGGBB.")
    return channels[0] << 16 | channels[1] << 8 | channels[2]


def _colored(rows: list[Row], path: Path) -> list[ClassEntry]:
    """Lines without a header that each hold a colour, and perhaps an id and an opacity."""
    places = [f"{path}:{row.line}" for row in rows]
    usual = [
        next(filter(None, (f.fullmatch(row.text) for f in _COLOR_LINES)), None) for row in rows
    ]
    if all(usual):
        return [
            ClassEntry(place, _unquoted(match["name"]), None, _color(match["rgb"], place))
            for place, match in zip(places, filter(None, usual), strict=True)
        ]
    parts = [_name_and_numbers(row) for row in rows]
    if sum(len(numbers) >= 3 for _, numbers in parts) <= len(rows) / 2:
        return []
    widths = [len(numbers) for _, numbers in parts]
    width = max(set(widths), key=widths.count)
    if odd := [place for place, own in zip(places, widths, strict=True) if own != width]:
        raise InputError(f"{odd[0]}: should be like the other lines, such as 'name:R,G,B'.")
    columns = list(zip(*(numbers for _, numbers in parts), strict=True))
    id_column = _id_column(columns, path)
    start = 1 if id_column == 0 else 0
    spaced = len({name for name, _ in parts}) == 1  # "class 1 128 0 0": the id ends the name
    entries = []
    for position, (place, (name, numbers)) in enumerate(zip(places, parts, strict=True)):
        own_id = None if id_column is None else numbers[id_column]
        if spaced or not name:
            name = f"{name or 'class'} {position if own_id is None else own_id}"
        entries.append(ClassEntry(place, name, own_id, _color(numbers[start : start + 3], place)))
    return entries


def _name_and_numbers(row: Row) -> tuple[str, list[int]]:
    def spelled(match: re.Match[str]) -> str:
        return " ".join(map(str, bytes.fromhex(match[1])))

    cells = [re.sub(r"#([0-9a-fA-F]{6})(?:[0-9a-fA-F]{2})?\b", spelled, c) for c in row.cells]
    words = [[word for word in re.split(r"""[\s,;:=()\[\]"']+""", cell) if word] for cell in cells]
    numbers = [word for cell in words if all(map(is_number, cell)) for word in cell]
    names = [c for c, own in zip(cells, words, strict=True) if not all(map(is_number, own))]
    if len(numbers) < 3:
        numbers = [word for cell in words for word in cell if is_number(word)]
        names = [" ".join(word for cell in words for word in cell if not is_number(word))]
    return next(iter(names), ""), [int(float(number)) for number in numbers]


def _id_column(columns: list[tuple[int, ...]], path: Path) -> int | None:
    def counts(column: Sequence[int]) -> bool:
        ids = sorted(number for number in column if 0 <= number < 255)
        return len(ids) > 1 and ids[0] < 2 and all(b - a == 1 for a, b in pairwise(ids))

    if len(columns) == 3:
        return None
    if len(columns) > 4 or counts(columns[0]):
        return 0
    if counts(columns[3]):
        return 3
    if set(columns[3]) == {255} or set(columns[3][1:]) in ({255}, {1}):
        return None
    if all(a < b for a, b in pairwise(columns[0])):
        return 0
    raise InputError(f"{path}: which numbers are the colour? Add a header, such as id,name,r,g,b.")


def _numbered(rows: list[Row], path: Path) -> list[ClassEntry]:
    # In "1 person, individual", the comma is part of the name.
    in_cells = any(is_number(cell) for row in rows for cell in row.cells if len(row.cells) > 1)
    texts = ["\t".join(filter(None, row.cells)) if in_cells else row.text for row in rows]
    for form in (_ID_FIRST, _ID_LAST):
        matches = [match for text in texts if (match := form.fullmatch(text))]
        if len(matches) < len(rows):
            distinct = len({match["name"] for match in matches})  # unlike 2 wheeler, 3 wheeler
            if form is _ID_FIRST and distinct > max(1, len(rows) / 2):
                odd = next(r for r, t in zip(rows, texts, strict=True) if not form.fullmatch(t))
                raise InputError(f"{path}:{odd.line}: has no id, unlike the other lines.")
            continue
        ids = [int(match["id"]) for match in matches]
        names = [_unquoted(match["name"].split("\t")[0]) for match in matches]
        # "grade 1", "grade 2" and "1 euro", "2 euro" are names, not numbered lines.
        if not in_cells and not any(re.search("[:=]", row.text) for row in rows):
            repeated = len(set(names)) < len(names) or len(set(ids)) < len(ids)
            if repeated or (form is _ID_LAST and min(ids, default=0) > 1):
                continue
        return [
            ClassEntry(f"{path}:{row.line}", name, number)
            for row, name, number in zip(rows, names, ids, strict=True)
        ]
    return []


def _bare(rows: list[Row], path: Path) -> list[ClassEntry]:
    entries = []
    for row in rows:
        filled = [cell for cell in row.cells if cell]
        entries.append(
            ClassEntry(f"{path}:{row.line}", filled[0] if len(filled) == 1 else row.text)
        )
    return entries


def _unquoted(name: str) -> str:
    name = name.strip().rstrip(",")
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] and name[0] in "'\"" else name
