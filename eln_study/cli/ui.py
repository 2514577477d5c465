"""`eln-study ui`: the MLflow UI, on loopback unless the user says otherwise."""

import ipaddress
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import Annotated

from typer import Argument, Option

from eln_study.api import study_name
from eln_study.cli.options import HERE, Folder
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError
from eln_study.workspace.mlflow_client import OFFLINE, UI_PORT, Connection, say_if_ignored
from eln_study.workspace.mlflow_records import MlflowRecords
from eln_study.workspace.workspace import Workspace

_LOOPBACK = "127.0.0.1"
_KEEP_COLUMNS = "To keep a study's columns after Back, click 'Override saved view' above its table."


def ui(
    study: Annotated[str | None, Argument(help="Link to this study only.")] = None,
    workspace: Folder = HERE,
    port: Annotated[
        int | None, Option(min=0, max=65535, help="Default: 5000, or a free one.")
    ] = None,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Listen here. In a container, give 0.0.0.0.")
    ] = "127.0.0.1",
) -> None:
    """Start the MLflow UI, and print a link to each study's runs."""
    terminal = Terminal()
    connection = Connection(Workspace(workspace), notify=terminal.notice)
    say_if_ignored(connection.workspace, terminal.notice)
    logged = MlflowRecords(connection)
    names = [study_name(study)] if study else logged.studies()
    for name in names:
        logged.latest(name)  # an unknown study is an error
    names.sort(key=lambda name: -max(logged.revisions(name).values(), default=0))
    port = _free(host, [UI_PORT, 0] if port is None else [port])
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
                links = {name: connection.links(logged.report(name), port, local) for name in names}
                for name, (table, report) in links.items():
                    terminal.say(f"{name}: {table}")
                    terminal.say(f"  its report: {report}")
                terminal.say(_KEEP_COLUMNS)
                # Not the bare address, which leads to MLflow's screens for GenAI.
                home = links[names[0]][0] if names else connection.page("", port, local)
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


def _free(host: str, ports: list[int]) -> int:
    """The first that is. Port 0 stands for any."""
    for candidate in ports:
        with suppress(OSError), socket.create_server((host, candidate)) as listener:
            return int(listener.getsockname()[1])
    raise InputError(
        f"port {ports[0]} is in use, or {host} is not this machine. See --port and --host."
    )


def _answers(host: str, port: int) -> bool:
    with suppress(OSError), socket.create_connection((host, port), timeout=1):
        return True
    return False
