"""A table, and its forms: Markdown, CSV and LaTeX. Users' text stays text in each."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

MISSING = "–"
TICK = "✓"
FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBERED = re.compile(r"^Tables? \d+(?:(?:,| and| to) \d+)*: *")


@dataclass(frozen=True)
class Number:
    """A cell that shows `text` and that CSV carries unrounded."""

    value: float | None
    text: str
    bold: bool = False

    def __str__(self) -> str:
        return self.text


def number(value: float | None, spec: str = ".2f") -> Number:
    """What rounds to zero has no sign."""
    text = MISSING if value is None else format(value, spec)
    return Number(value, text if text.strip("+-0.") else text.lstrip("+-"))


Cell = str | Number


@dataclass
class Table:
    name: str
    """The stem of its files."""
    title: str
    columns: list[str]
    rows: list[list[Cell]]
    notes: list[str] = field(default_factory=list)
    csv_only: dict[str, list[float | None]] = field(default_factory=dict)
    """Further columns, for programs."""
    label: str = ""
    """For LaTeX's `\\ref`. By default, `tab:` and the name."""
    above: list[str] = field(default_factory=list)
    """A second heading over each column. In LaTeX, equal neighbours become one."""
    rules: list[int] = field(default_factory=list)
    """The rows that LaTeX draws a line above."""
    lead: int = 1
    """How many columns name a row. Each part of a table that is split repeats them."""

    def __post_init__(self) -> None:
        self.notes = list(filter(None, self.notes))

    def numeric(self, column: int) -> bool:
        return any(isinstance(row[column], Number) for row in self.rows)

    @property
    def headings(self) -> list[str]:
        """Both headings of each column, in one line."""
        pairs = itertools.zip_longest(self.above, self.columns)
        return [", ".join(filter(None, pair)) for pair in pairs]

    def markdown(self) -> str:
        def line(cells: Iterable[Cell]) -> str:
            return "| " + " | ".join(map(_markdown_cell, cells)) + " |"

        rule = "|".join("---:" if self.numeric(c) else "---" for c in range(len(self.columns)))
        body = "\n".join([line(self.headings), f"|{rule}|", *map(line, self.rows)])
        title = self.title and f"**{markdown_text(self.title)}**"
        parts = (title, body, markdown_text(" ".join(self.notes)))
        return "\n\n".join(filter(None, parts)) + "\n"

    def latex(self) -> str:
        from eln_study.report.tables.latex import latex

        return latex(self)

    def csv(self) -> str:
        rows = [
            [getattr(cell, "value", cell) for cell in row] + [c[n] for c in self.csv_only.values()]
            for n, row in enumerate(self.rows)
        ]
        return csv_text([*self.headings, *self.csv_only], rows)

    def files(self) -> dict[str, bytes]:
        forms = {"md": self.markdown(), "tex": self.latex(), "csv": self.csv()}
        return {f"{self.name}.{suffix}": text.encode() for suffix, text in forms.items()}


def as_sentence(text: str) -> str:
    text = text.strip()
    return text if not text or text.rstrip("'\")”’").endswith((".", "?", "!")) else f"{text}."


def as_caption(title: str) -> str:
    """Without the number that it has in the ELN paper: the user's paper gives it another."""
    text, numbered = _NUMBERED.subn("", title)
    if numbered and text.partition(" ")[0].islower():  # but not "mIoU"
        text = text[0].upper() + text[1:]
    return as_sentence(text)


def csv_text(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
            return f"'{value}"
        return None if value != value else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (columns, *rows))
    return text.getvalue()


def from_csv_cell(cell: str) -> str:
    """Without the apostrophe that `csv_text` gave it."""
    return cell[1:] if cell[:1] == "'" and cell[1:].lstrip().startswith(FORMULA_STARTS) else cell


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*<>|$&~]|\](?=[(\[])|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


def _markdown_cell(cell: Cell) -> str:
    text = markdown_text(str(cell))
    return f"**{text}**" if isinstance(cell, Number) and cell.bold else text
