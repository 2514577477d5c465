"""A table, and its forms: Markdown, CSV and booktabs LaTeX. Users' text stays text in each."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

MISSING = "–"
FORMULA_STARTS = ("=", "+", "-", "@")
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*`"},  # at a row's start, `\\` would take [ and *
    **{char: f"${char}$" for char in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "–": "--",
    "−": "$-$",
    **{char: char for char in "ßøØæÆœŒłŁ—‘’“”°€"},
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


@dataclass(frozen=True)
class Number:
    """A cell that shows `text` and that CSV carries unrounded."""

    value: float | None
    text: str

    def __str__(self) -> str:
        return self.text


def number(value: float | None, spec: str = ".2f") -> Number:
    return Number(value, MISSING if value is None else format(value, spec))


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

    def __post_init__(self) -> None:
        self.notes = list(filter(None, self.notes))

    def numeric(self, column: int) -> bool:
        return any(isinstance(row[column], Number) for row in self.rows)

    def markdown(self) -> str:
        def line(cells: Iterable[Cell]) -> str:
            return "| " + " | ".join(markdown_text(str(cell)) for cell in cells) + " |"

        rule = "|".join("---:" if self.numeric(c) else "---" for c in range(len(self.columns)))
        body = "\n".join([line(self.columns), f"|{rule}|", *map(line, self.rows)])
        title = self.title and f"**{markdown_text(self.title)}**"
        parts = (title, body, markdown_text(" ".join(self.notes)))
        return "\n\n".join(filter(None, parts)) + "\n"

    def latex(self) -> str:
        def line(cells: Iterable[Cell]) -> str:
            return " & ".join(map(_latex_cell, cells)) + r" \\"

        columns = "".join("r" if self.numeric(c) else "l" for c in range(len(self.columns)))
        caption = latex_text(" ".join([self.title, *self.notes]))
        return "\n".join([
            r"% Needs \usepackage{booktabs}. With graphicx too, a wide table shrinks to fit.",
            r"\begin{table*}",
            r"\centering\small",
            r"\providecommand{\resizebox}[3]{#3}%",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
            r"\toprule",
            line(self.columns),
            r"\midrule",
            *map(line, self.rows),
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\caption{{{caption}}}",
            r"\end{table*}",
            "",
        ])  # fmt: skip

    def csv(self) -> str:
        rows = [
            [getattr(cell, "value", cell) for cell in row] + [c[n] for c in self.csv_only.values()]
            for n, row in enumerate(self.rows)
        ]
        return csv_text([*self.columns, *self.csv_only], rows)

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for suffix, text in (("md", self.markdown()), ("tex", self.latex()), ("csv", self.csv())):
            (folder / f"{self.name}.{suffix}").write_text(text, encoding="utf-8")


def csv_text(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
            return f"'{value}"
        return None if value != value else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (columns, *rows))
    return text.getvalue()


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*<>|$&~]|\](?=[(\[])|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


def latex_text(text: str) -> str:
    return "".join(map(_latex_char, unicodedata.normalize("NFC", " ".join(text.split()))))


def _latex_cell(cell: Cell) -> str:
    text = latex_text(str(cell))
    return re.sub(r"(?:^|(?<=[ }(]))-(?=\d)", "$-$", text) if text != "--" else text


def _latex_char(char: str) -> str:
    if char in _LATEX or char.isascii():
        return _LATEX.get(char, char)
    if char in _GREEK:
        name = unicodedata.name(char).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.title() if char.isupper() else name.lower()}$"
    letter, *accents = list(unicodedata.normalize("NFD", char))
    if letter.isascii() and accents and ord(char) < 0x180 and "\u0328" not in accents:
        return char
    return f"{{[}}U+{ord(char):04X}{{]}}"  # pdfLaTeX would stop at it
