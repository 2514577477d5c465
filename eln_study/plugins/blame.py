"""Words an error so that it names the user's own line, and not one deep in torch."""

from __future__ import annotations

import site
import sysconfig
import traceback
from collections.abc import Collection
from pathlib import Path

from eln_study.paths import PACKAGE


def blame(error: BaseException, own: Collection[str] = ()) -> str:
    """`own` lists files that are the user's even if they are among the libraries."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename in own or _is_users(frame.filename)]
    message = f"{type(error).__name__}: {str(error).strip()}".removesuffix(": ")
    if theirs:
        frame = theirs[-1]
        source = f": {frame.line[:120]}" if frame.line else ""
        return f"{message} ({frame.filename}:{frame.lineno}{source})"
    if isinstance(error, SyntaxError) or not frames:  # the first names its place by itself
        return message
    # A worker's copy of the package is in a scratch folder, which is gone after the run.
    place = frames[-1].filename.replace(str(PACKAGE), PACKAGE.name)
    return f"{message} ({place}:{frames[-1].lineno})"


def _is_users(filename: str) -> bool:
    path = Path(filename)
    libraries = [str(PACKAGE), sysconfig.get_path("stdlib"), *site.getsitepackages()]
    installed = "site-packages" in path.parts or any(map(path.is_relative_to, libraries))
    return path.is_absolute() and not installed
