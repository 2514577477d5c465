"""Files that a training reads besides its data: weights, and those of a user's classes."""

import ast
import functools
import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from eln_study.config.seeds import digest
from eln_study.errors import InputError

T = TypeVar("T")


def file_hash(path: str) -> str:
    return _hash(path, _stamp(path))


class FileSnapshot:
    """Files and findings as a plan first had them, also for the trials that it adds later."""

    def __init__(self) -> None:
        self.hash = functools.cache(file_hash)
        self.read = functools.cache(Path.read_bytes)
        self._found: dict[str, Any] = {}

    def once(self, name: str, find: Callable[[], T]) -> T:
        if name not in self._found:
            self._found[name] = find()
        found: T = self._found[name]
        return found


class FileGuard:
    """Holds files to the content that they had when the study was planned."""

    def __init__(self, hashes: Mapping[str, str]) -> None:
        self.hashes = hashes
        self._stamps: dict[str, tuple[int, int]] = {}

    def check(self) -> None:
        """Call it before the files are read, and before anything made from them is stored."""
        for path, expected in self.hashes.items():
            try:
                stamp = _stamp(path)  # it also shows an edit that has been undone
                same = self._stamps.setdefault(path, stamp) == stamp and file_hash(path) == expected
            except OSError as error:
                raise InputError(f"this worker cannot read {path}: {error.strerror}") from None
            if not same:
                raise InputError(f"{path} has changed since the study started. Run it again")


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_ctime_ns


@functools.cache
def _hash(path: str, _stamp: tuple[int, int]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.lru_cache(maxsize=512)
def syntax_hash(source: bytes) -> str:
    """Of a module's code. Comments, docstrings and formatting play no part."""
    return digest(_spell(ast.parse(source).body))


def _spell(node: Any) -> Any:
    # Spelled out, because ast.dump and ast.unparse differ between versions of Python.
    if isinstance(node, list):
        return [_spell(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = {k: _spell(v) for k, v in ast.iter_fields(node) if v is not None and v != []}
    return [type(node).__name__, fields]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
