"""`eln-study ui`: the MLflow UI on loopback."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError
from eln_study.report.results import revisions, study_names
from eln_study.workspace.connection import OFFLINE, UI_PORT, Connection

_HOST = "127.0.0.1"


def serve(connection: Connection, study: str | None, port: int | None, terminal: Terminal) -> None:
    names = [study] if study else study_names(connection)
    names.sort(key=lambda name: -max((one.time for one in revisions(connection, name)), default=0))
    port = _free(port)
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", connection.uri]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    command += ["--default-artifact-root", connection.workspace.artifacts.as_uri()]
    quiet = OFFLINE | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            command, env=os.environ | quiet, stdout=log, stderr=log, start_new_session=True
        )
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.2)
            if server.poll() is None:
                for name in names:
                    experiment = connection.experiment(name)
                    assert experiment is not None
                    terminal.say(f"{name}: {connection.link(experiment.experiment_id, port)}")
                terminal.say(f"MLflow is running at http://{_HOST}:{port}. Ctrl-C ends it.")
            server.wait()
            log.seek(0)
            raise InputError(
                f"MLflow's server ended:\n{log.read().decode(errors='replace')[-2000:]}"
            )
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def _free(port: int | None) -> int:
    """The port asked for; else MLflow's usual one, or any other if that is taken."""
    for candidate in (UI_PORT, 0) if port is None else (port,):
        with suppress(OSError), socket.create_server((_HOST, candidate)) as listener:
            return int(listener.getsockname()[1])
    raise InputError(f"port {port} is in use. Choose another with --port.")


def _answers(port: int) -> bool:
    with suppress(OSError), socket.create_connection((_HOST, port), timeout=1):
        return True
    return False
