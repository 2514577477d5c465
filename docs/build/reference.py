"""The JSON Schema for editors and the settings reference, both from the settings' models.

`python -m docs.build.reference` rewrites them in a checkout.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from docs.build.accepted import NAMES, schema_of, takes
from eln_study.config.overrides import TERMS, holds_options, setting_fields
from eln_study.config.study_file import KEYS, Search

_SPELLED = {"type": "string", "pattern": r"^\s*[0-9.eE+-]+\s*(%|/\s*[0-9.]+)?\s*$"}
_NUMBER = {"anyOf": [{"type": "number"}, _SPELLED]}
_INTRODUCTION = """\
# Settings

<!-- Generated from the models in eln_study/config by `make docs`. -->

Give a setting on the command line, as in `--set optim.lr=1e-3`, or in a
[recipe or study file](studies.md), as `optim.lr: 1e-3` or `optim: {lr: 1e-3}`.

- The defaults below follow the paper, or its released code where the paper gives no value. Data and
  pretrained weights come from [the recipes](../eln_study/config/recipes), which **also change other
  defaults**.
- A number may be written `0.05`, `5e-2`, `1/20` or `5%`, and a boolean also `yes` or `no`.
- `null` means unset. Any setting whose default is `null` takes it.
- A path is relative to the file that holds it, or on the command line to the current folder.
- Arms may differ in any setting except `device`, `runtime.cpus` and `runtime.gpus`."""


def _lenient(schema: Any) -> Any:
    """Let in the spellings that the reader accepts: `1/20`, `5%`, `yes`, one value for a list."""
    if isinstance(schema, list):
        return [_lenient(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    schema = {key: _lenient(value) for key, value in schema.items()}
    if schema.get("type") in ("number", "integer"):
        return {"anyOf": [schema, _SPELLED]}
    if schema.get("type") == "boolean":
        return {"anyOf": [schema, {"enum": ["yes", "no", "on", "off"]}]}
    if schema.get("type") == "array":
        return {"anyOf": [schema, _NUMBER]}
    return schema


def _object(properties: dict[str, Any], **more: Any) -> dict[str, Any]:
    return {"type": "object", "properties": properties, "additionalProperties": False, **more}


def _tree(leaves: dict[str, Any]) -> dict[str, Any]:
    """An object that takes each key both dotted and nested."""
    properties = dict(leaves)
    for section in dict.fromkeys(key.partition(".")[0] for key in leaves if "." in key):
        inside = {k.partition(".")[2]: v for k, v in leaves.items() if k.startswith(f"{section}.")}
        properties[section] = _tree(inside)
    # Options and loss terms have names of the user's choice.
    return _object(properties, patternProperties={r"_options\.|^(loss\.)?terms(\.|$)": {}})


def _ref(name: str) -> dict[str, str]:
    return {"$ref": f"#/$defs/{name}"}


def study_schema() -> dict[str, Any]:
    fields = {key: field for key, field in setting_fields().items() if not key.startswith(TERMS)}
    definitions: dict[str, Any] = {}
    for key, field in fields.items():
        value: dict[str, Any] = (
            {"type": "object"} if holds_options(key) else _lenient(schema_of(field))
        )
        if key in NAMES:
            value = {"anyOf": [{"enum": list(NAMES[key])}, {"type": "string", "pattern": ":"}]}
        if key == "released.reset_student_every":
            value["anyOf"].append({"const": "auto"})
        definitions[key] = value | {"description": field.description}
        values = {"type": "array", "items": _ref(key), "minItems": 1}
        forms = [values, _object({"values": values, "value": _ref(key)}), _ref("range")]
        varied = {"type": "object"} if holds_options(key) else {"anyOf": forms}
        definitions[f"space.{key}"] = varied | {"description": field.description}
    definitions["range"] = _object(
        {
            "min": _NUMBER,
            "max": _NUMBER,
            "step": _NUMBER,
            "log": _lenient({"type": "boolean"}),
            "recipe": {"type": "string"},
        }
    )
    definitions["settings"] = _tree({key: _ref(key) for key in fields})
    search = {
        k: _lenient(schema_of(f)) | {"description": f.description}
        for k, f in Search.model_fields.items()
    }
    search["time_limit"]["anyOf"].append({"type": "string"})
    point = {"anyOf": [_ref("settings"), {"const": "defaults"}]}
    search["first"] = {
        "anyOf": [{"type": "array", "items": point}, point],
        "description": "Points to try first. A setting that one leaves out keeps its default.",
    }
    definitions["space"] = _tree({key: _ref(f"space.{key}") for key in fields})
    settings = definitions["settings"]
    arm = settings | {"properties": settings["properties"] | {"space": _ref("space")}}
    two_or_more = {"type": "integer", "minimum": 2}
    parts: dict[str, dict[str, Any]] = {
        "name": {"type": ["string", "number"]},
        "description": {"type": "string"},
        "recipe": {"type": "string"},
        "set": _ref("settings"),
        "replicates": {
            "anyOf": [
                {"type": "integer", "minimum": 1},
                _object({"min": two_or_more, "max": two_or_more}, required=["min", "max"]),
            ]
        },
        "metric": {"type": "string"},
        "goal": {"enum": ["maximize", "minimize"]},
        "margin": _NUMBER,
        "correction": {"enum": ["bonferroni", "fdr"]},
        "time_limit": {"type": ["string", "number"]},
        "also_compare": {"type": "array", "items": {"type": "array", "minItems": 2, "maxItems": 2}},
        "arms": {
            "type": "object",
            "additionalProperties": {"anyOf": [arm, {"type": "null"}]},
        },
        "space": _ref("space"),
        "baseline": {"anyOf": [{"type": ["string", "number"]}, _ref("settings")]},
        "search": _object(search),
    }
    properties = {key: parts[key] | {"description": text} for key, text in KEYS.items()}
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "eln-study study"}
    return head | _object(properties) | {"$defs": definitions}


def _default(key: str, field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if takes(key, field) == "mapping":  # `data.values` holds its mapping as pairs
        value = dict(value)
    return f"`{value if value and isinstance(value, str) else json.dumps(value)}`"


def settings_page() -> str:
    sections: dict[str, list[str]] = {}
    for key, field in setting_fields().items():
        row = f"| `{key}` | {takes(key, field)} | {_default(key, field)} | {field.description} |"
        sections.setdefault(key.partition(".")[0] if "." in key else "Top level", []).append(row)
    lines = [_INTRODUCTION]
    for section, rows in sections.items():
        lines += [
            "",
            f"## {section}",
            "",
            "| Key | Takes | Default | Meaning |",
            "|---|---|---|---|",
            *rows,
        ]
    return "\n".join(lines) + "\n"


def generated_files() -> dict[str, str]:
    schema = json.dumps(study_schema(), separators=(",", ":")).replace('},"space.', '},\n"space.')
    return {"search_spaces/study.schema.json": schema + "\n", "docs/settings.md": settings_page()}


if __name__ == "__main__":
    for name, text in generated_files().items():
        Path(name).write_text(text, encoding="utf-8")
