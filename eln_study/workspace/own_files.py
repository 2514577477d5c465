"""Writes into a folder that may also hold a user's files, and touches only what we wrote."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from eln_study.errors import InputError, listed
from eln_study.workspace.storage import write_atomically, write_together


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class OwnFiles:
    """A file is ours to replace or remove only while it is as we wrote it.

    `listing` is a file in the folder, as `sha256sum` writes it. Commands that may write into the
    same folder each have their own. Names are relative paths.
    """

    def __init__(self, folder: Path, listing: str = ".written.sha256") -> None:
        self.folder, self.listing = folder, folder / listing

    def read(self) -> dict[str, bytes]:
        """The files that we wrote, and that nobody has edited since."""
        return dict(self._unedited())

    def names(self) -> set[str]:
        return {name for name, _ in self._unedited()}

    def in_the_way(self, files: Mapping[str, bytes]) -> list[str]:
        """Those of `files` that would replace something of the user's."""
        ours = self.names()
        there = (name for name in files if os.path.lexists(self.folder / name))
        return sorted(n for n in there if n not in ours and self._content(n) != files[n])

    def write(self, files: Mapping[str, bytes], *, force: bool = False, keep: bool = False) -> None:
        """Our earlier files go, unless `keep`. One of the user's in the way needs `force`."""
        if not force:
            self.refuse(self.in_the_way(files))
        before = self.read()
        both = _lines([*before.items(), *files.items()])  # in case of an interruption
        write_together({self.listing: both} | {self.folder / n: files[n] for n in files})
        if not keep:
            self._unlink(before.keys() - files.keys())
        write_atomically(self.listing, _lines(({**before, **files} if keep else files).items()))

    def add(self, name: str, content: bytes) -> None:
        """One of more files than memory holds. The caller has made sure that it may be written."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.listing.open("ab") as listing:
            listing.write(_lines([(name, content)]))
        write_atomically(self.folder / name, content)

    def refuse(self, theirs: Sequence[str]) -> None:
        if theirs:
            raise InputError(
                "nothing was written, because these are yours or were edited. Move them away, or "
                f"give another --out.{listed([self.folder / name for name in theirs])}"
            )

    def _unedited(self) -> Iterator[tuple[str, bytes]]:
        text = os.fsdecode(self.listing.read_bytes()) if self.listing.is_file() else ""
        for stated, _, name in (line.partition("  ") for line in dict.fromkeys(text.splitlines())):
            content = self._content(name)
            if content is not None and checksum(content) == stated:
                yield name, content

    def _unlink(self, names: Iterable[str]) -> None:
        for name in names:
            (self.folder / name).unlink(missing_ok=True)
            with suppress(OSError):  # the folders that this leaves empty
                for parent in Path(name).parents[:-1]:
                    (self.folder / parent).rmdir()

    def _content(self, name: str) -> bytes | None:
        """We write no links, and nothing outside the folder."""
        path = self.folder / name
        with suppress(OSError, ValueError):
            inside = path.resolve().is_relative_to(self.folder.resolve())
            if inside and path.is_file() and not path.is_symlink():
                return path.read_bytes()
        return None


def _lines(files: Iterable[tuple[str, bytes]]) -> bytes:
    return os.fsencode("".join(sorted(f"{checksum(content)}  {name}\n" for name, content in files)))
