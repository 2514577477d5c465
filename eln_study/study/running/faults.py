"""What an error in a worker means for its trial, and what the user is told of it."""

from __future__ import annotations

import errno
import traceback

import torch

from eln_study.data.decode import DecodeError
from eln_study.errors import InputError

OUT_OF_MEMORY = (
    "out of memory. Lower batch.labeled, batch.unlabeled or --parallel, or set "
    "runtime.recompute or eln.slices"
)


def describe(error: Exception) -> tuple[str, str]:
    """The state of the trial's last update, and its message."""
    no_memory = isinstance(error, MemoryError | torch.OutOfMemoryError)
    if no_memory or "can't allocate memory" in str(error):
        return "starved", OUT_OF_MEMORY
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "starved", "the disk is full. Free some space (eln-study clean), then run again"
    if isinstance(error, DecodeError):
        return "starved", f"a data file has changed, or this worker cannot see it: {error}"
    if isinstance(error, InputError):
        return "starved", str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    message = f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"
    return ("crashed" if isinstance(error, OSError) else "failed"), message
