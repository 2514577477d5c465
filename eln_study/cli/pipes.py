"""Output whose reader may leave early, like `head`. The command continues and keeps its status."""

from __future__ import annotations

import io
import os
import sys
from typing import Any, TextIO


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
