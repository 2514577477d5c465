"""Writes YAML that `document.py` reads back the same, with each scalar as it was typed."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

from ruamel.yaml import YAML, nodes

from eln_study.config.document import Node

_TAG = "tag:yaml.org,2002:"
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
