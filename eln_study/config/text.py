"""The one place where users' text files are decoded."""

import re
from pathlib import Path

from charset_normalizer import from_bytes

from eln_study.errors import InputError

MAX_LIST_BYTES = 256 * 2**20
_UNKNOWN = "not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
_NOT_WESTERN = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}|[\x80-\xff]{4}")
"""Accents in UTF-8, or a run of high bytes. The library can take these for Windows-1252."""


def read_text(path: Path, max_bytes: int = MAX_LIST_BYTES) -> str:
    """Read UTF-8, UTF-16 or Windows-1252, with any line ends, as text with `\\n`."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 1024:,} KiB.")
    try:
        text = raw.decode()  # left to guess, the library misreads some short UTF-8
    except UnicodeDecodeError:
        guess = from_bytes(raw, cp_isolation=["utf_16", "cp1252"]).best()
        if guess is None or (guess.encoding == "cp1252" and _NOT_WESTERN.search(raw)):
            raise InputError(f"{path}: {_UNKNOWN}") from None
        text = str(guess)
    if "\0" in text:
        raise InputError(f"{path}: {_UNKNOWN}")
    # Joining files leaves marks in the middle, and DOS editors end a file with Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")
