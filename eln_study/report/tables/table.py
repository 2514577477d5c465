"""A table, and its forms: Markdown, CSV and booktabs LaTeX. Users' text stays text in each."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

MISSING = "–"
TICK = "✓"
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
    "†": r"$^\dagger$",
    TICK: r"\checkmark{}",
    **{char: char for char in "ßøØæÆœŒłŁ—‘’“”°€"},
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_NUMBERED = re.compile(r"^Tables? \d+(?:(?:,| and| to) \d+)*: *")
_COLUMN_POINTS, _LETTER_POINTS, _GAP_POINTS = 234, 4.53, 8
"""A paper's column, a letter of `\\small` type, and the gap between two cells."""


@dataclass(frozen=True)
class Number:
    """A cell that shows `text` and that CSV carries unrounded."""

    value: float | None
    text: str
    bold: bool = False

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
    label: str = ""
    """For LaTeX's `\\ref`. By default, `tab:` and the name."""
    above: list[str] = field(default_factory=list)
    """A second heading over each column. In LaTeX, equal neighbours become one."""
    rules: list[int] = field(default_factory=list)
    """The rows that LaTeX draws a line above."""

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
        """In one column of a paper if it fits, and else across the page."""

        def line(cells: Iterable[Cell]) -> str:
            return " & ".join(map(_latex_cell, cells)) + r" \\"

        columns = "".join(map(self._alignment, range(len(self.columns))))
        kind = "table" if self._points() <= _COLUMN_POINTS else "table*"
        body = [r"\midrule " * (n in self.rules) + line(row) for n, row in enumerate(self.rows)]
        notes = latex_text(" ".join(map(as_sentence, self.notes)))
        ticks = [r"\providecommand{\checkmark}{$\surd$}%"] * any(TICK in str(r) for r in self.rows)
        return "\n".join([
            r"% Needs \usepackage{booktabs}. With graphicx too, a wide table shrinks to fit.",
            rf"\begin{{{kind}}}",
            rf"\caption{{{latex_text(as_caption(self.title))}}}",
            rf"\label{{{self.label or f'tab:{self.name}'}}}",
            r"\smallskip\centering\small\setlength{\tabcolsep}{4pt}",
            *ticks,
            r"\providecommand{\resizebox}[3]{#3}%",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
            r"\toprule",
            *self._spans(),
            line(self.columns),
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            *([rf"\par\smallskip{{\footnotesize\raggedright {notes}\par}}"] if notes else []),
            rf"\end{{{kind}}}",
            "",
        ])  # fmt: skip

    def _alignment(self, column: int) -> str:
        if self.numeric(column):
            return "r"
        return "c" if any(row[column] == TICK for row in self.rows) else "l"

    def _points(self) -> float:
        """About how wide LaTeX sets it."""
        columns = zip(self.columns, *self.rows, strict=True)
        letters = sum(max(map(_letters, column)) for column in columns)
        return _LETTER_POINTS * letters + _GAP_POINTS * (len(self.columns) - 1)

    def _spans(self) -> list[str]:
        cells, rules, first = [], "", 1
        for text, run in itertools.groupby(self.above):
            count = len(list(run))
            cells.append(rf"\multicolumn{{{count}}}{{c}}{{{latex_text(text)}}}")
            rules += rf"\cmidrule(l){{{first}-{first + count - 1}}}" if text else ""
            first += count
        return [" & ".join(cells) + r" \\", rules] if rules else []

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


def latex_text(text: str) -> str:
    text = re.sub(r"(?<![^\s(])'(?=\w)", "‘", " ".join(text.split()))  # an opening quote
    return "".join(map(_latex_char, unicodedata.normalize("NFC", text)))


def _is_bold(cell: Cell) -> bool:
    return isinstance(cell, Number) and cell.bold


def _markdown_cell(cell: Cell) -> str:
    text = markdown_text(str(cell))
    return f"**{text}**" if _is_bold(cell) else text


def _mean_and_sd(cell: Cell) -> tuple[str, str]:
    """Papers set the SD in smaller type."""
    mean, _, sd = cell.text.partition(" ± ") if isinstance(cell, Number) else (cell, "", "")
    return mean, sd


def _letters(cell: Cell) -> float:
    mean, sd = _mean_and_sd(cell)
    own, small = (
        sum(0.65 if c in "fijlrt.,: " else 1.5 if c.isupper() or c in "mw" else 1 for c in text)
        for text in (mean, sd)
    )
    return own * (1.15 if _is_bold(cell) else 1) + (2 + 0.87 * small if sd else 0)


def _latex_cell(cell: Cell) -> str:
    text, sd = map(latex_text, _mean_and_sd(cell))
    text = re.sub(r"(?:^|(?<=[ }(]))-(?=\d)", "$-$", text) if text != "--" else text
    text = rf"\textbf{{{text}}}" if _is_bold(cell) else text
    return rf"{text}{{\scriptsize\,$\pm$\,{sd}}}" if sd else text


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
