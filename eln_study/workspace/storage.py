"""Where the phase store keeps its bytes: a folder, or an S3 bucket."""

import contextlib
import os
import shutil
import threading
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote, urlsplit

from filelock import FileLock, Timeout

from eln_study.errors import InputError, redact
from eln_study.workspace.s3 import Access

PARTIAL = ".partial"


class LockLostError(Exception):
    """Another worker took the lock over while this one seemed dead."""


class Lock(Protocol):
    owner: str
    """Names this holding of a lock that can be lost. Empty if it cannot be."""

    def try_acquire(self) -> bool: ...
    def release(self) -> None: ...
    def check(self) -> None:
        """Raise `LockLostError` unless it is still held."""


class Storage(Protocol):
    """A write is whole or absent. Failures are `OSError`s."""

    def read(self, name: str) -> bytes | None: ...
    def write(self, name: str, content: bytes) -> None: ...
    def delete(self, name: str) -> None: ...
    def remove_folder(self, folder: str) -> None: ...
    def sizes(self, folder: str) -> dict[str, int]:
        """The files at any depth below a folder."""

    def lock(self, name: str) -> Lock: ...
    def check_writable(self) -> None:
        """Raise if a write is sure to fail. It writes nothing."""


def open_storage(location: str) -> Storage:
    scheme = location.partition("://")[0] if "://" in location else ""
    if scheme == "s3":
        return Bucket(location)
    if scheme not in ("", "file"):
        raise InputError(f"--storage {redact(location)}: should be a folder or an s3:// URI.")
    return Folder(
        Path(unquote(urlsplit(location).path) if scheme else location).expanduser().resolve()
    )


def can_write(folder: Path) -> bool:
    """Whether files could be made in the folder, which need not exist yet. It writes nothing."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def write_atomically(path: Path, content: bytes) -> None:
    write_together({path: content})


def write_together(files: Mapping[Path, bytes]) -> None:
    """No file is replaced until all are written, so a full disk leaves the old ones whole."""
    suffix = f".{uuid.uuid4().hex[:8]}{PARTIAL}"
    partials = {path: path.with_name(path.name + suffix) for path in files}
    try:
        for path, partial in partials.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path, partial in partials.items():
            partial.replace(path)
    finally:
        for partial in partials.values():
            with contextlib.suppress(OSError):
                partial.unlink()


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root

    def __str__(self) -> str:
        return str(self.root)

    def read(self, name: str) -> bytes | None:
        try:
            return (self.root / name).read_bytes()
        except FileNotFoundError:
            return None

    def write(self, name: str, content: bytes) -> None:
        write_atomically(self.root / name, content)

    def delete(self, name: str) -> None:
        (self.root / name).unlink(missing_ok=True)

    def remove_folder(self, folder: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self.root / folder)
        with contextlib.suppress(OSError):
            (self.root / folder).parent.rmdir()  # if that was the last in it

    def sizes(self, folder: str) -> dict[str, int]:
        found = {}
        for parent, _, names in os.walk(self.root / folder):
            for path in (Path(parent, name) for name in names):
                with contextlib.suppress(FileNotFoundError):
                    found[path.relative_to(self.root).as_posix()] = path.stat().st_size
        return found

    def lock(self, name: str) -> Lock:
        (self.root / "locks").mkdir(parents=True, exist_ok=True)
        return _FileLock(self.root / "locks" / name)

    def check_writable(self) -> None:
        if not can_write(self.root):
            raise PermissionError("it is read-only, or not a folder")


class _FileLock:
    """The system frees it when its process dies."""

    owner = ""

    def __init__(self, path: Path) -> None:
        self._lock = FileLock(path, thread_local=False)

    def try_acquire(self) -> bool:
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            return False
        return True

    def release(self) -> None:
        self._lock.release()

    def check(self) -> None:
        """A living process cannot lose it."""


class Bucket:
    def __init__(self, uri: str) -> None:
        parts = urlsplit(uri)
        self.root = f"{parts.hostname}{unquote(parts.path)}".rstrip("/")
        self._access = Access(uri)

    def __str__(self) -> str:
        return f"s3://{self.root}"

    def read(self, name: str) -> bytes | None:
        def read(files: Any) -> bytes:
            with files.open_input_stream(f"{self.root}/{name}", compression=None) as file:
                return bytes(file.read())

        try:
            return self._access.use(read)
        except FileNotFoundError:
            return None

    def write(self, name: str, content: bytes) -> None:
        def write(files: Any) -> None:
            with files.open_output_stream(f"{self.root}/{name}", compression=None) as file:
                file.write(content)

        self._access.use(write)

    def delete(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._access.use(lambda files: files.delete_file(f"{self.root}/{name}"))

    def remove_folder(self, folder: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._access.use(lambda files: files.delete_dir(f"{self.root}/{folder}"))

    def sizes(self, folder: str) -> dict[str, int]:
        from pyarrow.fs import FileSelector

        below = FileSelector(f"{self.root}/{folder}", allow_not_found=True, recursive=True)
        found = self._access.use(lambda files: files.get_file_info(below))
        return {one.path.removeprefix(f"{self.root}/"): one.size for one in found if one.is_file}

    def lock(self, name: str) -> Lock:
        return Lease(self, f"locks/{name}")

    def check_writable(self) -> None:
        from pyarrow.fs import FileType

        bucket = self.root.partition("/")[0]
        try:
            found = self._access.use(lambda files: files.get_file_info(bucket))
        except OSError:  # keys that are limited to a prefix may not ask about the bucket
            return
        if found.type == FileType.NotFound:
            raise FileNotFoundError(f"there is no bucket '{bucket}'")


class Lease:
    """A lock for stores that have none: an object that its holder keeps rewriting.

    It is free once a waiter has seen it unchanged for a while, so clocks need not agree. A holder
    that stalls for that long loses it, and learns so from `check`.
    """

    BEAT, STALE, SETTLE = 3.0, 20.0, 0.3

    def __init__(self, storage: Storage, name: str) -> None:
        self.storage, self.name, self.owner = storage, name, ""
        self._seen: tuple[bytes | None, float] = (None, 0.0)
        self._released = threading.Event()

    def try_acquire(self) -> bool:
        mark = self._read()
        if mark != self._seen[0]:
            self._seen = (mark, time.monotonic())
        if mark and time.monotonic() - self._seen[1] < self.STALE:
            return False
        self.owner = uuid.uuid4().hex[:12]
        self._renew()
        time.sleep(self.SETTLE)
        if not self._held():
            return False
        self._released.clear()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()
        return True

    def check(self) -> None:
        if not self._held():
            raise LockLostError(self.name)

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        if self._held():
            self.storage.delete(self.name)

    def _held(self) -> bool:
        return (self._read() or b"").startswith(self.owner.encode())

    def _read(self) -> bytes | None:
        try:
            return self.storage.read(self.name)
        except OSError:  # replaced or removed between the look-up and the read
            return self.storage.read(self.name)

    def _renew(self) -> None:
        self.storage.write(self.name, f"{self.owner} {uuid.uuid4().hex}".encode())

    def _beat(self) -> None:
        while not self._released.wait(self.BEAT):
            with contextlib.suppress(OSError):
                if not self._held():
                    return
                self._renew()
