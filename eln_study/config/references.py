"""`module:Class`, which is how a setting names a class of the user's own."""

from __future__ import annotations

import importlib
import re
from collections.abc import Sequence
from typing import Any, TypeVar

from pydantic import BeforeValidator

from eln_study.errors import suggest

T = TypeVar("T")
REFERENCE = r"\w+(\.\w+)*:\w+"


def is_reference(name: object) -> bool:
    return isinstance(name, str) and re.fullmatch(REFERENCE, name) is not None


def one_of_or_own(built_in: Sequence[str]) -> BeforeValidator:
    """Accepts the name of a built-in class, or a reference."""

    def check(name: Any) -> Any:
        if name in built_in or is_reference(name):
            return name
        choices = f"one of {', '.join(built_in)}, or " if built_in else ""
        raise ValueError(f"should be {choices}module:Class.{suggest(str(name), built_in)}")

    return BeforeValidator(check)


def import_class(reference: str, base: type[T]) -> type[T]:
    module, _, name = reference.partition(":")
    found = getattr(importlib.import_module(module), name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise TypeError(f"{name} is not a subclass of eln_study.{base.__name__}")
    return found
