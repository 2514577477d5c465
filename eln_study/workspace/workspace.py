"""The workspace: the folder that holds `mlflow.db`, `optuna.db` and `runs/`."""

import fcntl
import json
import re
import socket
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from filelock import FileLock, Timeout
from pydantic import BaseModel

from eln_study.config.seeds import digest
from eln_study.errors import InputError
from eln_study.workspace.mlflow_sqlite import move_artifacts
from eln_study.workspace.storage import Folder, can_write, write_atomically

FORMAT = 2


def slug(name: str) -> str:
    """A safe file name for a user's text. Different names never share one, whatever their case."""
    safe = re.sub(r"[^a-z0-9_-]+", "_", name.lower()).strip("_-")[:60]
    return name if name and safe == name else f"{safe}-{digest(name)[:8]}".lstrip("-")


def sqlite_uri(path: Path) -> str:
    return "sqlite:///" + re.sub(r"[%?#]", lambda match: quote(match[0]), str(path))


class Identity(BaseModel):
    name: str
    copied_from: list[str] = []
    """The names of the workspaces that this one descends from."""
    place: str = ""
    """The host and the path of its `runs` folder."""
    inode: int = 0
    """Of that folder. A move within a file system keeps it, and a copy does not."""


class Workspace:
    def __init__(self, root: str | Path = ".") -> None:
        self.root = Path(root).expanduser().resolve()
        self.runs = self.root / "runs"
        self.database = self.root / "mlflow.db"
        self.artifacts = self.runs / "artifacts"
        self._marker = self.runs / "workspace.json"
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"--workspace: {self.root} is not a folder.")
        self._stored()

    @property
    def exists(self) -> bool:
        return self._marker.is_file()

    @property
    def writable(self) -> bool:
        return can_write(self.root) and can_write(self.runs)

    @property
    def former_artifacts(self) -> str | None:
        """Where MLflow still looks for artifacts, if the workspace has been moved or copied."""
        former = self._stored().get("artifacts")
        return None if former == self.artifacts.as_uri() else former

    @property
    def former_runs(self) -> Path | None:
        former = self.former_artifacts
        return Path(unquote(urlsplit(former).path)).parent if former else None

    @property
    def outdated(self) -> bool:
        """Whether an earlier release wrote it. Without a marker, it has only used a server."""
        if self.exists:
            return bool(self._stored()["format"] < FORMAT)
        return (self.runs / "locks").is_dir()

    @cached_property
    def identity(self) -> Identity:
        """Names the workspace in a store that it shares with others. A copy gets its own name.

        In doubt a workspace counts as a copy: that can cost disk space, but no one's results.
        """
        path = self.runs / "identity.json"
        with self.lock("identity"):
            place, inode = f"{socket.gethostname()}:{self.runs}", self.runs.stat().st_ino
            try:
                known = Identity.model_validate_json(path.read_bytes())
            except (OSError, ValueError):
                known = Identity(name=uuid.uuid4().hex, inode=inode)
            found = known.model_copy(update={"place": place, "inode": inode})
            if place != known.place and inode != known.inode:
                found.name = digest(known.name, place, inode)
                found.copied_from = [*known.copied_from, known.name]
            if found != known:
                with suppress(OSError):  # on a full disk, `delete` still has to work
                    write_atomically(path, found.model_dump_json().encode())
        return found

    def study_folder(self, name: str) -> Path:
        """What can be passed on: the report, the results, and what a rerun needs."""
        return self.runs / "studies" / slug(name)

    def records_folder(self, name: str) -> Path:
        """What the workspace keeps of a study for itself."""
        return self.runs / "records" / slug(name)

    def plan_file(self, study: str, revision: str) -> Path:
        return self.records_folder(study) / "plans" / f"{revision}.json"

    def log_file(self, study: str, trial_id: str) -> Path:
        return self.records_folder(study) / "logs" / f"{trial_id}.txt"

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Make or fix the workspace, and keep other processes out of its databases meanwhile."""
        new = not (self.exists or self.database.exists())
        with self.lock("workspace"):
            former = self.former_artifacts
            if former and self.database.is_file():
                move_artifacts(self.database, former, self.artifacts.as_uri())
            if former or not self.exists:
                self._write_marker(self._stored().get("format", FORMAT if new else 1))
            yield

    def mark_upgraded(self) -> None:
        with self.setting_up():
            self._write_marker(FORMAT)

    def running(self, study: str) -> AbstractContextManager[object]:
        try:
            return self.lock(f"study-{slug(study)}").acquire(timeout=1)
        except Timeout:
            message = f"the study '{study}' is already running in {self.root}. Let it end first."
            raise InputError(message) from None

    def is_running(self, study: str) -> bool:
        """It writes nothing, so it also answers for a read-only workspace."""
        try:
            with (self.runs / "locks" / f"study-{slug(study)}").open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _write_marker(self, version: int) -> None:
        marker = {"format": version, "artifacts": self.artifacts.as_uri()}
        write_atomically(self._marker, json.dumps(marker).encode())

    def lock(self, name: str) -> FileLock:
        try:
            (self.runs / "locks").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"--workspace: cannot write to {self.root}: {error.strerror}."
            ) from None
        return FileLock(self.runs / "locks" / name)

    def _stored(self) -> dict[str, Any]:
        if not self.exists:
            return {}
        try:
            stored: dict[str, Any] = json.loads(self._marker.read_text(encoding="utf-8"))
            newer = stored["format"] > FORMAT
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._marker} is damaged. Remove it, and run again.") from None
        if newer:
            raise InputError(
                f"{self._marker} has workspace format {stored['format']}, and this eln-study reads "
                f"up to {FORMAT}. Upgrade eln-study."
            )
        return stored


def disk_use(path: Path) -> int:
    return path.stat().st_size if path.is_file() else sum(Folder(path).sizes("").values())
