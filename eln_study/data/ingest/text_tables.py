"""Small text files as tools and spreadsheets write them: rows of cells, JSON or YAML."""

import csv
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from eln_study.config.yaml_file import Node, parse
from eln_study.errors import InputError

MAX_YAML_BYTES = 2**20
MAX_LINE = 20_000
_DELIMITERS = "\t;,|"
# A colour and a spreadsheet's error begin with # too.
_COMMENT = re.compile(r"#(?!(?:[0-9a-fA-F]{6}|N/A|[A-Z/0]+[!?])(?:$|[\s,;:]))")
_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]*)?(?:[eE]\+[0-9]{2})?")
_MOST_TITLE_ROWS = 4


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


def rows_of(text: str, path: Path) -> list[Row]:
    """The lines that hold something, split at the delimiter that most of them have."""
    lines = enumerate((line.strip(" \xa0") for line in text.split("\n")), start=1)
    kept = [(n, line) for n, line in lines if line.strip() and not _COMMENT.match(line.lstrip())]
    if long := next((n for n, line in kept if len(line) > MAX_LINE), None):
        raise InputError(f"{path}:{long}: a line of more than {MAX_LINE:,} characters.")
    if kept and (stated := re.fullmatch(r'"?sep=(.)"?', kept[0][1])):
        delimiter, kept = stated[1], kept[1:]
    else:
        counts = {mark: sum(mark in line for _, line in kept[:200]) for mark in _DELIMITERS}
        delimiter = max(counts, key=counts.__getitem__)
    rows = [Row(number, line.strip(), _cells(line, delimiter)) for number, line in kept]
    rows = [row for row in rows if any(row.cells)]
    filled = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell})
    first, last = (filled[0], filled[-1] + 1) if filled else (0, 0)
    return [row._replace(cells=row.cells[first:last]) for row in rows]


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line or delimiter == '"':
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "))
    return [cell.strip() for cell in cells]


def as_word(heading: str) -> str:
    """`Class Name`, `class_name` and `className` are one heading."""
    return re.sub(r"[\W_]", "", heading.lower())


def is_number(cell: str) -> bool:
    """A whole number, also as `128.0` or `1.28e+02`."""
    return len(cell) < 30 and bool(_NUMBER.fullmatch(cell)) and float(cell).is_integer()


def under_header(rows: list[Row], known: Callable[[str], object]) -> tuple[list[str], list[Row]]:
    """The headings, if a row near the top has a known one, and the rows below it."""
    for position, row in enumerate(rows[: min(_MOST_TITLE_ROWS, len(rows) - 1)]):
        filled = [cell for cell in row.cells if cell]
        words = [as_word(cell) for cell in row.cells]
        titled = all(sum(map(bool, above.cells)) < len(filled) for above in rows[:position])
        if titled and any(map(known, words)) and not any(map(is_number, filled)):
            return words, rows[position + 1 :]
    return [], rows


def structure_of(text: str, path: Path) -> Any:
    """The content of a JSON or YAML file, or `None` if the file is neither."""
    suffix = path.suffix.lower()
    if suffix == ".json" or re.match(r"""\s*(\{\s*["}]|\[\s*[\[{"\]])""", text):
        return parse_json(text, path)
    if suffix not in (".yaml", ".yml") and not re.match(r"\s*(\{\s*['0-9]|\[\s*')", text):
        return None
    if len(text) > MAX_YAML_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_YAML_BYTES // 1024:,} KiB.")
    return _as_typed(parse(text, str(path), path.parent, lines=True)) or []


def parse_json(text: str, path: Path | str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: not valid JSON: nested too deep, or a huge number.") from None


def _as_typed(node: Node) -> Any:
    """Scalars stay text, so that the class `no` and the image `007` keep their names."""
    if isinstance(node.value, dict):
        return {key: _as_typed(child) for key, child in node.value.items()}
    if isinstance(node.value, list):
        return [_as_typed(child) for child in node.value]
    return None if node.value is None else node.text
