"""YAML 1.2, read into values that remember where they were written, and written back as typed."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, nodes
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from eln_study.config.text import read_text
from eln_study.errors import InputError, headline, suggest

MAX_BYTES = 128 * 1024
MAX_VALUES = 100_000
MAX_REPEATED = 4 * MAX_BYTES
"""The characters that aliases may add to a text."""
MAX_DEPTH = 32
_TAG = "tag:yaml.org,2002:"
_TYPED = {f"{_TAG}{name}" for name in ("int", "float", "bool", "null")}
_PLAIN = {f"{_TAG}{name}" for name in ("str", "timestamp", "value", "merge", "map", "seq")}


@dataclass(frozen=True)
class Node:
    """A scalar, a list of nodes or a mapping to nodes."""

    value: Any
    place: str
    """`file:line`, or the command-line option."""
    folder: Path
    """What a relative path in it is relative to."""
    text: str = ""
    """A scalar's characters as typed."""

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: node.plain() for key, node in self.value.items()}
        if isinstance(self.value, list):
            return [node.plain() for node in self.value]
        return self.value

    def label(self) -> str:
        if isinstance(self.value, list):
            return "[" + ", ".join(node.label() for node in self.value) + "]"
        return str(self.plain()) if isinstance(self.value, dict) else self.text

    def mapping(self, what: str, known: Collection[str] | None = None) -> dict[str, Node]:
        """The entries of a mapping. Nothing at all counts as an empty one."""
        if self.value is None:
            return {}
        if not isinstance(self.value, dict):
            raise self.error(f"{what} should hold 'key: value' entries, not '{self.label()[:60]}'.")
        for key, node in self.value.items():
            if known is not None and key not in known:
                hint = suggest(key, known) or f" Known: {', '.join(known)}."
                raise node.error(f"unknown key '{key}' in {what}.{hint}")
        return dict(self.value)


def read_document(path: Path) -> Node:
    return parse(read_text(path, MAX_BYTES), str(path), path.absolute().parent, lines=True)


def from_python(value: Any, place: str) -> Node:
    """Wrap a value that a program gave. Paths in it are relative to the current folder."""
    if isinstance(value, type):
        value = _class_name(value, place)
    elif isinstance(value, os.PathLike):
        value = os.fsdecode(value)
    elif hasattr(value, "__array__"):
        value = _from_array(value)
    if isinstance(value, Mapping):
        return Node({str(k): from_python(v, place) for k, v in value.items()}, place, Path.cwd())
    if isinstance(value, list | tuple | range):
        return Node([from_python(item, place) for item in value], place, Path.cwd())
    return Node(value, place, Path.cwd(), str(value))


def _class_name(kind: type, place: str) -> str:
    module, name = kind.__module__, kind.__qualname__
    if "." in name or (module == "__main__" and vars(sys.modules[module]).get(name) is not kind):
        raise InputError(
            f"{place}: the class {name} cannot be found by its name. Define it at the "
            "top level of a module, script or notebook, and give its latest definition."
        )
    return f"{module}:{name}"


def _from_array(value: Any) -> Any:
    import numpy as np

    array = np.asarray(value)
    if array.ndim:
        return list(array)
    # As it prints: float32's 0.1 is then the setting 0.1, and not 0.10000000149.
    return float(str(array[()])) if array.dtype.kind == "f" else array.item()


def parse(text: str, source: str, folder: Path, *, lines: bool) -> Node:
    reader = _Reader(source, folder, lines, len(text))
    # Text pasted from a web page is indented with no-break spaces, which YAML reads as a name.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0+", lambda m: " " * len(m[0]), text)
    if re.search(rf"(?:[\[{{]\s*){{{MAX_DEPTH}}}", text):  # the scanner is quadratic in these
        raise InputError(f"{source}: nested more than {MAX_DEPTH} deep.")
    try:
        with warnings.catch_warnings(action="ignore"):
            root = reader.yaml.compose(text)
    except MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        problem = " ".join(filter(None, (error.context, error.problem)))
        if "'\\t'" in problem:
            problem = "a tab; indent with spaces"
        raise InputError(f"{reader.place(line)}: not valid YAML: {problem}.") from None
    except (YAMLError, AssertionError, ValueError) as error:
        line = text[: getattr(error, "position", 0)].count("\n")
        raise InputError(f"{reader.place(line)}: not valid YAML: {headline(error)}.") from None
    except RecursionError:
        raise InputError(f"{source}: nested more than {MAX_DEPTH} deep.") from None
    return Node(None, reader.place(0), folder) if root is None else reader.convert(root, 0)


class _Reader:
    def __init__(self, source: str, folder: Path, lines: bool, length: int) -> None:
        self.yaml = YAML(typ="safe", pure=True)
        self.source, self.folder, self.lines = source, folder, lines
        self.count, self.repeated = 0, -length

    def place(self, line: int) -> str:
        return f"{self.source}:{line + 1}" if self.lines else self.source

    def convert(self, node: nodes.Node, depth: int, line: int | None = None) -> Node:
        place = self.place(node.start_mark.line if line is None else line)
        self.count += 1
        if self.count > MAX_VALUES:
            raise InputError(f"{place}: aliases expand to more than {MAX_VALUES:,} values.")
        is_mapping = isinstance(node, nodes.MappingNode)
        texts = [key.value for key, _ in node.value] if is_mapping else [node.value]
        self.repeated += sum(len(text) for text in texts if isinstance(text, str))
        if self.repeated > MAX_REPEATED:
            raise InputError(f"{place}: aliases expand to more than {MAX_REPEATED:,} characters.")
        if depth > MAX_DEPTH:
            raise InputError(f"{place}: nested more than {MAX_DEPTH} deep, or holds itself.")
        if node.tag not in _TYPED | _PLAIN:
            raise InputError(f"{place}: the tag '{node.tag}' is not supported. Write plain values.")
        if is_mapping:
            return Node(self._entries(node, depth), place, self.folder)
        if isinstance(node, nodes.SequenceNode):
            return Node([self.convert(item, depth + 1) for item in node.value], place, self.folder)
        value = node.value
        if node.tag in _TYPED:
            try:
                value = self.yaml.constructor.construct_object(node)
            except (ValueError, KeyError, IndexError):
                raise InputError(f"{place}: cannot read '{node.value[:60]}' as a value.") from None
        return Node(value, place, self.folder, node.value)

    def _entries(self, node: nodes.Node, depth: int) -> dict[str, Node]:
        merged: dict[str, Node] = {}
        own: dict[str, Node] = {}
        for key, value in node.value:
            child = self.convert(value, depth + 1, key.start_mark.line)
            if not isinstance(key, nodes.ScalarNode):
                raise child.error("a key should be a name, not a list or a mapping.")
            if key.tag == f"{_TAG}merge":
                for source in child.value if isinstance(child.value, list) else [child]:
                    merged = source.mapping("'<<'") | merged
            elif key.value in own:
                raise child.error(f"'{key.value}' is given twice; first at {own[key.value].place}.")
            else:
                own[key.value] = child
        return merged | own


_KINDS = {bool: "bool", int: "int", float: "float"}


def to_yaml(entries: Mapping[str, Any], comment: str) -> bytes:
    """The values are nodes or plain values, in any nesting."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.width = 10_000
    yaml.serialize(_node(dict(entries)), text)
    return f"# {comment}\n{text.getvalue()}".encode()


def _node(given: Any) -> nodes.Node:
    value, text = (given.value, given.text) if isinstance(given, Node) else (given, str(given))
    if isinstance(value, dict):
        pairs = [(_node(key), _node(one)) for key, one in value.items()]
        return nodes.MappingNode(f"{_TAG}map", pairs, flow_style=False)
    if isinstance(value, list | tuple):
        return nodes.SequenceNode(f"{_TAG}seq", list(map(_node, value)), flow_style=True)
    if value is None:
        return nodes.ScalarNode(f"{_TAG}null", "~" if text == "~" else "null")
    style = None if text.isprintable() else '"'
    return nodes.ScalarNode(_TAG + _KINDS.get(type(value), "str"), text, style=style)
