"""The kinds of value that only the settings under `data` take."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from eln_study.config.values import parse_integer, parse_number

OTHER = "other"
"""In `data.values`, stands for every value that no other key names."""
_SPAN = re.compile(r"(-?[0-9]{1,10})(?:\s*(?:-|\.\.)\s*(-?[0-9]{1,10}))?")
_RULES = ("minmax", "percentile", "band_minmax", "band_percentile")


def span(key: str) -> tuple[int, int]:
    """The first and the last mask value that a key of `data.values` stands for."""
    match = _SPAN.fullmatch(key)
    if not match or int(match[1]) > int(match[2] or match[1]):
        raise ValueError(
            f"has the key '{key}', which should be a value, a range such as 1-9, or {OTHER}"
        )
    return int(match[1]), int(match[2] or match[1])


def _value_map(given: Any) -> Any:
    """Returns (key, class) pairs, since a mapping would be read as a section of settings."""
    pairs = list(given.items()) if isinstance(given, dict) else given or []
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise ValueError("should map mask values to classes, as in {0: void, 1: wall, 2: sky}")
    # YAML reads {0:1} as the key "0:1" without a value.
    pairs = [str(k).split(":", 1) if to is None and ":" in str(k) else (k, to) for k, to in pairs]
    pairs = [(str(key).strip(), _target(to)) for key, to in pairs]
    spans = sorted(span(key) for key, _ in pairs if key != OTHER)
    for (_, end), (start, _) in pairwise(spans):
        if start <= end:
            raise ValueError(f"names the value {start} twice")
    if len({type(to) for _, to in pairs if to != "void"}) > 1:
        raise ValueError("should give all classes by id, or all by name")
    return pairs


def _target(to: Any) -> int | str:
    if isinstance(to, str) and not re.fullmatch(r"\s*(-?[0-9]+)?\s*", to):
        return "void" if to.strip().lower() in ("void", "ignore") else to.strip()
    if isinstance(to, bool) or not isinstance(to, int | str) or not 0 <= parse_integer(to) <= 255:
        raise ValueError("should give each value a class id from 0 to 254, a name, or void")
    return "void" if int(to) == 255 else int(to)


def _bands(given: Any) -> Any:
    bands = given if isinstance(given, list | tuple) else [] if given is None else [given]
    bands = [parse_integer(band) for band in bands]
    if len(bands) not in (0, 1, 3) or min(bands, default=1) < 1:
        raise ValueError("should be one band or three, counted from 1, as in [3, 2, 1]")
    return bands


def _intensity(given: Any) -> Any:
    if given is None or given in _RULES:
        return given
    ends = [parse_number(end) for end in given] if isinstance(given, list | tuple) else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"should be [low, high], or one of {', '.join(_RULES)}")
    return ends


_RANGE = {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2}

MaskValue = Annotated[int, Field(ge=-(2**31), lt=2**31), BeforeValidator(parse_integer)]
ValueMap = Annotated[
    tuple[tuple[str, int | str], ...],
    BeforeValidator(_value_map),
    WithJsonSchema({"type": "object"}),
]
Axis = Annotated[int, Field(ge=1, le=3), BeforeValidator(parse_integer)]
Bands = Annotated[tuple[int, ...], BeforeValidator(_bands)]
Intensity = Annotated[
    tuple[float, float] | str | None,
    BeforeValidator(_intensity),
    WithJsonSchema({"anyOf": [_RANGE, {"enum": list(_RULES)}, {"type": "null"}]}),
]
