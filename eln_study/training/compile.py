"""`runtime.compile`: networks through `torch.compile`, or as they are if that fails.

A network is an argument of the compiled function, so one compilation serves every later trial of
a process. No rate, weight or temperature is, so a search over those compiles nothing again.
"""

from __future__ import annotations

import functools
import itertools
import os
import platform
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from eln_study.config.seeds import digest
from eln_study.errors import headline
from eln_study.paths import cache_folder

_OPTIONS: dict[str, Any] = {
    "fallback_random": True,  # dropout then draws what it draws without compiling
    "compile_threads": 1,  # a trial stays within the CPUs that it was given
    "size_asserts": False,
    "cpp_cache_precompile_headers": False,  # those are kept outside our cache, and unguarded
}
_MOST_VARIANTS = 1024  # beyond torch's own limit, a trial's rounding would depend on earlier ones


class Compiler:
    def __init__(self, wanted: bool, device: torch.device) -> None:
        self.active = wanted and device.type != "meta"
        self.notices: list[str] = []
        self._cache: CompileCache | None = None

    def call(self, function: Callable[..., Any], *given: Any) -> Any:
        if self.active:
            try:
                self._cache = this_process_cache()
                compiled, failures = _compiled_call()
            except (ImportError, AttributeError, OSError, RuntimeError) as error:
                self._give_up(error)  # torch's internals differ from release to release
            else:
                try:
                    return compiled(function, *given)
                except failures as error:  # a whole graph is compiled before any of it runs
                    self._give_up(error)
        return function(*given)

    @contextmanager
    def paused(self) -> Iterator[None]:
        active, self.active = self.active, False
        try:
            yield
        finally:
            self.active = active

    def end_step(self) -> None:
        if self.active and self._cache:
            self._cache.mark_complete()

    def _give_up(self, error: BaseException) -> None:
        self.active = False
        cause = headline(error)
        notice = f"training continues without runtime.compile, which failed ({cause})."
        if "compiler" in cause.lower():
            notice += " Install a C++ compiler such as g++, or name one in CXX."
        self.notices.append(notice)


def _call(function: Callable[..., Any], *given: Any) -> Any:
    return function(*given)


@functools.cache
def _compiled_call() -> tuple[Callable[..., Any], tuple[type[BaseException], ...]]:
    """`_call` compiled, and the errors that mean that compiling has failed."""
    from torch._dynamo import config, exc
    from torch._functorch import config as autograd

    config.recompile_limit = config.accumulated_recompile_limit = _MOST_VARIANTS
    autograd.force_non_lazy_backward_lowering = True  # else it could fail in `backward()`
    autograd.donated_buffer = False  # a user's loss can go backward through the labelled pass again
    compiled = torch.compile(_call, fullgraph=True, dynamic=False, options=_OPTIONS)
    return compiled, (exc.TorchDynamoException, ImportError, OSError)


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
