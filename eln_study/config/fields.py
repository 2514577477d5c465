"""Finds the definition of a setting from its dotted key.

Two parts of a key are the user's to choose: the name of a loss term, which is `NAME` in the
definitions, and the name of an option.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import Any

from pydantic.fields import FieldInfo

from eln_study.config.settings import Settings
from eln_study.config.training_settings import Term
from eln_study.config.values import Section

TERMS = "loss.terms"
_TERM = re.compile(rf"^{re.escape(TERMS)}\.([^.]*)")
_OUR_LOSSES = ("sup", "aux", "eln", "pseudo", "contra", "sup_dice", "pseudo_dice")


def _paths(
    section: type[Section], prefix: str = "", above: tuple[FieldInfo, ...] = ()
) -> Iterator[tuple[str, tuple[FieldInfo, ...]]]:
    for name, field in section.model_fields.items():
        key, path = prefix + (field.alias or name), (*above, field)
        if key == TERMS:
            yield from _paths(Term, f"{key}.NAME.", path)
        elif isinstance(field.default, Section):
            yield from _paths(type(field.default), f"{key}.", path)
        else:
            yield key, path


@functools.cache
def _definitions(kind: type[Settings]) -> dict[str, tuple[FieldInfo, ...]]:
    return dict(_paths(kind))


def setting_fields() -> dict[str, FieldInfo]:
    """The definition of every setting, under its dotted key."""
    return {key: path[-1] for key, path in _definitions(Settings).items()}


def holds_options(key: str) -> bool:
    """Is this a mapping of keyword arguments for a user's class?"""
    return key.endswith("options") and _general(key) in _definitions(Settings)


def is_option(key: str) -> bool:
    return holds_options(key.rpartition(".")[0])


def is_section(key: str) -> bool:
    start = f"{_general(key)}."
    return holds_options(key) or any(known.startswith(start) for known in _definitions(Settings))


def field_of(key: str) -> FieldInfo | None:
    return path[-1] if (path := _path(key, Settings)) else None


@functools.cache
def marks_of(key: str, kind: type[Settings] = Settings) -> tuple[Any, ...]:
    """All that is annotated on a setting and on the sections that hold it."""
    return tuple(mark for field in _path(key, kind) for mark in field.metadata)


def keys_like(key: str) -> list[str]:
    """Settings and sections to suggest for an unknown key."""
    name = match[1] if (match := _TERM.match(key)) else "NAME"
    known = [known.replace("NAME", name) for known in _definitions(Settings)]
    return [*known, *{one.partition(".")[0] for one in known}]


def bad_term_name(key: str) -> str | None:
    """A term is logged as `loss/NAME`, and its weights are stored under its name."""
    if not (match := _TERM.match(key)):
        return None
    if not re.fullmatch(r"\w{1,100}", match[1], re.ASCII):
        return f"the loss term '{match[1]}' needs a name of letters, digits and underscores."
    if match[1] in _OUR_LOSSES:
        return f"'{match[1]}' is the name of a built-in loss. Give your term another."
    return None


def _general(key: str) -> str:
    return _TERM.sub(f"{TERMS}.NAME", key)


def _path(key: str, kind: type[Settings]) -> tuple[FieldInfo, ...]:
    defined = key.rpartition(".")[0] if is_option(key) else key
    return _definitions(kind).get(_general(defined), ())
