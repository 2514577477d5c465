"""`runtime.compile`: networks through `torch.compile`, or as they are if that fails.

A network is an argument of the compiled function, so one compilation serves every later trial of
a process. No rate, weight or temperature is, so a search over those compiles nothing again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from eln_study.errors import headline
from eln_study.training.compile_cache import CompileCache, this_process_cache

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
    compiled = torch.compile(_call, fullgraph=True, dynamic=False, options=_OPTIONS)
    return compiled, (exc.TorchDynamoException, ImportError, OSError)
