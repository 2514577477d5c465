"""Starting and joining Ray. Every start, also in tests and benchmarks, goes through here.

Left to itself, Ray asks cloud metadata addresses, even with usage statistics off, and listens on
the machine's network address. A local study reaches nothing but loopback.
"""

from __future__ import annotations

import gc
import logging
import os
import secrets
import shutil
import signal
import site
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from eln_study.errors import InputError, redact
from eln_study.study.code_version import Code
from eln_study.study.hardware import (
    TRY_SECONDS,
    Node,
    read_cards,
    shows_gpu,
    try_arguments,
    usable_cpus,
)
from eln_study.study.tune import watchdog
from eln_study.training.gpus import Card
from eln_study.workspace.mlflow_client import OFFLINE

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_DISABLE_IMPORT_WARNING": "1",
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # despite its name, it holds on Linux too
# Ray's spare workers lack the runtime environment, so no trial could use one.
_NO_SPARES = {"RAY_enable_worker_prestart": "0", "RAY_prestart_worker_first_driver": "0"}
_LONGEST_SCRATCH = 32  # Ray's sockets are below it, and their paths are limited to 107 bytes
_OBJECT_STORE_BYTES = 200 * 2**20  # only catalogs and reports pass through it
_SCRATCH_PREFIX = "eln-"


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private folder whose path is short enough for sockets, however long TMPDIR is."""
    parent = os.path.realpath(tempfile.gettempdir())
    if len(os.fsencode(parent)) + len(f"/{_SCRATCH_PREFIX}12345678") > _LONGEST_SCRATCH:
        parent = os.path.realpath("/tmp")
    folder = tempfile.mkdtemp(prefix=_SCRATCH_PREFIX, dir=parent)
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def loopback_environment(scratch: Path) -> dict[str, str]:
    """The variables under which a Ray node starts without reaching beyond loopback."""
    # Ray skips the metadata look-up, which has no switch, if this file is in its home.
    (home := scratch / "home").mkdir(exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return _QUIET | _LOOPBACK | {"HOME": str(home), "PYTHONUSERBASE": site.getuserbase()}


def check_address(address: str) -> None:
    if address == "local":
        raise InputError("--address joins a running cluster. Leave it out to run locally.")
    if address != "auto":
        try:
            parts = urlsplit(f"//{address}")
            if "://" in address or not parts.port:
                raise ValueError
            socket.create_connection((parts.hostname, parts.port), timeout=4).close()
        except ValueError:
            raise InputError(f"--address {redact(address)}: should be HOST:PORT or auto.") from None
        except OSError:
            raise InputError(
                f"--address {redact(address)}: no Ray cluster answers there."
            ) from None


@contextmanager
def ray_session(address: str | None = None) -> Iterator[None]:
    """A local Ray that reaches only loopback, or else the cluster at `address`.

    MLflow's telemetry is off meanwhile too, for Tune's callback.
    """
    if address:
        check_address(address)
    with environment(OFFLINE), start_ray(address):
        yield


@contextmanager
def start_ray(
    address: str | None = None,
    code: Code | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> Iterator[Path]:
    """Start Ray on loopback, or join the cluster at `address`. Yields a scratch folder.

    Workers import the package from `code`, whatever becomes of the files meanwhile. A Ray that the
    calling program has started itself is used as it is. `meanwhile` is called once Ray is imported,
    if a local one has to start: this process then mostly waits.
    """
    with scratch_folder() as scratch:
        if is_running():
            yield scratch
            return
        runtime: dict[str, Any] = {}
        if code:  # as the working folder, which alone comes before the driver's current one
            code.write(scratch / "code" / "eln_study")
            runtime["working_dir"] = str(scratch / "code")
        command = [sys.executable, "-P", watchdog.__file__, scratch, os.getsid(0), os.getpid()]
        quiet = subprocess.DEVNULL
        with subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.PIPE,
            stdout=quiet,
            stderr=quiet,
            start_new_session=True,
        ):
            try:
                with (
                    _joined(address, runtime) if address else _started(scratch, runtime, meanwhile)
                ):
                    yield scratch
            finally:
                if "ray" in sys.modules:
                    _shut_down()


def is_running() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def cluster_nodes(address: str | None) -> list[Node]:
    """Of the cluster at `address`, or of the Ray that the calling program has started."""
    with ray_session(address):
        return survey(try_gpus=True)


def _shut_down() -> None:
    # If another thread collects one of Ray's handles meanwhile, Ray ends the whole process.
    collecting = gc.isenabled()
    gc.disable()
    try:
        sys.modules["ray"].shutdown()
    finally:
        if collecting:
            gc.enable()


_OPTIONS: dict[str, Any] = {"logging_level": logging.CRITICAL, "log_to_driver": False}


@contextmanager
def _started(
    scratch: Path, runtime: dict[str, Any], meanwhile: Callable[[], object]
) -> Iterator[None]:
    # Ray reads its token once in a process, so a second start must be given the same one.
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    paths = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    workers = {"HOME": str(Path.home()), "PYTHONPATH": os.pathsep.join(paths)}
    with environment(_QUIET | _LOOPBACK):
        with environment(loopback_environment(scratch) | _NO_SPARES):
            import ray
            from ray._private import ray_constants

            # Ray read these two as it was imported, which may have been before.
            ray_constants.ENABLE_RAY_CLUSTER = ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False
            meanwhile()
            with _children_deaf_to_sigterm():
                ray.init(
                    address="local",
                    num_cpus=usable_cpus(),
                    num_gpus=None if shows_gpu() else 0,  # or Ray counts Apple's, and Intel's
                    include_dashboard=False,
                    object_store_memory=_OBJECT_STORE_BYTES,
                    runtime_env=runtime | {"env_vars": workers},
                    _temp_dir=str(scratch / "r"),  # Ray opens its folder to all users
                    **_OPTIONS,
                )
            for _, daemon in ray._private.worker.global_worker.node.live_processes():
                daemon.terminate = daemon.kill  # or Ray's shutdown waits a second for each
        yield


@contextmanager
def _children_deaf_to_sigterm() -> Iterator[None]:
    """A scheduler signals every process of a job. Ray must stay until the workers have saved."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _joined(address: str, runtime: dict[str, Any]) -> Iterator[None]:
    on_loopback = address.startswith(("127.", "localhost:", "[::1]"))
    with environment(_QUIET | (_LOOPBACK if on_loopback else {})):
        import ray

        try:
            ray.init(address=address, runtime_env=runtime, **_OPTIONS)
        except Exception as error:  # refused, a wrong token, another version of Ray or Python
            raise InputError(f"cannot join Ray at {redact(address)}: {redact(error)}") from None
        yield


_MODEL = "accelerator_type:"
_tried: dict[str, tuple[Card, ...]] = {}
"""By node id. A study joins its cluster twice, and asks each node once."""


def survey(*, try_gpus: bool) -> list[Node]:
    import ray

    alive = [node for node in ray.nodes() if node["Alive"]]
    if try_gpus:
        _try([node["NodeID"] for node in alive if node["Resources"].get("GPU")])
    return [_node(node) for node in alive]


def _node(node: dict[str, Any]) -> Node:
    has = node["Resources"]
    model = next((name.removeprefix(_MODEL) for name in has if name.startswith(_MODEL)), "")
    cards, name = _tried.get(node["NodeID"], ()), f"the node {node['NodeManagerHostname']}"
    return Node(has.get("CPU", 0), has.get("GPU", 0), cards, model, name)


def _try(node_ids: list[str]) -> None:
    """Try one GPU of each node that has one free. The others are tried by their first trial."""
    if not (node_ids := [one for one in node_ids if one not in _tried]):
        return
    import ray
    from ray._private.state import available_resources_per_node
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    def run(arguments: list[str]) -> subprocess.CompletedProcess[str]:  # nested, so sent by value
        return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)

    task, free = ray.remote(run), available_resources_per_node()
    asked = {
        task.options(
            num_cpus=0,
            num_gpus=0.01,
            scheduling_strategy=NodeAffinitySchedulingStrategy(one, False),
        ).remote(try_arguments(at_least=1)): one
        for one in node_ids
        if free.get(one, {}).get("GPU", 0) >= 0.01
    }
    done, late = ray.wait(list(asked), num_returns=len(asked), timeout=TRY_SECONDS)
    for answer in late:
        ray.cancel(answer, force=True)
    for answer in done:
        with suppress(ray.exceptions.RayError):  # the node has gone
            _tried[asked[answer]] = read_cards(ray.get(answer))
