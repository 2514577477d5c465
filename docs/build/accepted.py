"""What a setting accepts, as JSON Schema and in the words of the settings page."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated, Any, get_args

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from eln_study.config.methods import FILTERS, METHODS
from eln_study.config.network_settings import HEADS, HUB, TIMM, BuiltIn
from eln_study.config.value_types import Location

NAMES = {"filter": FILTERS, "method": tuple(METHODS), "model.head": HEADS}
"""The built-in names of the settings that also take a user's class."""

_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_KEYWORDS = dict(zip(("ge", "gt", "le", "lt"), _BOUNDS, strict=True))
_KINDS = {"string": "text", "object": "mapping"}


def _words(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


_BACKBONE = _words([*get_args(BuiltIn), f"{TIMM}NAME", "module:Class"])
_WEIGHTS = f"path, or {_words(['imagenet', f'{HUB}OWNER/NAME', f'{HUB}OWNER/NAME@REVISION'])}"
_BY_VALIDATOR = {
    **{key: _words([*names, "module:Class"]) for key, names in NAMES.items()},
    "loss.terms.NAME.class": "`module:Class`",
    "model.backbone": _BACKBONE,
    "eln.backbone": _BACKBONE,
    "model.weights": _WEIGHTS,
    "eln.weights": _WEIGHTS,
    "data.group": "regular expression",
    "data.volume": "regular expression",
    "data.accept": "list of names",
    "augment.flip_pairs": "list of pairs of names",
    "data.bands": "list of 3 integers ≥ 1, or a single value",
    "released.reset_student_every": "integer ≥ 0, or `auto`",
    "runtime.gpus": "number ≥ 0, ≤ 1",
}
"""Where a validator decides, so that the type does not show what may be written."""


def schema_of(field: FieldInfo) -> dict[str, Any]:
    """Of the value once it is read. Other spellings, such as `1/20`, are not in it."""
    schema: dict[str, Any] = _standard(_adapter(field).json_schema())
    return schema


def takes(key: str, field: FieldInfo) -> str:
    """Its alternatives are joined by ", or". `null` is left out."""
    if key in _BY_VALIDATOR:
        return _BY_VALIDATOR[key]
    if Location in field.metadata:
        return "path"
    schema = schema_of(field)
    forms = [form for form in schema.get("anyOf", [schema]) if form.get("type") != "null"]
    spelled = [_spelled(form) for form in forms]
    if forms[0].get("type") == "array" and _takes_one_item(field, _items(forms[0])[0]):
        spelled.append("a single value")
    return ", or ".join(spelled)


def _adapter(field: FieldInfo) -> TypeAdapter[Any]:
    kind: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    return TypeAdapter(kind)


def _standard(schema: Any) -> Any:
    """pydantic gives a bound after a validator its own name, such as `le`, not JSON Schema's."""
    if isinstance(schema, list):
        return [_standard(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    return {_KEYWORDS.get(key, key): _standard(value) for key, value in schema.items()}


def _spelled(schema: dict[str, Any]) -> str:
    if "enum" in schema:
        return _words(schema["enum"])
    if schema["type"] != "array":
        return _KINDS.get(schema["type"], schema["type"]) + _bounds(schema)
    items, most = _items(schema), schema.get("maxItems")
    count = "" if most is None else f"{most} " if schema.get("minItems") else f"up to {most} "
    last = "" if items[-1] == items[0] else f" (the last{_bounds(items[-1])})"
    return f"list of {count}{items[0]['type']}s{_bounds(items[0])}{last}"


def _items(array: dict[str, Any]) -> list[dict[str, Any]]:
    return array.get("prefixItems") or [array["items"]]


def _bounds(schema: dict[str, Any]) -> str:
    return ",".join(
        f" {sign} {schema[name]:,.10g}" for name, sign in _BOUNDS.items() if name in schema
    )


def _takes_one_item(field: FieldInfo, item: dict[str, Any]) -> bool:
    try:
        _adapter(field).validate_python(item.get("minimum", 1))
    except ValidationError:
        return False
    return True
