"""Settings in messages, written so that they can be pasted into a command."""

from __future__ import annotations

import json
import re
import shlex
from collections.abc import Mapping, Sequence

PLACE = ("data.root", "data.images")
"""The settings that an error about the files points to."""


def to_paste(settings: Mapping[str, object]) -> str:
    """`--set` options for settings under `data`."""
    return " ".join(f"--set {shlex.quote(f'data.{k}={_yaml(v)}')}" for k, v in settings.items())


def readings(*choices: tuple[str, Mapping[str, object]]) -> str:
    """A line for each way to read the data, with the settings that choose it."""
    return "".join(f"\n  {what}: {to_paste(settings)}" for what, settings in choices)


def some(names: Sequence[str], most: int) -> str:
    """The first `most` names on one line, and the number of the others."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def _yaml(value: object) -> str:
    if not isinstance(value, dict):
        return str(value)

    def scalar(item: object) -> str:
        plain = not isinstance(item, str) or re.fullmatch(
            r"(?!(?i:null|true|false)$)[A-Za-z]+", item
        )
        return str(item) if plain else json.dumps(item, ensure_ascii=False)

    return "{" + ", ".join(f"{key}: {scalar(to)}" for key, to in value.items()) + "}"
