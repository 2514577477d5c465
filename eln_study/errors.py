"""The errors that a user is meant to read."""

import difflib
import re
from collections.abc import Iterable, Sequence


class InputError(Exception):
    """Bad input, found before any training. The command line shows it and exits with 2.

    `settings` names the dotted keys at fault, so that a caller who knows where they were written
    can put the file and line in front.
    """

    def __init__(self, message: str, *settings: str) -> None:
        super().__init__(message)
        self.settings = settings


class DataError(InputError):
    """A fault of the data's files. It also points to the settings that say where they lie."""

    def __init__(self, message: str, *settings: str) -> None:
        super().__init__(message, *settings, "data.root", "data.images")


def suggest(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known word nearest to `word`, or nothing."""
    known = list(known)
    word = word.lower()
    same_ending = [name for name in known if name.rpartition(".")[2] == word.rpartition(".")[2]]
    near = (
        difflib.get_close_matches(word, known, n=1, cutoff=0.85)
        or same_ending
        or difflib.get_close_matches(word, known, n=1)
    )
    return f" Did you mean '{near[0]}'?" if near else ""


def listed(items: Sequence[object], most: int = 8) -> str:
    """Indent the first `most` items, one a line, and count the rest."""
    lines = [f"\n  {item}" for item in items[:most]]
    if len(items) > most:
        lines.append(f"\n  ... and {len(items) - most} more")
    return "".join(lines)


def causes(error: BaseException) -> list[BaseException]:
    """The error and those that it was raised from, the innermost last."""
    chain = [error]
    while (inner := chain[-1].__cause__ or chain[-1].__context__) and inner not in chain:
        chain.append(inner)
    return chain


def headline(error: object, most: int = 200) -> str:
    """What fits of a library's error into one of our messages."""
    return str(error).strip().partition("\n")[0][:most]


_USER = re.compile(r"(?<=://)[^\s/?#]*@|(?<=://)[^\s/:@]*:[^\s@]*@")
_QUERY = re.compile(r"(?i)\b(password|pwd|secret\w*|\w*token|access_key)=[^\s&'\"]+")


def redact(text: object) -> str:
    return _QUERY.sub(r"\1=***", _USER.sub("", str(text)))


def first_line(error: object, most: int = 200) -> str:
    """The `headline` of an error that may hold a URI."""
    return headline(redact(error), most) or type(error).__name__
