"""The kinds of value that settings take, and the spellings accepted for each."""

import importlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    StrictBool,
)

from eln_study.errors import suggest

_DECIMAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"({_DECIMAL})\s*(?:(%)|/\s*({_DECIMAL}))?")
_LARGEST_EXACT = 2**53


def parse_number(value: Any) -> float:
    """Read a number, a fraction (`1/20`) or a percentage (`5%`). Booleans are not numbers."""
    match = _NUMBER.fullmatch(value.strip()) if isinstance(value, str) else None
    if match:
        divisor = 100.0 if match[2] else float(match[3] or 1)
        if divisor == 0:
            raise ValueError("divides by zero")
        value = float(match[1]) / divisor
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9.]+,[0-9.,]+\s*%?", value):
        raise ValueError("has a comma; write decimals with a point, and lists in [brackets]")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("should be a number, such as 0.05, 1e-4, 1/20 or 5%")
    if abs(value) > _LARGEST_EXACT or math.isnan(value):
        raise ValueError("should be a finite number below 9e15")
    return float(value) + 0.0  # adding zero turns -0.0 into 0.0, so that both hash alike


def parse_integer(value: Any) -> int:
    number = parse_number(value)
    if not number.is_integer():
        raise ValueError("should be a whole number")
    return int(number)


def one_number(value: Any) -> Any:
    """The number that a list such as [2.0] or [48, 48] was written as. Other values stay."""
    repeats = isinstance(value, list) and value and value.count(value[0]) == len(value)
    return value[0] if repeats else value


def parse_switch(value: Any) -> Any:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    return words.get(value.lower(), value) if isinstance(value, str) else value


def _check_pattern(pattern: str | None) -> str | None:
    try:
        re.compile(pattern or "")
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"should be a regular expression ({error})") from None
    return pattern or None


def _as_pair(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key, as JSON values. An option's own value stays whole."""
        return _flatten(self, self.model_dump(mode="json", by_alias=True))

    def changed(self, **changes: Any) -> Self:
        """An unchecked copy. For a section, a dictionary holds just the settings that change."""
        for name, new in changes.items():
            if isinstance(getattr(self, name), Section) and isinstance(new, dict):
                changes[name] = getattr(self, name).changed(**new)
        return self.model_copy(update=changes)


def _flatten(held: Any, dumped: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """`held` is a section, or a mapping in one: of options, or of further sections."""
    flat: dict[str, Any] = {}
    for (name, value), own in zip(dumped.items(), dict(held).values(), strict=True):
        if isinstance(own, Section) or (isinstance(own, dict) and isinstance(held, Section)):
            flat |= _flatten(own, value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse of `Section.flat`."""
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        *sections, name = key.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[name] = value
    return tree


class Text:
    """Marks a setting that keeps its characters as typed: `007` stays "007"."""


class Location(Text):
    """Marks a path, which is taken relative to the file or folder where it was written."""


_number = BeforeValidator(parse_number)
_integer = BeforeValidator(parse_integer)
one_or_many = BeforeValidator(_as_list)

Positive = Annotated[float, Field(gt=0), _number]
NonNegative = Annotated[float, Field(ge=0), _number]
Probability = Annotated[float, Field(ge=0, le=1), _number]
BelowOne = Annotated[float, Field(ge=0, lt=1), _number]
Ratio = Annotated[float, Field(gt=0, le=1), _number]
Hue = Annotated[float, Field(ge=0, le=0.5), _number]
Count = Annotated[int, Field(ge=0), _integer]
PositiveCount = Annotated[int, Field(ge=1), _integer]
AtLeastTwo = Annotated[int, Field(ge=2), _integer]
Channels = Annotated[int, Field(ge=1, le=8192), _integer]
BatchSize = Annotated[int, Field(ge=1, le=4096), _integer]
StepCount = Annotated[int, Field(ge=0, le=10**9), _integer]
ClassCount = Annotated[int, Field(ge=2, le=255), _integer]
Pixels = Annotated[int, Field(ge=16, le=16384), _integer]
Shape = Annotated[tuple[Pixels, Pixels], BeforeValidator(_as_pair)]
Switch = Annotated[StrictBool, BeforeValidator(parse_switch)]
Options = dict[str, JsonValue]
PathText = Annotated[str | None, Location]
Pattern = Annotated[str | None, Text, AfterValidator(_check_pattern)]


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
