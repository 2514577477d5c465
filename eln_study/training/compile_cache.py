"""Where `torch.compile` keeps its kernels.

torch's own cache has three faults. It is under /tmp, which a restart or a job's end empties. Its
keys leave out the instruction set, so kernels from another kind of CPU give wrong values. And a
build that is killed leaves a broken file, which every later run loads.

So each kind of CPU has its own folders, and one process at a time holds each of them. It marks
the end of every step there. The next holder removes whatever is newer than that mark.
"""

from __future__ import annotations

import functools
import itertools
import os
import platform
import re
from contextlib import suppress
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from eln_study.config.seeds import digest
from eln_study.paths import cache_folder

_VARIABLE = "TORCHINDUCTOR_CACHE_DIR"
_OURS = re.compile(r"/cpu-[0-9a-f]{12}/\d+$")


class CompileCache:
    """The first folder for this kind of CPU under `root` that no other process holds."""

    def __init__(self, root: Path) -> None:
        for number in itertools.count():
            self.folder = root / f"cpu-{_kind_of_cpu()}" / str(number)
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(self.folder.with_suffix(".lock"), thread_local=False)
            with suppress(Timeout):
                self._lock.acquire(timeout=0)
                break
        self._mark = self.folder.with_suffix(".complete")
        complete = self._mark.stat().st_mtime_ns if self._mark.exists() else 0
        for path in list(self.folder.rglob("*")):
            if path.is_file() and path.stat().st_mtime_ns > complete:
                path.unlink()

    def mark_complete(self) -> None:
        """Call it when no build is under way."""
        with suppress(OSError):  # then the next holder builds more again
            self._mark.touch()


@functools.cache
def this_process_cache() -> CompileCache:
    cache = CompileCache(_root())
    os.environ[_VARIABLE] = str(cache.folder)
    return cache


def _root() -> Path:
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir

    # Importing the compiler, as torchvision does, writes torch's own place into the variable.
    chosen = _OURS.sub("", os.environ.get(_VARIABLE, ""))
    if chosen not in ("", os.path.abspath(default_cache_dir())):
        return Path(chosen)
    return cache_folder() / "compiled"


def _kind_of_cpu() -> str:
    """Kernels are built with -march=native, so every extension counts, not just torch's level."""
    extensions: list[str] = []
    with suppress(OSError):
        described = Path("/proc/cpuinfo").read_text()
        extensions = re.findall(r"(?m)^(?:flags|Features)\s*:.*", described)[:1]
    return digest(platform.machine(), torch.backends.cpu.get_cpu_capability(), extensions)[:12]
