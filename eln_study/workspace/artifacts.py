"""The files of MLflow's runs. Their store can fail while MLflow's database works."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from eln_study.errors import InputError
from eln_study.workspace.secrets import first_line

if TYPE_CHECKING:
    from mlflow import MlflowClient

T = TypeVar("T")
_REST = 20
"""After a failure, the store is left alone for this many times as long as the failure took."""


class Artifacts:
    """`put` and `find` continue without a store that fails, and tell the user once."""

    def __init__(self, client: MlflowClient, notify: Callable[[str], None]) -> None:
        self.client, self.notify = client, notify
        self._told, self._resting_until = False, 0.0

    @property
    def resting(self) -> bool:
        return time.monotonic() < self._resting_until

    def put(self, run_id: str, files: Mapping[str, bytes]) -> bool:
        """Whether all of them arrived."""

        def upload() -> bool:
            with tempfile.TemporaryDirectory() as folder:
                for name, content in files.items():
                    Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                    Path(folder, name).write_bytes(content)
                self.client.log_artifacts(run_id, folder)
            return True

        return not files or bool(self._attempt(run_id, upload))

    def find(self, run_id: str, name: str) -> bytes | None:
        """A file at the top of the run's artifacts, if it can be had."""

        def download() -> bytes | None:
            there = name in [file.path for file in self.client.list_artifacts(run_id)]
            return self._download(run_id, name) if there else None

        return self._attempt(run_id, download)

    def read(self, run_id: str, path: str) -> bytes:
        """A file that the caller cannot do without."""
        try:
            return self._download(run_id, path)
        except Exception as error:  # each artifact store has errors of its own
            raise InputError(
                f"MLflow cannot deliver {path} ({_cause(error)}). Run the study again."
            ) from None

    def _download(self, run_id: str, path: str) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            return Path(self.client.download_artifacts(run_id, path, folder)).read_bytes()

    def _attempt(self, run_id: str, action: Callable[[], T]) -> T | None:
        if self.resting:
            return None
        start = time.monotonic()
        try:
            return action()
        except Exception as error:
            self.client.get_run(run_id)  # raises if MLflow itself is at fault
            self._resting_until = start + _REST * (time.monotonic() - start)
            if not self._told:
                self._told = True
                self.notify(
                    f"MLflow's artifact store fails ({_cause(error)}). Parameters, curves and "
                    "scores are not affected. Once it works, run the same command again to add "
                    "the files."
                )
            return None


def _cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:  # the outer ones repeat long addresses
        error = inner
    if isinstance(error, ImportError) and (error.name or "").startswith("boto"):
        return "it is on S3, which needs boto3: pip install 'eln-study[s3]'"
    return first_line(error)
