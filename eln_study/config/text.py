"""The one place where users' text files are decoded."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from eln_study.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Nearly any bytes decode as Windows-1252. Accents in UTF-8, or a run of high bytes, show that
# a file which is not valid UTF-8 is in something else, and would be misread.
_NOT_WESTERN = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}|[\x80-\xff]{4}")
MAX_LIST_BYTES = 256 * 2**20


def read_text(path: Path, max_bytes: int = MAX_LIST_BYTES) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends, as text with `\\n`."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 1024:,} KiB.")
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and (odd := _NOT_WESTERN.search(raw)):
            line = raw.count(b"\n", 0, odd.start()) + 1
            raise InputError(f"{path}:{line}: mixed or unknown encoding. Save the file as UTF-8.")
        if "\0" not in text:
            # Joining files leaves marks in the middle, and DOS editors end a file with Ctrl-Z.
            return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")
    raise InputError(f"{path}: not a text file in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return [encoding]
    if b"\0" in raw:
        return ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]
