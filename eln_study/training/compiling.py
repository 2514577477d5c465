"""`runtime.compile`: parts of the step through `torch.compile`, or as they are if that fails.

Networks are arguments of those parts, so one compilation serves every later trial of a process.
No rate, weight or temperature is, so a search over those compiles nothing again.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import torch

from eln_study.errors import headline
from eln_study.models import kernels

P = ParamSpec("P")
T = TypeVar("T")
_OPTIONS: dict[str, Any] = {
    "fallback_random": True,  # dropout then draws what it draws without compiling
    "compile_threads": 1,  # a trial stays within the CPUs that it was given
    "size_asserts": False,
}
_CACHE = "TORCHINDUCTOR_CACHE_DIR"
_MOST_VARIANTS = 1024  # beyond torch's own limit, a trial's rounding would hang on those before it


class Compiler:
    """`compiler(function)` is the function to call."""

    def __init__(self, wanted: bool, device: torch.device) -> None:
        self.active = wanted and device.type != "meta"
        self.on_cpu = device.type == "cpu"
        self.own_kernels = self.on_cpu and torch.get_num_threads() == 1
        self.notices: list[str] = []

    def __call__(self, function: Callable[P, T]) -> Callable[P, T]:
        if not self.active:
            return function

        def attempt(*given: P.args, **named: P.kwargs) -> T:
            compiled: Callable[P, T] = _compiled(function, self.on_cpu)
            if self._ready():
                try:
                    with kernels.offered() if self.own_kernels else nullcontext():
                        return compiled(*given, **named)
                except torch._dynamo.exc.TorchDynamoException as error:
                    self._give_up(error)  # a whole graph is compiled before any of it runs
            return function(*given, **named)

        return attempt

    def _ready(self) -> bool:
        try:
            if self.own_kernels:
                kernels.load()
        except (RuntimeError, OSError) as error:
            self._give_up(error)
        return self.active

    def _give_up(self, error: Exception) -> None:
        self.active = False
        cause = headline(error)
        notice = f"training goes on without runtime.compile, which failed ({cause})."
        if "compiler" in cause.lower():
            notice += " Install a C++ compiler such as g++, or name one in CXX."
        self.notices.append(notice)


@functools.cache
def _compiled(function: Callable[..., Any], on_cpu: bool) -> Callable[..., Any]:
    from torch._dynamo import config

    _keep_cache()
    config.recompile_limit = config.accumulated_recompile_limit = _MOST_VARIANTS
    # Small kernels are called faster from C++. For a GPU, that would need the CUDA toolkit.
    options = _OPTIONS | {"cpp_wrapper": on_cpu}
    return torch.compile(function, fullgraph=True, dynamic=False, options=options)


def _keep_cache() -> None:
    """torch's own place for the cache is under /tmp, which a restart or a job's end empties."""
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir

    # Importing the compiler, as torchvision does, writes that place into the variable.
    if os.environ.get(_CACHE, "") in ("", os.path.abspath(default_cache_dir())):
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        os.environ[_CACHE] = str(Path(home, "eln-study", "compiled"))
