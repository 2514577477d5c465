"""The workspace: the folder that holds `mlflow.db`, `optuna.db` and `runs/`."""

from __future__ import annotations

import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

from filelock import FileLock, Timeout

from eln_study.config.seeds import digest
from eln_study.errors import InputError
from eln_study.workspace.database import move_artifacts
from eln_study.workspace.records import PlanRecord
from eln_study.workspace.storage import write_atomically

FORMAT = 1


def slug(name: str) -> str:
    """A safe file name for a user's text. Different names never share one, whatever their case."""
    safe = re.sub(r"[^a-z0-9_-]+", "_", name.lower()).strip("_-")[:60]
    return name if name and safe == name else f"{safe}-{digest(name)[:8]}".lstrip("-")


def sqlite_uri(path: Path) -> str:
    return "sqlite:///" + re.sub(r"[%?#]", lambda match: quote(match[0]), str(path))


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

    @cached_property
    def identity(self) -> str:
        """Names the workspace in a store that it shares with others, wherever it is moved."""
        with self._lock("identity"):
            if not (path := self.runs / "identity").is_file():
                write_atomically(path, uuid.uuid4().hex.encode())
        return slug(path.read_text(encoding="utf-8").strip())

    def study_folder(self, name: str) -> Path:
        return self.runs / "studies" / slug(name)

    def plan_file(self, study: str, revision: str) -> Path:
        return self.study_folder(study) / "plans" / f"{revision}.json"

    def save_plan(self, record: PlanRecord) -> None:
        path = self.plan_file(record.study, record.revision)
        write_atomically(path, record.model_dump_json().encode())

    def plans(self, study: str | None = None) -> list[PlanRecord]:
        """The revisions of a study or of all, the latest first. MLflow is slower to give them."""
        paths = self.runs.glob(f"studies/{'*' if study is None else slug(study)}/plans/*.json")
        records = []
        for path in sorted(paths, key=lambda path: -path.stat().st_mtime_ns):
            with suppress(OSError, ValueError):
                records.append(PlanRecord.model_validate_json(path.read_bytes()))
        return records

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Make or mend the workspace, and keep other processes out of its databases meanwhile."""
        with self._lock("workspace"):
            stored = self._stored()
            if stored.get("artifacts") != self.artifacts.as_uri():
                if stored and self.database.is_file():
                    move_artifacts(self.database, stored["artifacts"], self.artifacts.as_uri())
                marker = {"format": FORMAT, "artifacts": self.artifacts.as_uri()}
                write_atomically(self._marker, json.dumps(marker).encode())
            yield

    @contextmanager
    def running(self, study: str) -> Iterator[None]:
        lock = self._lock(f"study-{slug(study)}")
        try:
            lock.acquire(timeout=1)
        except Timeout:
            message = f"the study '{study}' is already running in {self.root}. Let it end first."
            raise InputError(message) from None
        try:
            yield
        finally:
            lock.release()

    def is_running(self, study: str) -> bool:
        try:
            with self._lock(f"study-{slug(study)}").acquire(timeout=0):
                return False
        except Timeout:
            return True

    def _lock(self, name: str) -> FileLock:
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
                f"{self.root} has workspace format {stored['format']}, and this eln-study reads "
                f"up to {FORMAT}. Upgrade eln-study."
            )
        return stored


def disk_use(path: Path) -> int:
    if path.is_file():
        return path.stat().st_size
    total = 0
    for folder, _, names in os.walk(path):
        for name in names:
            try:
                total += os.stat(os.path.join(folder, name)).st_size
            except FileNotFoundError:  # a running study has just replaced it
                continue
    return total
