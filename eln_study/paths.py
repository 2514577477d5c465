"""Where this package's source is, and where it keeps what can be made again."""

import os
from pathlib import Path

PACKAGE = Path(__file__).parent
_HOME = os.path.expanduser("~")  # read now, because HOME points elsewhere while Ray starts


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path(_HOME, ".cache"), "eln-study")
