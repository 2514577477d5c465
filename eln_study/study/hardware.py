"""The cores and the GPUs that this process may use."""

from __future__ import annotations

import ctypes
import functools
import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from eln_study.config.settings import Settings
from eln_study.training import gpus
from eln_study.training.gpus import Card
from eln_study.version import __version__

if TYPE_CHECKING:
    import torch

_DRIVERS = ("/proc/driver/nvidia", "/dev/nvidiactl", "/dev/dxg", "/dev/kfd")
TRY_SECONDS = 180


@dataclass(frozen=True)
class Node:
    cpus: float
    gpus: float = 0
    cards: tuple[Card, ...] = ()
    """Those of its GPUs that have been tried."""
    model: str = ""
    """Of its GPUs, as Ray names it."""
    name: str = "this machine"


def this_machine(*, try_gpus: bool) -> Node:
    cards = cards_here() if try_gpus else ()
    return Node(usable_cpus(), len(cards), cards)


def usable_cpus(proc: Path = Path("/proc/self")) -> int:
    """The least that CPU affinity, any cgroup above this process, and a SLURM job allow."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits: list[float] = [allowed or 1]
    with suppress(OSError, ValueError):
        limits += filter(None, map(_quota, _cgroups(proc)))
    with suppress(KeyError, ValueError):  # not every site enforces what it has allocated
        limits.append(
            int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ["SLURM_CPUS_ON_NODE"])
        )
    return max(1, int(min(limits)))


def _cgroups(proc: Path) -> Iterator[Path]:
    """The folders of this process's CPU cgroup and of its parents, in version 1 and 2."""
    paths = {}
    for line in (proc / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (proc / "mountinfo").read_text(errors="replace").splitlines():
        words = line.split(" ")
        (root, mount), (kind, _, options) = words[3:5], words[-3:]
        if kind in paths and (kind == "cgroup2" or "cpu" in options.split(",")):
            # A container's mount begins at its own cgroup.
            own = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from (Path(mount, part) for part in (own, *own.parents))


def _quota(folder: Path) -> float | None:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no limit is written as `max`, or as -1
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            return quota / period if quota > 0 else None
    return None


def shows_gpu() -> bool:
    """Without torch, which takes seconds to import. Apple's GPUs are not used, and do not count."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    with suppress(OSError):
        return bool(ctypes.CDLL("libnvidia-ml.so.1"))
    return any(map(os.path.exists, _DRIVERS))


@functools.cache
def cards_here() -> tuple[Card, ...]:
    """Tried in a process of their own, so that the driver holds none of their memory."""
    if not shows_gpu():
        return ()
    command = [sys.executable, *try_arguments(at_least=0)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=TRY_SECONDS)
    except subprocess.TimeoutExpired:
        return (Card(problem="it does not answer. Check that nvidia-smi works"),)
    return read_cards(done)


def try_arguments(at_least: int) -> list[str]:
    """What makes any Python try its GPUs."""
    return ["-P", "-c", Path(gpus.__file__).read_text(encoding="utf-8"), str(at_least)]


def read_cards(done: subprocess.CompletedProcess[str]) -> tuple[Card, ...]:
    try:
        return tuple(Card(*card) for card in json.loads(done.stdout.splitlines()[-1]))
    except (IndexError, ValueError):
        said = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        return (Card(problem=f"trying it ended Python ({said}). Check the install of torch"),)


_BEFORE_AMPERE = re.compile(r"\b([KMP]\d+|G?V100\w*|T4G?|GTX|TITAN|Quadro|RTX[ -]20[678]0)\b")


def wants_cpu(settings: Settings) -> bool:
    return settings.device == "cpu" or settings.runtime.gpus == 0


def on_this_machine() -> str:
    cards = cards_here()
    native = cards and all(card.bfloat16 and not card.problem for card in cards)
    return "bfloat16" if native else "float32"


def on_cluster(settings: Settings, nodes: Sequence[Node]) -> str:
    """One GPU without bfloat16 puts all trials in float32."""
    if not (any(node.gpus for node in nodes) or settings.device == "cuda" or settings.runtime.gpus):
        return "float32"
    tried = [card.bfloat16 and not card.problem for node in nodes for card in node.cards]
    named = [not _BEFORE_AMPERE.search(node.model) for node in nodes if not node.cards]
    return "bfloat16" if all(tried + named) else "float32"


def of_encoding(settings: Settings, of_training: str) -> str:
    """What `cache.precision` comes to. The driver's CPU stands for those of a cluster."""
    if settings.cache.precision != "auto":
        return settings.cache.precision
    return "bfloat16" if of_training == "bfloat16" or _cpu_has_bfloat16() else "float32"


@functools.cache
def _cpu_has_bfloat16() -> bool:
    with suppress(OSError):
        return bool(re.search(r"\b(avx512_bf16|amx_bf16)\b", Path("/proc/cpuinfo").read_text()))
    return False


_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Up to 128 MB. Else each large tensor pays for its page faults anew."""
    with suppress(OSError, AttributeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)


_LIBRARIES = ("torch", "torchvision", "numpy", "pillow", "ray", "optuna", "mlflow")


@functools.cache
def library_versions() -> dict[str, str]:
    versions = {"eln_study": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # a cluster's workers need no MLflow
            versions[name] = metadata.version(name)
    return versions


def made_with(device: torch.device, settings: Settings, *, compiled: bool) -> dict[str, str]:
    """What can change a phase's rounding."""
    import torch

    cpu = f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}"
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else cpu
    return {
        "hardware": f"{hardware} with runtime.compile" if compiled else hardware,
        "threads": str(torch.get_num_threads()),
        "precision": settings.precision,
    } | {f"version.{name}": version for name, version in library_versions().items()}
