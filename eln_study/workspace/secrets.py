"""Keeps the passwords in URIs out of everything that is shown or stored."""

from __future__ import annotations

import re

from eln_study.errors import headline

_USER = re.compile(r"(?<=://)[^\s/?#]*@|(?<=://)[^\s/:@]*:[^\s@]*@")
_QUERY = re.compile(r"(?i)\b(password|pwd|secret\w*|\w*token|access_key)=[^\s&'\"]+")


def redact(text: object) -> str:
    return _QUERY.sub(r"\1=***", _USER.sub("", str(text)))


def first_line(error: object, most: int = 200) -> str:
    """The `headline` of an error that may hold a URI."""
    return headline(redact(error), most) or type(error).__name__
