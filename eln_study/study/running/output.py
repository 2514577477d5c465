"""Catches what a worker prints, also from C libraries and from its child processes."""

from __future__ import annotations

import faulthandler
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_HEAD, _TAIL = 16_000, 48_000
_GAP = "\n[... left out ...]\n"


def bounded(text: str) -> str:
    """The start and the end of a long text."""
    if len(text) <= _HEAD + len(_GAP) + _TAIL:
        return text
    return text[:_HEAD] + _GAP + text[-_TAIL:]


def drain(path: Path) -> str:
    """Take out what the file holds."""
    try:
        with path.open("r+b") as file:
            size, content = os.fstat(file.fileno()).st_size, file.read(_HEAD)
            if size > _HEAD + _TAIL:
                file.seek(size - _TAIL)
                content += _GAP.encode()
            content += file.read()
            file.truncate(0)
    except OSError:
        return ""
    return content.decode(errors="replace")


class Output:
    """One worker's standard output and error, in a file that outlasts the worker.

    On the driver's machine the file is in `folder`, where the driver finds a dead worker's last
    words. On other nodes those are lost.
    """

    def __init__(self, folder: Path) -> None:
        self._private = None if os.access(folder, os.W_OK) else tempfile.TemporaryDirectory()
        self._folder = Path(self._private.name) if self._private else folder
        self._path = self._folder / f"output-{os.urandom(8).hex()}"
        self._file = self._path.open("ab")
        faulthandler.enable(self._file, all_threads=False)

    def begin(self, name: str) -> None:
        """From now on the file goes by this name."""
        self._path = self._path.rename(self._folder / name)

    @contextmanager
    def caught(self) -> Iterator[None]:
        _flush()
        before = {stream: os.dup(stream) for stream in (1, 2)}
        for stream in before:
            os.dup2(self._file.fileno(), stream)
        try:
            yield
        finally:
            _flush()
            for stream, copy in before.items():
                os.dup2(copy, stream)
                os.close(copy)

    def take(self) -> str:
        return drain(self._path)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):  # a full disk, or a filter has closed it
            stream.flush()
