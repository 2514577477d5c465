"""Scores that others have reported, from a small CSV: a row a method, a column a table column."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from eln_study.config.text import read_text
from eln_study.config.value_types import parse_number
from eln_study.data.ingest.text_tables import Row, as_word, rows_of
from eln_study.errors import InputError
from eln_study.report.tables.table import from_csv_cell

_MOST_BYTES = 2**20
_NAMES = ("method", "methods", "name", "model", "arm", "approach")
_SOURCES = ("source", "reference", "citation", "paper")
_EMPTY = ("", "-", "--", "–", "—", "n/a", "#n/a", "na", "nan", "null", "none")
_DECIMAL = r"\+?([0-9]*[.,]?[0-9]+(?:e[+-]?[0-9]{1,2})?)\.? *%?"
_SCORE = re.compile(rf"{_DECIMAL}(?: *(?:±|\+/?-) *{_DECIMAL}| *\( *±? *{_DECIMAL} *\))?", re.I)


class Score(NamedTuple):
    mean: float
    sd: float | None
    text: str
    """With the digits that were given, and no more."""


class Reported(NamedTuple):
    name: str
    source: str
    scores: dict[int, Score]
    """By the position of their column."""


def read_reported(
    path: Path, columns: Sequence[Sequence[str]], top: float | None, notify: Callable[[str], None]
) -> list[Reported]:
    """`columns` holds the headings that mean each column. `top` is a perfect score, if known."""
    rows = rows_of(_unwrapped(read_text(path, _MOST_BYTES), path), path)
    start = next((n for n, row in enumerate(rows) if _places(row, columns)), None)
    wanted = ", ".join(f"'{names[0]}'" for names in columns)
    if start is None:
        raise InputError(
            f"{path}: no heading names a column of this table. The first row should have 'method', "
            f"and then any of {wanted}. A spreadsheet turns 1/20 into a date: write 5% there."
        )
    head, *body = rows[start:]
    places, words = _places(head, columns), list(map(as_word, head.cells))
    if len(set(places.values())) < len(places):
        raise InputError(f"{path}:{head.line}: two headings name the same column. Remove one.")
    source = next((n for n, word in enumerate(words) if word in _SOURCES), None)
    others = [n for n in range(len(words)) if n not in places and n != source]
    name = next((n for n in others if words[n] in _NAMES), others[0] if others else None)
    if name is None:
        raise InputError(f"{path}:{head.line}: add a column 'method', with each row's name.")
    if unused := [f"'{head.cells[n]}'" for n in others if n != name and head.cells[n]]:
        notify(f"{path}: not shown: {', '.join(unused)}. The table's columns are {wanted}.")
    found, width = [], max(n for n, cell in enumerate(head.cells, start=1) if cell)
    for row in (row for row in body if row.cells != head.cells):
        place, cells = f"{path}:{row.line}", row.cells + [""] * len(words)
        if any(row.cells[width:]):
            raise InputError(
                f"{place}: more cells than headings. Put quotes around text that has a comma, and "
                "write decimals with a point."
            )
        scores = {c: one for n, c in places.items() if (one := _score(cells[n], place, top))}
        if scores and not cells[name]:
            raise InputError(f"{place}: this row has scores, but no name.")
        if scores:
            cited = "" if source is None else cells[source]
            found.append(Reported(from_csv_cell(cells[name]), cited, scores))
        else:
            notify(f"{place}: not shown, as it has no score for this table.")
    if not found:
        raise InputError(f"{path}: there are no scores under the headings.")
    if top == 100 and all(one.mean <= 1 for row in found for one in row.scores.values()):
        raise InputError(f"{path}: no score is above 1. Give them in percent, as the table does.")
    return found


def _unwrapped(text: str, path: Path) -> str:
    """A line break inside a quoted cell becomes a space. Later lines keep their numbers."""
    lines: list[str] = []
    start = None
    for line in text.split("\n"):
        if start is None:
            start = len(lines)
            lines.append(line)
        else:
            lines[start] += f" {line}"
            lines.append("")
        if lines[start].count('"') % 2 == 0:
            start = None
    if start is not None:
        raise InputError(f"{path}:{start + 1}: a quotation mark is never closed.")
    return "\n".join(lines)


def _places(row: Row, columns: Sequence[Sequence[str]]) -> dict[int, int]:
    """The table's column for each of these headings that names just one."""
    places = {}
    for n, cell in enumerate(row.cells):
        exact = [c for c, names in enumerate(columns) if cell == names[0]]
        alike = [c for c, names in enumerate(columns) if _plain(cell) in map(_plain, names)]
        if cell and len(matches := exact or alike) == 1:
            places[n] = matches[0]
    return places


def _plain(heading: str) -> tuple[float | str, ...]:
    """`SUIM, 1/20` and `suim 5%` are one heading, and so are `mIoU` and `mIoU (%)`."""
    text = unicodedata.normalize("NFKC", heading).casefold().replace("⁄", "/")
    text = re.sub(r"(?<=\d),(?=\d)", ".", re.sub(r" +%", "%", text))
    words = re.findall(r"\d*\.?\d+(?:e[+-]?\d+)?(?:/\d+|%)?|[^\W\d_]+", text)
    return tuple(map(_number_or_word, words))


def _number_or_word(word: str) -> float | str:
    try:
        return round(parse_number(word), 12)
    except ValueError:
        return word


def _score(cell: str, place: str, top: float | None) -> Score | None:
    text = unicodedata.normalize("NFKC", cell).removeprefix("'").strip()
    if text.lower() in _EMPTY:
        return None
    if not (match := _SCORE.fullmatch(text)):
        raise InputError(
            f"{place}: '{cell}' is not a score. Write 70.5, or 70.5 ± 0.3, or nothing."
        )
    typed = [one.replace(",", ".") for one in match.groups() if one]
    mean, *sd = numbers = list(map(float, typed))
    if mean > (top or math.inf) or (top == 1 and "%" in text):
        raise InputError(f"{place}: '{cell}' is not on this score's scale, which is 0 to {top:g}.")
    shown = (
        one if re.fullmatch(r"\d+(\.\d{1,4})?", one) else f"{value:.6g}"
        for one, value in zip(typed, numbers, strict=True)
    )
    return Score(mean, sd[0] if sd else None, " ± ".join(shown))
