"""The columns of an ablation table that say which components each row has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from eln_study.config.overrides import TERMS
from eln_study.paper.layout import Entry, Layout, Names
from eln_study.report.table import MISSING, TICK
from eln_study.report.varied import text_of, title, users_of, varied_keys

_OFF: tuple[Any, ...] = (None, False, 0, "none", "supervised", [])


def component_columns(layout: Layout, names: Names) -> list[tuple[str, list[str]]]:
    """A setting that is off, or else has one value, gets check marks. Others show their values."""
    rows = [list(row.values()) for row in layout.rows.values()]
    entries = layout.entries()
    keys = dict.fromkeys(key for e in entries for key in varied_keys(e.results, [e.arm]))
    columns: list[tuple[str, list[str]]] = []
    for key in (key for key in keys if not layout.across(key)):
        values = _values(rows, key)
        on = {text_of(key, value) for row in values for value in row if value not in _OFF}
        texts = [[_cell(key, value, len(on) == 1, names) for value in row] for row in values]
        cells = [_joined(row) for row in texts]
        short = key.split(".")[2] if key.startswith(f"{TERMS}.") and len(on) == 1 else title(key)
        heading = names(key, short)
        if heading and len(set(cells)) > 1 and (heading, cells) not in columns:
            columns.append((heading, cells))
    return columns


def _values(rows: Sequence[Sequence[Entry]], key: str) -> list[list[Any]]:
    """`None` where the arm's training never reads the setting."""
    studies = {entry.source: entry.results for row in rows for entry in row}
    users = {source: users_of(results, key) for source, results in studies.items()}
    for source, results in studies.items():
        if key not in results.plan.settings and key not in varied_keys(results, results.compared):
            users[source] = []
    return [[e.setting(key) if e.arm in users[e.source] else None for e in row] for row in rows]


def _cell(key: str, value: Any, tick: bool, names: Names) -> str:
    if tick:
        return "" if value in _OFF else TICK
    return MISSING if value is None else names(text_of(key, value))


def _joined(texts: Sequence[str]) -> str:
    """A row's columns can differ, as tuned values do between data sets."""
    return texts[0] if len(set(texts)) == 1 else " / ".join(text or MISSING for text in texts)
