"""Layers of overrides (recipe, study, command line, arm), checked into `Settings`."""

import functools
import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from eln_study.config.methods import published_settings
from eln_study.config.network_settings import HUB
from eln_study.config.settings import Settings
from eln_study.config.training_settings import Term
from eln_study.config.value_types import Location, Section, Text, nested
from eln_study.config.yaml_file import Node, parse
from eln_study.errors import InputError, suggest

Overrides = dict[str, Node]
"""Dotted keys and their values, in the order in which they were given."""

_GLOBS = tuple(f"{split}{kind}" for split in (".", "_") for kind in ("images", "masks"))


def flatten(node: Node, what: str, prefix: str = "") -> Overrides:
    """Turn nested and dotted keys into dotted ones, refusing unknown and repeated keys."""
    flat: Overrides = {}
    for name, child in node.mapping(what).items():
        key = prefix + name
        if term := _TERM.match(key):
            _check_term_name(term[1], child)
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
        key, place = key.strip(), f"--set {assignment[:500]}"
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
    sizes = [key for key in given if key in ("data.size", "data.resize") and given[key]]
    if sizes == ["data.resize", "data.size"]:
        resize, size = (overrides[key] for key in sizes)
        if resize.place != size.place:
            raise size.error(
                f"data.size would have no effect, since {resize.place} sets data.resize. Give the "
                "size in data.resize and data.crop, or set data.resize to null."
            )
    try:
        with located(overrides):
            return Settings.model_validate(nested(published_settings(given) | given))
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
    reason = f"it {reason}" if reason[0].islower() else reason[0].lower() + reason[1:]
    return node.error(f"{key} is '{node.label()[:60]}', but {reason}{end}")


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
    return any(isinstance(mark, type) and issubclass(mark, marker) for mark in marks_of(key))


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
    path = _path(key, Settings)
    return path[-1] if path else None


@functools.cache
def marks_of(key: str, kind: type[Settings] = Settings) -> tuple[Any, ...]:
    """All that is annotated on a setting and on the sections that hold it."""
    return tuple(mark for field in _path(key, kind) for mark in field.metadata)


def keys_like(key: str) -> list[str]:
    """Settings and sections to suggest for an unknown key."""
    match = _TERM.match(key)
    name = match[1] if match else "NAME"
    known = [known.replace("NAME", name) for known in _definitions(Settings)]
    return [*known, *{one.partition(".")[0] for one in known}]


def _check_term_name(name: str, node: Node) -> None:
    """A term is logged as `loss/NAME`, and its weights are stored under its name."""
    if not re.fullmatch(r"\w{1,100}", name, re.ASCII):
        raise node.error(f"the loss term '{name}' needs a name of letters, digits and underscores.")
    if name in _OUR_LOSSES:
        raise node.error(f"'{name}' is the name of a built-in loss. Give your term another.")


def _general(key: str) -> str:
    return _TERM.sub(f"{TERMS}.NAME", key)


def _path(key: str, kind: type[Settings]) -> tuple[FieldInfo, ...]:
    defined = key.rpartition(".")[0] if is_option(key) else key
    return _definitions(kind).get(_general(defined), ())
