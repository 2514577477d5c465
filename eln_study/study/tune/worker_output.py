"""What a worker tells the driver: its progress, what it has printed, and what its errors mean."""

import errno
import faulthandler
import os
import re
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from eln_study.config.phases import Phase
from eln_study.data.decode import DecodeError
from eln_study.errors import InputError, causes, first_line
from eln_study.plugins.dependencies import user_traceback
from eln_study.scores import Row

_HEAD, _TAIL = 16_000, 48_000
_GAP = "\n[... left out ...]\n"
_LESS = "Lower batch.labeled, batch.unlabeled or --parallel, or set runtime.recompute or eln.slices"
# Torch raises most of these as a plain RuntimeError, so only their words tell them apart.
_NO_GPU_MEMORY = re.compile(
    r"(CUDA|HIP)[\w ]*(error: )?out of memory|CU\w+_ALLOC\w*_FAILED|CUBLAS_STATUS_NOT_INITIALIZED"
)
_NO_MEMORY = re.compile(r"^(OutOf)?MemoryError|can't allocate memory")
_GPU_BUSY = re.compile(r"CUDA-capable device.* busy or unavailable")
_GPU_FAULT = re.compile(
    r"^AcceleratorError|(CUDA|HIP|cuDNN|cuBLAS)( \w+)? error|CU(BLAS|DNN|FFT|SOLVER)_STATUS_"
    r"|illegal memory access|device-side assert"
)
_LOADER = re.compile(
    r"DataLoader worker .*(is killed|exited unexpectedly)|Pin memory thread exited"
)


@dataclass
class Update:
    state: Literal["training", "waiting", "ended", "failed", "blocked", "crashed"]
    """`ended`: the store has its outcome. `failed`: the code raised. `blocked`: it lacks disk
    or files, which the user can fix. `crashed`: another try, in a fresh process, may go better.
    """
    phase: Phase
    step: int
    trained: int = 0
    """Steps run since the last update."""
    seconds: float = 0.0
    """Time in training and evaluation since the last update."""
    scored: float | None = None
    """The share of the final scoring that is done, once that has begun."""
    encoded: float | None = None
    """The share of the feature cache that is stored, while it is being built."""
    rows: list[Row] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    error: str = ""
    log: str = ""
    """What it has printed since the last update, and the traceback of its error."""


def bounded(text: str) -> str:
    """The start and the end of a long text."""
    if len(text) <= _HEAD + len(_GAP) + _TAIL:
        return text
    return text[:_HEAD] + _GAP + text[-_TAIL:]


def drain(path: Path) -> str:
    """Take out what the file holds."""
    try:
        with path.open("r+b") as file:
            size, content = os.fstat(file.fileno()).st_size, file.read(_HEAD)
            if size > _HEAD + _TAIL:
                file.seek(size - _TAIL)
                content += _GAP.encode()
            content += file.read()
            file.truncate(0)
    except OSError:
        return ""
    return content.decode(errors="replace")


class Output:
    """One worker's standard output and error, in a file that outlasts the worker.

    On the driver's machine the file is in `folder`, where the driver finds a dead worker's last
    words. On other nodes those are lost.
    """

    def __init__(self, folder: Path) -> None:
        self._private = None if os.access(folder, os.W_OK) else tempfile.TemporaryDirectory()
        self._folder = Path(self._private.name) if self._private else folder
        self._path = self._folder / f"output-{os.urandom(8).hex()}"
        self._file = self._path.open("ab")
        faulthandler.enable(self._file, all_threads=False)

    def begin(self, name: str) -> None:
        """From now on the file goes by this name."""
        self._path = self._path.rename(self._folder / name)

    @contextmanager
    def caught(self) -> Iterator[None]:
        _flush()
        before = {stream: os.dup(stream) for stream in (1, 2)}
        for stream in before:
            os.dup2(self._file.fileno(), stream)
        try:
            yield
        finally:
            _flush()
            for stream, copy in before.items():
                os.dup2(copy, stream)
                os.close(copy)

    def take(self) -> str:
        return drain(self._path)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):  # a full disk, or a filter has closed it
            stream.flush()


def describe(error: Exception, own: Collection[str] = ()) -> tuple[str, str]:
    """The state of the trial's last update, and its message. `own` lists the user's modules."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "blocked", "the disk is full. Free some space (eln-study clean), then run again"
    if isinstance(error, DecodeError):
        return "blocked", f"a data file has changed, or this worker cannot see it: {error}"
    if isinstance(error, InputError):
        return "blocked", str(error)
    for cause in causes(error):  # a filter may wrap a GPU's
        if message := _of_the_machine(cause):
            return "crashed", message
    return ("crashed" if isinstance(error, OSError) else "failed"), user_traceback(error, own)


def _of_the_machine(error: BaseException) -> str:
    """The message for a fault that a fresh process may not have."""
    text = f"{type(error).__name__}: {error}"
    if _NO_GPU_MEMORY.search(text):
        return f"the GPU ran out of memory. {_LESS}. With runtime.gpus=1, no trials share a GPU"
    if isinstance(error, MemoryError) or _NO_MEMORY.search(text):
        return f"out of memory. {_LESS}"
    if _GPU_BUSY.search(text):
        return "the GPU is busy, or admits one process at a time. If so, set runtime.gpus=1"
    if _GPU_FAULT.search(text):
        return (
            f"the GPU failed ({first_line(error)}). To find the line at fault, run with "
            "CUDA_LAUNCH_BLOCKING=1 in the environment"
        )
    if _LOADER.search(text):
        return (
            "a loader process was killed, most often for lack of memory or of room in /dev/shm. "
            "Lower runtime.loader_workers or --parallel"
        )
    return ""
