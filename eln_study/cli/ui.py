"""`eln-study ui`: the MLflow UI, on loopback unless the user says otherwise."""

from __future__ import annotations

import ipaddress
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
from eln_study.workspace.mlflow_client import OFFLINE, UI_PORT, Connection

_LOOPBACK = "127.0.0.1"
_KEEP_COLUMNS = "To keep a study's columns after Back, click 'Override saved view' above its table."


def serve(
    connection: Connection, study: str | None, host: str, port: int | None, terminal: Terminal
) -> None:
    names = [study] if study else study_names(connection)
    names.sort(key=lambda name: -max((one.time for one in revisions(connection, name)), default=0))
    port = _free(host, port)
    if not ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
        terminal.notice(
            f"MLflow has no password: all who reach {host} can change your runs.", "Warning"
        )
    local = _LOOPBACK if host == "0.0.0.0" else host
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", connection.uri]
    command += ["--host", host, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    command += ["--default-artifact-root", connection.workspace.artifacts.as_uri()]
    quiet = OFFLINE | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            command, env=os.environ | quiet, stdout=log, stderr=log, start_new_session=True
        )
        try:
            while server.poll() is None and not _answers(local, port):
                time.sleep(0.2)
            if server.poll() is None:
                tables = [_say_links(connection, name, port, local, terminal) for name in names]
                terminal.say(_KEEP_COLUMNS)
                # Not the bare address, which leads to MLflow's screens for GenAI.
                home = tables[0] if tables else connection.page("", port, local)
                terminal.say(f"MLflow is running at {home} (Ctrl-C ends it)")
            server.wait()
            log.seek(0)
            raise InputError(
                f"MLflow's server ended:\n{log.read().decode(errors='replace')[-2000:]}"
            )
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def _say_links(
    connection: Connection, study: str, port: int, address: str, terminal: Terminal
) -> str:
    """Returns the link to the study's table of runs."""
    experiment = connection.experiment(study)
    assert experiment is not None
    number = experiment.experiment_id
    table = connection.link(number, port, address)
    terminal.say(f"{study}: {table}")
    if report := connection.report_run(number):
        link = connection.report_link(number, report.info.run_id, port, address)
        terminal.say(f"  its report: {link}")
    return table


def _free(host: str, port: int | None) -> int:
    """The port asked for; else MLflow's usual one, or any other if that is taken."""
    for candidate in (UI_PORT, 0) if port is None else (port,):
        with suppress(OSError), socket.create_server((host, candidate)) as listener:
            return int(listener.getsockname()[1])
    raise InputError(
        f"port {port} is in use, or {host} is not this machine. See --port and --host."
    )


def _answers(host: str, port: int) -> bool:
    with suppress(OSError), socket.create_connection((host, port), timeout=1):
        return True
    return False
