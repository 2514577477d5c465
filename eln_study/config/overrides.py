"""Layers of overrides (recipe, study, command line, arm), checked into `Settings`."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from eln_study.config.backbones import HUB
from eln_study.config.document import Node, parse
from eln_study.config.fields import bad_term_name, field_of, is_section, keys_like
from eln_study.config.methods import PUBLISHED_SETTINGS
from eln_study.config.settings import Settings
from eln_study.config.values import Location, Text, nested
from eln_study.errors import InputError, suggest

Overrides = dict[str, Node]
"""Dotted keys and their values, in the order in which they were given."""

_GLOBS = tuple(f"{split}{kind}" for split in (".", "_") for kind in ("images", "masks"))


def flatten(node: Node, what: str, prefix: str = "") -> Overrides:
    """Turn nested and dotted keys into dotted ones, refusing unknown and repeated keys."""
    flat: Overrides = {}
    for name, child in node.mapping(what).items():
        key = prefix + name
        if problem := bad_term_name(key):
            raise child.error(problem)
        if is_section(key):
            if child.value is None:
                raise child.error(f"'{key}' is empty. Indent its settings under it, or remove it.")
            found = flatten(child, f"'{key}'", f"{key}.")
        elif field_of(key):
            found = {key: child}
        else:
            raise child.error(f"unknown setting '{key}'.{suggest(key, keys_like(key))}")
        for dotted, value in found.items():
            if dotted in flat:
                raise value.error(f"'{dotted}' is given twice; first at {flat[dotted].place}.")
            flat[dotted] = value
    return flat


def parse_assignments(assignments: Iterable[str]) -> Overrides:
    """Read `--set KEY=VALUE` options. A later one replaces an earlier one."""
    overrides: Overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        key, place = key.strip(), f"--set {assignment}"
        if not equals:
            raise InputError(f"{place}: should be KEY=VALUE, such as tau=0.2.")
        if _is(key, Text) and text not in ("", "null", "~") and text[0] not in "'\"":
            value = Node(text, place, Path.cwd(), text)  # a path may hold '#', ': ' or '*'
        else:
            value = parse(text, place, Path.cwd(), lines=False)
        overrides = layer(overrides, flatten(Node({key: value}, place, Path.cwd()), "--set"))
    return overrides


def layer(*layers: Overrides) -> Overrides:
    """Merge layers. The last one wins, and its keys come last."""
    merged: Overrides = {}
    for overrides in layers:
        merged = {key: node for key, node in merged.items() if key not in overrides} | overrides
    return merged


def resolve(overrides: Overrides) -> Settings:
    given = {key: _value(key, node) for key, node in overrides.items()}
    published = PUBLISHED_SETTINGS.get(str(given.get("method")), {})
    try:
        with located(overrides):
            return Settings.model_validate(nested(published | given))
    except ValidationError as error:
        problem = error.errors()[0]
        path = ".".join(map(str, problem["loc"]))
        if problem["type"] == "missing" and path.endswith(".class"):
            key = next(key for key in overrides if key.startswith(path.removesuffix("class")))
            raise overrides[key].error(f"{path} is missing. Give it as module:Class.") from None
        key = next(key for key in overrides if f"{path}.".startswith(f"{key}."))
        raise invalid(key, overrides[key], error) from None


def invalid(key: str, node: Node, error: ValidationError) -> InputError:
    """Word pydantic's complaint about one value."""
    problem = error.errors()[0]
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] in ("tuple_type", "missing"):
        reason = "should be a list with all of its values, in [brackets]"
    elif problem["type"] == "literal_error":
        known = problem["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        reason += "." + suggest(node.label(), known)
    end = "" if reason.endswith((".", "?")) else "."
    return node.error(f"{key} is '{node.label()[:60]}', but {_lead(reason)}{end}")


def _lead(reason: str) -> str:
    return f"it {reason}" if reason[0].islower() else reason[0].lower() + reason[1:]


@contextmanager
def located(overrides: Overrides) -> Iterator[None]:
    """Put the place where the setting at fault was last written in front of an `InputError`."""
    try:
        yield
    except InputError as error:
        for key in reversed(overrides):
            if key in error.settings:
                raise overrides[key].error(str(error)) from None
        raise


def _is(key: str, marker: type[Text]) -> bool:
    field = field_of(key)
    marks = field.metadata if field else []
    return any(isinstance(mark, type) and issubclass(mark, marker) for mark in marks)


def _value(key: str, node: Node) -> Any:
    if node.value is None and not node.text:
        raise node.error(f"{key} has no value. Give one, or write null to unset it.")
    if node.value is None or isinstance(node.value, list | dict) or not _is(key, Text):
        return node.plain()
    published = node.text == "imagenet" or node.text.startswith(HUB)
    if not _is(key, Location) or (key.endswith(".weights") and published):
        return node.text
    if not node.text.strip() or "\0" in node.text:
        raise node.error(f"{key} should be a path.")
    path = os.path.expanduser(node.text)
    if not os.path.exists(os.path.join(node.folder, path)):
        path = path.replace("\\", "/")
    joined = os.path.join(node.folder, path)
    if key.endswith(_GLOBS) and glob.has_magic(path) and not os.path.exists(joined):
        joined = os.path.join(glob.escape(str(node.folder)), path)
    return os.path.realpath(joined) if ".." in path else os.path.normpath(joined)
