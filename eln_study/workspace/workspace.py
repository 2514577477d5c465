"""The workspace: the folder that holds `mlflow.db`, `optuna.db` and `runs/`."""

from __future__ import annotations

import fcntl
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from filelock import FileLock, Timeout

from eln_study.config.seeds import digest
from eln_study.errors import InputError
from eln_study.workspace.identity import Identity, identify
from eln_study.workspace.mlflow_sqlite import move_artifacts
from eln_study.workspace.records import PlanRecord
from eln_study.workspace.storage import can_write, write_atomically

FORMAT = 1
_ORDER = "revisions.txt"
"""A study's revisions, the latest first. Clocks and copies alter file times."""
_RECORDS = ("plans", "logs", _ORDER)
"""They hold this machine's paths. Earlier releases kept them in the study's folder."""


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

    @property
    def writable(self) -> bool:
        return can_write(self.root) and can_write(self.runs)

    @property
    def former_artifacts(self) -> str | None:
        """Where MLflow still looks for artifacts, if the workspace has been moved or copied."""
        former = self._stored().get("artifacts")
        return None if former == self.artifacts.as_uri() else former

    @cached_property
    def identity(self) -> Identity:
        """Names the workspace in a store that it shares with others."""
        former = self.former_artifacts
        former_runs = Path(unquote(urlsplit(former).path)).parent if former else None
        with self._lock("identity"):
            return identify(self.runs, former_runs)

    def study_folder(self, name: str) -> Path:
        """What can be passed on: the report, the results, and what a rerun needs."""
        return self.runs / "studies" / slug(name)

    def records_folder(self, name: str) -> Path:
        """What the workspace keeps of a study for itself."""
        return self.runs / "records" / slug(name)

    def plan_file(self, study: str, revision: str) -> Path:
        return self._record(slug(study), "plans") / f"{revision}.json"

    def log_file(self, study: str, trial_id: str) -> Path:
        return self._record(slug(study), "logs") / f"{trial_id}.txt"

    def move_records(self, study: str) -> None:
        """Out of the study's folder, if an earlier release has left them there."""
        for name in _RECORDS:
            former, target = self.study_folder(study) / name, self.records_folder(study) / name
            if former.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                for path in target.iterdir() if target.is_dir() else ():  # both releases have run
                    if (former / path.name).exists():
                        path.unlink()
                    else:
                        path.replace(former / path.name)
                former.replace(target)

    def save_plan(self, record: PlanRecord) -> None:
        path = self.plan_file(record.study, record.revision)
        write_atomically(path, record.model_dump_json().encode())
        others = [one for one in self.revisions(record.study) if one != record.revision]
        order = "\n".join([record.revision, *others])
        write_atomically(self._record(slug(record.study), _ORDER), order.encode())

    def revisions(self, study: str) -> list[str]:
        """Those that were run here, the latest first."""
        return [path.stem for path in self._plan_files(slug(study))]

    def plans(self, study: str | None = None) -> list[PlanRecord]:
        """The revisions of a study or of all, the latest first. MLflow is slower to give them."""
        records = []
        folders = (*self.runs.glob("records/*/plans"), *self.runs.glob("studies/*/plans"))
        for name in sorted({f.parent.name for f in folders}) if study is None else [slug(study)]:
            for path in self._plan_files(name):
                with suppress(OSError, ValueError):
                    records.append(PlanRecord.model_validate_json(path.read_bytes()))
        return records

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Make or fix the workspace, and keep other processes out of its databases meanwhile."""
        with self._lock("workspace"):
            if former := self.former_artifacts:
                _ = self.identity  # while the marker still says where the workspace came from
                if self.database.is_file():
                    move_artifacts(self.database, former, self.artifacts.as_uri())
            if former or not self.exists:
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
        """It writes nothing, so it also answers for a read-only workspace."""
        try:
            with (self.runs / "locks" / f"study-{slug(study)}").open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _record(self, folder: str, name: str) -> Path:
        former = self.runs / "studies" / folder / name
        return former if former.exists() else self.runs / "records" / folder / name

    def _plan_files(self, folder: str) -> list[Path]:
        """The latest first. Those that earlier releases wrote come last, by their files' times."""
        order = []
        with suppress(OSError, UnicodeError):
            order = self._record(folder, _ORDER).read_text(encoding="utf-8").split()
        place = {revision: number for number, revision in enumerate(order)}
        return sorted(
            self._record(folder, "plans").glob("*.json"),
            key=lambda path: (place.get(path.stem, len(order)), -path.stat().st_mtime_ns),
        )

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
