"""A table, and its forms: Markdown, CSV and LaTeX. Users' text stays text in each."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

MISSING = "–"
TICK = "✓"
FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBERED = re.compile(r"^Tables? \d+(?:(?:,| and| to) \d+)*: *")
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
_COLUMN, _PAGE, _LETTER, _GAP = 234, 490, 4.53, 8
"""In points: a paper's column and page, a letter of `\\small` type, and the gap between cells."""
_PAGE_IN_7_PT = 555
"""A table up to this wide fits the page in `\\scriptsize`, which reads better than two parts."""
_WRAP_AT = (math.inf, 300, 160, 100)
_PAGE_LINES, _HEAD_LINES = 48, 4
Widths = dict[int, float]
"""In points, by column."""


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
        return _latex(self)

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


def _latex(table: Table) -> str:
    """In one column if it fits, and else across the page, in as many floats as it takes."""
    for most in _WRAP_AT:
        widths = _widths(table, most)
        if _span(widths) <= _PAGE:
            break
    size, parts = r"\small", _even_parts(table, widths)
    if _PAGE < _span(widths) <= _PAGE_IN_7_PT:
        size, parts = r"\scriptsize", [widths]
    floats: list[list[str]] = []
    room = 0
    for part in parts:
        for rows, lines in _row_parts(table, part):
            if lines > room:
                floats.append([])
                room = _PAGE_LINES
            floats[-1] += _tabular(table, part, rows)
            room -= lines
    kind = "table" if _span(widths) <= _COLUMN else "table*"
    caption = latex_text(as_caption(table.title))
    notes = latex_text(" ".join(map(as_sentence, table.notes)))
    text = [r"% Needs \usepackage{booktabs}. With graphicx too, it shrinks to fit a narrower page."]
    for body in floats:
        text.append(rf"\begin{{{kind}}}")
        if body is floats[0]:
            text += [rf"\caption{{{caption}}}", rf"\label{{{table.label or f'tab:{table.name}'}}}"]
        else:
            text.append(r"\addtocounter{table}{-1}\caption[]{Continued.}")
        text.append(rf"\centering{size}\setlength{{\tabcolsep}}{{4pt}}")
        if any(r"\checkmark" in line for line in body):
            text.append(r"\providecommand{\checkmark}{$\surd$}%")
        text += [r"\providecommand{\resizebox}[3]{#3}%", *body]
        if notes and body is floats[-1]:
            text.append(rf"\par\smallskip{{\footnotesize\raggedright {notes}\par}}")
        text.append(rf"\end{{{kind}}}")
    return "\n".join([*text, ""])


def _widths(table: Table, most: float) -> Widths:
    """Where text is wrapped at `most` points, or at its longest word."""
    widths = {}
    for c, cells in enumerate(zip(table.columns, *table.rows, strict=True)):
        words = [word for cell in cells for word in _words(cell)]
        widths[c] = min(max(map(_points, cells)), max([most, *map(_points, words)]))
    return widths


def _words(cell: Cell) -> Sequence[Cell]:
    return [cell] if isinstance(cell, Number) else cell.split()


def _span(widths: Widths) -> float:
    return sum(widths.values()) + _GAP * (len(widths) - 1)


def _even_parts(table: Table, widths: Widths) -> list[Widths]:
    """As few as fit the page, of about equal width."""
    splits = (_column_parts(table, widths, most) for most in range(_COLUMN, _PAGE + 1, 8))
    return min(splits, key=len)


def _column_parts(table: Table, widths: Widths, most: float) -> list[Widths]:
    lead = {c: widths[c] for c in range(table.lead)}
    parts = [dict(lead)]
    for c in range(table.lead, len(widths)):
        if len(parts[-1]) > len(lead) and _span(parts[-1]) + _GAP + widths[c] > most:
            parts.append(dict(lead))
        parts[-1][c] = widths[c]
    return parts


def _row_parts(table: Table, widths: Widths) -> Iterator[tuple[range, int]]:
    """Runs of rows that fit a page, each with about the lines that it takes."""
    first, lines = 0, _HEAD_LINES
    for n, row in enumerate(table.rows):
        height = max(1, *(math.ceil(_points(row[c]) / (widths[c] or 1)) for c in widths))
        if lines + height > _PAGE_LINES and n > first:
            yield range(first, n), lines
            first, lines = n, _HEAD_LINES
        lines += height
    yield range(first, len(table.rows)), lines


def _tabular(table: Table, widths: Widths, rows: range) -> list[str]:
    def line(cells: Sequence[Cell]) -> str:
        return " & ".join(_cell(cells[c], width) for c, width in widths.items()) + r" \\"

    columns = "".join(_alignment(table, c) for c in widths)
    return [
        r"\par\smallskip\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
        r"\toprule",
        *_upper_headings([table.above[c] for c in widths if table.above]),
        line(table.columns),
        r"\midrule",
        *(r"\midrule " * (n in table.rules) + line(table.rows[n]) for n in rows),
        r"\bottomrule",
        r"\end{tabular}}",
    ]


def _alignment(table: Table, column: int) -> str:
    if table.numeric(column):
        return "r"
    return "c" if any(row[column] == TICK for row in table.rows) else "l"


def _upper_headings(above: Sequence[str]) -> list[str]:
    cells, rules, first = [], "", 1
    for text, run in itertools.groupby(above):
        count = len(list(run))
        cells.append(rf"\multicolumn{{{count}}}{{c}}{{{latex_text(text)}}}")
        rules += rf"\cmidrule(l){{{first}-{first + count - 1}}}" if text else ""
        first += count
    return [" & ".join(cells) + r" \\", rules] if rules else []


def _parts_of(cell: Cell) -> tuple[str, str, bool]:
    """The text, the SD that papers set in smaller type, and whether the text is bold."""
    if isinstance(cell, str):
        return cell, "", False
    mean, _, sd = cell.text.partition(" ± ")
    return mean, sd, cell.bold


def _points(cell: Cell) -> float:
    """About how wide LaTeX sets it."""
    mean, sd, bold = _parts_of(cell)
    own, small = (
        sum(0.65 if c in "fijlrt.,: " else 1.5 if c.isupper() or c in "mw+±" else 1 for c in text)
        for text in (mean, sd)
    )
    return _LETTER * (own * (1.15 if bold else 1) + (2 + 0.87 * small if small else 0))


def _cell(cell: Cell, width: float) -> str:
    text, sd, bold = _parts_of(cell)
    text = re.sub(r"(?:^|(?<=[ }(]))-(?=\d)", "$-$", latex_text(text))
    text = rf"\textbf{{{text}}}" if bold else text
    if sd:
        return rf"{text}{{\scriptsize\,$\pm$\,{latex_text(sd)}}}"
    if _points(cell) > width:
        return rf"\parbox[t]{{{width:.0f}pt}}{{\raggedright {text}\strut}}"
    return text


def latex_text(text: str) -> str:
    text = re.sub(r"(?<![^\s(])'(?=\w)", "‘", " ".join(text.split()))  # an opening quote
    return "".join(map(_latex_char, unicodedata.normalize("NFC", text)))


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
