"""The connection to MLflow: the workspace's SQLite file, or a tracking server."""

from __future__ import annotations

import json
import logging
import os
import shlex
import shutil
import socket
import tempfile
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import urlsplit

from eln_study.errors import InputError, causes, first_line, redact
from eln_study.scores import curve_of
from eln_study.workspace import mlflow_sqlite
from eln_study.workspace.report_folder import PAGE, ReportFolder
from eln_study.workspace.workspace import Workspace, slug, sqlite_uri

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment, Run

OFFLINE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
"""Set before MLflow is imported or served, so that it contacts nothing by itself."""
_PATIENCE = {  # by default, a server that is away blocks each call for four minutes
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}
_PORTS = {"postgresql": 5432, "mysql": 3306, "mssql": 1433}
_REACH_SECONDS = 4
_VIEW = "trials"
_TAG_SCREENS = "mlflow.experimentKind"
TAG_KIND = "eln.kind"
"""`trial`, or `report` for the one run that holds a study's plans and its report.

An experiment that we made has it too, as `study`.
"""
TAG_TRIAL = "eln.trial"
TAG_STATUS = "eln.status"
TAG_ERROR = "eln.error"
TAG_PHASE = "eln.phase"
TAG_DONE = "eln.done"
"""With `TAG_PHASE`, how far a trial has come. They are only for reading in MLflow's table."""
TAG_CURRENT = "eln.current"
"""`true` on the runs of the study as it was last started."""
TAG_REVISION = "eln.revision."
"""On the report run, followed by a revision: when it was last started, and on what.

Its `time` orders the revisions. It is after all earlier ones, even if their clocks were ahead.
"""
TAG_STARTED = "eln.started."
"""On the report run, followed by a revision: the same moment by the starting machine's clock."""
TAG_PLAN = "eln.plan."
"""On the report run, followed by a revision: the digest of its latest plan."""
TAG_TEST = "eln.test_asked"
"""On the report run: when `report --test` was first asked for, and of which revision."""
TAG_FILES = "eln.files"
"""`missing` while the artifact store has yet to take a trial's files."""
LOG, LOG_OUTPUT = "log.txt", "\n--- What the trial printed ---\n"
"""A trial's artifact, and what parts its summary from its output."""
UI_PORT = 5000
_SUFFIX = " (eln-study)"
"""Follows a study's name where someone else's experiment has that name."""
_log = logging.getLogger("eln_study")


def prepare_mlflow() -> None:
    os.environ.update(OFFLINE)
    for name, value in _PATIENCE.items():
        os.environ.setdefault(name, value)
    for name in ("alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)


class Connection:
    def __init__(
        self,
        workspace: Workspace,
        uri: str | None = None,
        *,
        create: bool = False,
        notify: Callable[[str], None] = _log.warning,
    ) -> None:
        self.workspace, self.notify = workspace, notify
        self.uri = uri or sqlite_uri(workspace.database)
        self.served = is_served(self.uri)
        self.local = not uri
        if uri:
            reach(uri)
            self.client = self._connect(uri)
        else:
            self.client = self._connect_locally(create)
        self.artifacts = Artifacts(self.client, notify)

    def _connect_locally(self, create: bool) -> MlflowClient:
        workspace = self.workspace
        if not create and not workspace.database.is_file():
            raise InputError(
                f"{workspace.root} holds no mlflow.db. Run a study, or give --workspace."
            )
        if not (create or workspace.writable):
            return self._connect(sqlite_uri(self._readable_database()))
        with workspace.setting_up():  # two processes that create the database at once crash
            if not workspace.database.exists():
                prepare_mlflow()
                mlflow_sqlite.create(workspace.database)
            return self._connect(self.uri)

    def _readable_database(self) -> Path:
        """If a read-only workspace has moved, its artifact paths are corrected in a copy."""
        workspace = self.workspace
        if (former := workspace.former_artifacts) is None:
            return workspace.database
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        copy = shutil.copyfile(workspace.database, Path(folder, "mlflow.db"))
        mlflow_sqlite.move_artifacts(copy, former, workspace.artifacts.as_uri())
        return copy

    def _connect(self, uri: str) -> MlflowClient:
        prepare_mlflow()
        from mlflow import MlflowClient

        try:
            client = MlflowClient(uri)
            client.search_experiments(max_results=1)
        except Exception as error:  # from MLflow, SQLAlchemy, a database driver or HTTP
            cause = first_line(error, 300)
            raise InputError(f"cannot use MLflow at {redact(self.uri)}: {cause}") from None
        return client

    def experiment(self, study: str) -> Experiment | None:
        """The study's experiment, even if it is deleted. Earlier releases also joined users'."""
        for found in filter(None, map(self.client.get_experiment_by_name, _names(study))):
            view, ours = _view(found.lifecycle_stage == "deleted"), f"tags.`{TAG_KIND}` != ''"
            if made_by_us(found) or self.client.search_runs([found.experiment_id], ours, view, 1):
                return found
        return None

    def create_experiment(self, study: str) -> str:
        """Under the first free name. If there is none, MLflow says so."""
        names = _names(study)
        name = next((n for n in names if not self.client.get_experiment_by_name(n)), names[-1])
        location = None if self.served else (self.workspace.artifacts / slug(study)).as_uri()
        tags = {_TAG_SCREENS: "custom_model_development", TAG_KIND: "study"}
        return str(self.client.create_experiment(name, location, tags))

    def report_run(self, experiment_id: str, deleted_too: bool = False) -> Run | None:
        runs = self.runs(experiment_id, f"tags.`{TAG_KIND}` = 'report'", deleted_too=deleted_too)
        return next(iter(runs), None)

    def has_run(self, run_id: str) -> bool:
        from mlflow.exceptions import MlflowException

        try:
            return bool(self.client.get_run(run_id))
        except MlflowException:  # the trial was logged elsewhere, or the database is a new one
            return False

    def experiments(self, *, deleted_too: bool = False) -> list[Experiment]:
        return _pages(partial(self.client.search_experiments, _view(deleted_too)))

    def runs(self, experiment_id: str, where: str = "", *, deleted_too: bool = False) -> list[Run]:
        """The oldest first."""
        search = partial(self.client.search_runs, [experiment_id], where, _view(deleted_too))
        return _pages(search)[::-1]

    def log_report(self, study: str, revision: str, page: Path, *, latest: bool) -> list[str]:
        """Upload the report in a study's folder. Returns the lines that tell where to see it."""
        experiment = self.experiment(study)
        run = experiment and self.report_run(experiment.experiment_id)
        if not run:
            return []
        parts = ("report.", "results.csv", "tables/", "figures/")
        own = ReportFolder(page.parent).read()
        files = {f"revisions/{revision}/{n}": own[n] for n in own if n.startswith(parts)}
        table, report = self.links(run)
        lines = [table]
        if latest:
            files[PAGE] = page.read_bytes()
            lines.append(f"its report: {report}")
        self.artifacts.put(run.info.run_id, files)
        if self.local:
            root = self.workspace.root
            option = "" if root == Path.cwd() else f" --workspace {shlex.quote(str(root))}"
            lines.append(f"once `eln-study ui{option}` is running")
        return lines

    def links(self, run: Run, port: int = UI_PORT, address: str = "127.0.0.1") -> tuple[str, str]:
        """To the table of a study's current trials, and to the report that this run holds."""
        runs = f"/{run.info.experiment_id}/runs"
        table = f"{self.page(runs, port, address)}&viewStateShareKey={_VIEW}"
        return table, self.page(f"{runs}/{run.info.run_id}/artifacts/{PAGE}", port, address)

    def page(self, path: str, port: int, address: str) -> str:
        """An address under the UI's list of experiments, with its screens for model training."""
        host = redact(self.uri).rstrip("/") if self.served else f"http://{address}:{port}"
        return f"{host}/#/experiments{path}?workflowType=machine_learning"

    def save_view(self, experiment_id: str, metric: str, params: Sequence[str]) -> None:
        """The table of `links`: the current trials, with their progress, scores and settings."""
        scores = dict.fromkeys((metric, "miou", f"val/{curve_of(metric) or 'miou'}"))
        columns = [f"metrics.`{name}`" for name in scores]
        columns += [f"params.`{key}`" for key in (*params, "replicate")]
        columns += [f"tags.`{tag}`" for tag in (TAG_PHASE, TAG_DONE)]
        state = {
            "searchFilter": f"tags.`{TAG_CURRENT}` = 'true'",
            "selectedColumns": columns,
            "orderByKey": f"tags.`{TAG_KIND}`",  # the report, and then the latest trials
            "orderByAsc": True,
        }
        view = {
            "name": "Current trials",
            "createdAt": time.time() * 1000,
            "state": json.dumps(state),
        }
        tag = f"mlflow.sharedViewState.{_VIEW}"
        self.client.set_experiment_tag(experiment_id, tag, json.dumps(view))


def start_order(report: Run) -> dict[str, float]:
    """A study's revisions, the latest first, each with a time that is larger for a later start."""
    times = {
        tag.removeprefix(TAG_REVISION): float(json.loads(value)["time"])
        for tag, value in report.data.tags.items()
        if tag.startswith(TAG_REVISION)
    }
    return dict(sorted(times.items(), key=lambda item: -item[1]))


def is_served(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def _names(study: str) -> list[str]:
    """Those that its experiment may have. No two studies share one."""
    return [study + _SUFFIX] if study.endswith(_SUFFIX) else [study, study + _SUFFIX]


def made_by_us(experiment: Experiment) -> bool:
    """Those of earlier releases have no tag of ours, and are known by where their files are."""
    placed = experiment.artifact_location.endswith(f"/runs/artifacts/{slug(study_of(experiment))}")
    return TAG_KIND in experiment.tags or (placed and _TAG_SCREENS in experiment.tags)


def study_of(experiment: Experiment) -> str:
    return str(experiment.name).removesuffix(_SUFFIX)


def say_if_ignored(workspace: Workspace, notify: Callable[[str], None]) -> None:
    """Call it where no --tracking-uri is given. A variable alone never sends a study elsewhere."""
    if (uri := os.environ.get("MLFLOW_TRACKING_URI")) and uri != sqlite_uri(workspace.database):
        notify(
            f"MLFLOW_TRACKING_URI is ignored, and {workspace.database} is used. To use "
            f"{redact(uri)}, give it as --tracking-uri."
        )


def _view(deleted_too: bool) -> int:
    from mlflow.entities import ViewType

    return int(ViewType.ALL if deleted_too else ViewType.ACTIVE_ONLY)


def _pages(search: Callable[..., Any]) -> list[Any]:
    found = list(page := search())
    while page.token:
        found += (page := search(page_token=page.token))
    return found


def reach(uri: str) -> None:
    """Fail within seconds if nothing answers."""
    try:
        parts = urlsplit(uri)
        scheme, port = parts.scheme.partition("+")[0], parts.port
    except ValueError:
        raise InputError("--tracking-uri is malformed. Percent-encode its password.") from None
    if (scheme or uri.lower()).startswith(("databricks", "uc", "azureml", "arn")):
        raise InputError(
            f"--tracking-uri {redact(uri)}: Databricks and other managed MLflow services are not "
            "supported. Give the http(s) URI of an `mlflow server`, or a database URI."
        )
    if scheme not in ("http", "https", "sqlite", *_PORTS):
        raise InputError(f"--tracking-uri {redact(uri)}: should be an http(s) or database URI.")
    try:
        if scheme in ("http", "https"):
            import requests

            with suppress(requests.exceptions.SSLError):  # MLflow has its own certificate settings
                requests.get(f"{uri.rstrip('/')}/health", timeout=_REACH_SECONDS)
        elif scheme in _PORTS and parts.hostname:
            socket.create_connection(
                (parts.hostname, port or _PORTS[scheme]), _REACH_SECONDS
            ).close()
    except OSError as error:
        raise InputError(
            f"the tracking server {redact(uri)} is unreachable ({type(error).__name__}). Start "
            "it, or correct --tracking-uri."
        ) from None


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
    error = causes(error)[-1]  # the outer ones repeat long addresses
    if isinstance(error, ImportError) and (error.name or "").startswith("boto"):
        return "it is on S3, which needs boto3: pip install 'eln-study[s3]'"
    return first_line(error)
