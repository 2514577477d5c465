"""Writing to the terminal. Users' text is never read as markup."""

import copy
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, TextIO

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table as RichTable
from rich.text import Text

from eln_study.data.ingest.scan import OnScan
from eln_study.report.tables.table import Table

_STYLES = {"better": "bold green", "worse": "bold red"}
_WIDE = 10_000


class Terminal:
    """Results go to standard output, and progress and notices to standard error."""

    def __init__(self, *, json: bool = False) -> None:
        self.errors = _console(stderr=True)
        self.out = self.errors if json else _console(stderr=False)
        self.notices: list[str] = []
        self.prefix = ""

    def about(self, study: str) -> Self:
        """The same terminal for one of several studies, with notices of its own that name it."""
        own = copy.copy(self)
        own.notices, own.prefix = [], f"{study}: "
        return own

    def say(self, text: str = "", style: str = "") -> None:
        self.out.print(Text(text, style), soft_wrap=True)

    def notice(self, text: str, lead: str = "Notice") -> None:
        self.notices.append(text)
        self.errors.print(Text.assemble((f"{lead}: ", "yellow"), self.prefix, text))

    def table(self, table: Table, most: int | None = None) -> None:
        """A table that is wider than the terminal continues below, under its first column again."""
        cells = [table.columns, *([str(cell) for cell in row] for row in table.rows[:most])]
        widths = [max(map(cell_len, column)) + 2 for column in zip(*cells, strict=True)]
        parts = [[0]]
        for column in range(1, len(widths)):
            room = self.out.width + 2 - sum(widths[c] for c in parts[-1])
            if widths[column] > room and len(parts[-1]) > 1:
                parts.append([0])
            parts[-1].append(column)
        self.say()
        self.out.print(Text(table.title, "bold"))
        for part in parts:
            shown = RichTable(
                box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
            )
            for c in part:
                shown.add_column(
                    Text(cells[0][c]),
                    justify="right" if table.numeric(c) else "left",
                    overflow="fold",
                )
            for row in cells[1:]:
                shown.add_row(*(Text(row[c], _STYLES.get(row[c], "")) for c in part))
            self.out.print(shown)
            self.say()
        if most and len(table.rows) > most:
            self.say(f"... and {len(table.rows) - most} more, in the report.")
        if table.notes:
            self.out.print(Text(" ".join(table.notes), "dim"))

    @contextmanager
    def counting(self, what: str) -> Iterator[OnScan]:
        """A progress bar that appears with the first count. Off a terminal, a line each tenth."""
        live = self.errors.is_terminal
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        bar = Progress(*columns, console=self.errors, transient=True, disable=not live)
        task = bar.add_task(what)

        def count(done: int, total: int) -> None:
            if live:
                bar.start()
                bar.update(task, completed=done, total=total)
            elif done == total or (total > 2000 and done % (total // 10) == 0):
                self.errors.print(f"{what}: {done}/{total}")

        try:
            yield count
        finally:
            if live:
                bar.stop()


@contextmanager
def json_channel(wanted: bool) -> Iterator[TextIO | None]:
    """Keeps standard output for the JSON object. Whatever else prints lands on standard error."""
    if not wanted:
        yield None
        return
    sys.stdout.flush()
    with text_output(os.dup(1), own=True) as channel:
        os.dup2(2, 1)
        yield channel


def _console(*, stderr: bool) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _WIDE
    return Console(file=stream, markup=False, highlight=False, emoji=False, width=width)


def duration(seconds: float) -> str:
    for unit, name in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 1.5 * unit:
            return f"{seconds / unit:,.1f} {name}"
    return f"{seconds:.0f} s"


class _Forgiving(io.FileIO):
    def write(self, content: Any, /) -> int:
        try:
            return super().write(content)
        except BrokenPipeError:
            with open(os.devnull, "wb") as nowhere:  # also for libraries and child processes
                os.dup2(nowhere.fileno(), self.fileno())
            return super().write(content)


def text_output(descriptor: int, *, own: bool, by_line: bool = False) -> TextIO:
    """Closing it closes the descriptor only if that is its `own`."""
    return io.TextIOWrapper(
        io.BufferedWriter(_Forgiving(descriptor, "w", closefd=own)),
        encoding=sys.stderr.encoding,
        errors="backslashreplace",  # for a terminal that lacks Unicode
        line_buffering=by_line,
    )


def outlive_readers() -> None:
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) and stream is getattr(sys, f"__{name}__"):
            stream.flush()
            setattr(sys, name, text_output(stream.fileno(), own=False, by_line=True))
