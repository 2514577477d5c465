"""Sorts the arms of one or more studies into the rows and columns of a table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eln_study.errors import InputError, suggest
from eln_study.report.results import Results
from eln_study.report.text.formatting import (
    RATIO,
    is_number,
    named,
    parts,
    text_of,
    title,
    varied_keys,
)
from eln_study.workspace.records import MASK_SETTINGS

DATA, STUDY, CLASS = "data", "study", "class"
_BY_CLASS = {"miou": "iou", "dice": "dice"}
_DATA_SET = (*MASK_SETTINGS, "data.images", "data.generated")


class Names:
    """Display names, from `OLD=NEW`. Both sides may hold `=` themselves."""

    def __init__(self, given: Iterable[str], arms: Iterable[str]) -> None:
        self._given, self._asked = list(given), dict[str, None]()
        self._arms = [arm for arm in arms if "=" in arm]

    def __call__(self, *old: str) -> str:
        """The name given to any of these, or else the last of them."""
        self._asked |= dict.fromkeys(old)
        found = (g[len(o) + 1 :] for o in old for g in self._given[::-1] if self._renames(g, o))
        return next(found, old[-1])

    def _renames(self, text: str, old: str) -> bool:
        """`tau=1=hot` renames the arm `tau=1`, and not the setting."""
        longer = (arm for arm in self._arms if len(arm) > len(old))
        return text.startswith(f"{old}=") and not any(text.startswith(f"{a}=") for a in longer)

    def given(self, old: str) -> str | None:
        return new if (new := self(old)) != old else None

    def refuse_unused(self) -> None:
        for text in self._given:
            if "=" not in text:
                raise InputError(f"--name {text}: should be OLD=NEW, such as secn=s-ECN.")
            if not any(self._renames(text, old) for old in self._asked):
                old = text.rpartition("=")[0]
                hint = suggest(old, self._asked) or f" It has: {', '.join(self._asked)}."
                raise InputError(f"--name {text}: nothing in this table is called '{old}'.{hint}")


class Entry(NamedTuple):
    """One arm, and the score that its cell shows."""

    source: str
    results: Results
    arm: str
    score: str

    def setting(self, key: str) -> Any:
        return self.results.setting(self.arm, key)

    @property
    def scores(self) -> dict[int, float]:
        return self.results.shared_scores(self.arm, self.score)

    @property
    def is_oracle(self) -> bool:
        return bool(self.setting("filter") == "oracle")


@dataclass
class Layout:
    keys: Sequence[str]
    columns: dict[tuple[str, ...], tuple[str, ...]] = field(default_factory=dict)
    """Each column's headings, one for each key; and the same without display names."""
    rows: dict[str, dict[tuple[str, ...], Entry]] = field(default_factory=dict)

    def entries(self) -> list[Entry]:
        return [entry for row in self.rows.values() for entry in row.values()]

    def across(self, key: str) -> bool:
        """Whether the columns show this setting."""
        by_data = DATA in self.keys or "data.root" in self.keys
        return key in self.keys or (by_data and key.startswith(_DATA_SET))


def lay_out(
    studies: Mapping[str, Results],
    keys: Sequence[str],
    only: Sequence[str],
    score: str,
    names: Names,
) -> Layout:
    entries = _chosen(studies, only, score)
    layout = Layout(list(dict.fromkeys(keys)) or _default_keys(entries))
    if CLASS in layout.keys:  # classes stand under their data set, and never over it
        outer = [key for key in layout.keys if key != CLASS]
        layout.keys = [*(outer or _default_keys(entries)), CLASS]
    for key in layout.keys:
        _check_key(key, entries)
    for entry, row in zip(entries, _row_names(entries, layout, names), strict=True):
        heads = [_heading(entry, key, names) for key in layout.keys if key != CLASS]
        cells = _classes(entry, names) if CLASS in layout.keys else [([], entry)]
        for more, one in cells:
            column = tuple(shown for shown, _ in (*heads, *more))
            layout.columns.setdefault(column, tuple(raw for _, raw in (*heads, *more)))
            if (other := layout.rows.setdefault(row, {}).setdefault(column, one)) is not one:
                raise InputError(
                    f"'{other.arm}' of {other.source} and '{one.arm}' of {one.source} fall into "
                    "one cell. Add the --columns that tells them apart, such as --columns study."
                )
    outermost = list(dict.fromkeys(column[:-1] for column in layout.columns))
    order = sorted(layout.columns, key=lambda column: outermost.index(column[:-1]))
    layout.columns = {column: layout.columns[column] for column in order}
    return layout


def _chosen(studies: Mapping[str, Results], only: Sequence[str], score: str) -> list[Entry]:
    entries = [
        Entry(source, results, arm, score)
        for source, results in studies.items()
        for arm in results.compared
    ]
    for source, results in studies.items():
        if not results.compared:
            raise InputError(f"the search {source} has not reached its confirmation yet.")
    called = [(entry.arm, parts(entry.results, entry.arm).group) for entry in entries]
    known = list(dict.fromkeys(group or arm for arm, group in called))
    chosen: dict[int, None] = {}
    for name in only:
        if not (found := [n for n, own in enumerate(called) if name in own]):
            hint = suggest(name, known) or f" The arms are {named(known)}."
            raise InputError(f"--arm: '{name}' is not an arm.{hint}")
        chosen |= dict.fromkeys(found)
    return [entries[n] for n in chosen] or entries


def _default_keys(entries: Sequence[Entry]) -> list[str]:
    """Scores on different data never share a column unasked."""
    by_data = defaultdict(set)
    for entry in entries:
        by_data[entry.results.data(entry.arm).name].add(entry.source)
    several = any(len(sources) > 1 for sources in by_data.values())
    return [DATA] * (len(by_data) > 1) + [STUDY] * several


def _check_key(key: str, entries: Sequence[Entry]) -> None:
    if key in (DATA, STUDY, CLASS, "data.root"):
        return
    for source, results in {entry.source: entry.results for entry in entries}.items():
        varied = varied_keys(results, results.compared)
        if key not in varied and key not in results.plan.settings:
            known = [*varied, DATA, STUDY, CLASS]
            hint = suggest(key, known) or f" Give one of: {', '.join(known)}."
            raise InputError(f"--columns: {source} does not vary '{key}'.{hint}")


def _heading(entry: Entry, key: str, names: Names) -> tuple[str, str]:
    """As it is shown, and without display names."""
    if key in (DATA, "data.root"):
        text = entry.results.data(entry.arm).name
    elif key == STUDY:
        text = entry.source
    elif (value := entry.setting(key)) is None:
        text = "default"
    else:
        text = text_of(key, value)
        if key == RATIO and value == 1:
            return names("Full"), text
        if key != RATIO and (is_number(value) or isinstance(value, bool | list)):
            return f"{names(key, title(key))} = {text}", text
    return names(text), text


def _classes(entry: Entry, names: Names) -> list[tuple[list[tuple[str, str]], Entry]]:
    if (prefix := _BY_CLASS.get(entry.score)) is None:
        raise InputError(
            f"--columns class: only miou and dice are stored by class, and {entry.score} is not."
        )
    results, cells = entry.results, []
    known = results.data(entry.arm).class_names
    stored = {name for trial in results.by_arm[entry.arm] for name in trial.scores}
    numbers = [name.removeprefix(f"{prefix}/") for name in stored if name.startswith(f"{prefix}/")]
    every = range(len(known)) if prefix == "iou" else ()
    for n in sorted({*every, *(int(number) for number in numbers if number.isdecimal())}):
        name = known[n] if n < len(known) else f"class {n}"
        name = f"{name} ({n})" if known.count(name) > 1 else name
        cells.append(([(names(name), name)], entry._replace(score=f"{prefix}/{n}")))
    mean = results.metric(entry.score).title
    return [*cells, ([(names(mean), mean)], entry)]


def _row_names(entries: Sequence[Entry], layout: Layout, names: Names) -> list[str]:
    """Arms of one study that differ only in what the columns show share a row."""
    own = [_row_name(entry, layout, names) for entry in entries]
    alike = defaultdict(list)
    for n, entry in enumerate(entries):
        keys = varied_keys(entry.results, entry.results.compared)
        others = [entry.setting(key) for key in keys if not layout.across(key)]
        alike[entry.source, str(others) if keys else entry.arm].append(n)
    for members in alike.values():
        outer = [key for key in layout.keys if key != CLASS]
        columns = {tuple(_heading(entries[n], key, names) for key in outer) for n in members}
        if len(columns) == len(members):
            crossed = [n for n in members if parts(entries[n].results, entries[n].arm).point]
            name = " / ".join(dict.fromkeys(own[n] for n in crossed or members))
            for n in members:
                own[n] = name
    return [entry.results.label(entry.arm, name) for entry, name in zip(entries, own, strict=True)]


def _row_name(entry: Entry, layout: Layout, names: Names) -> str:
    group, point = parts(entry.results, entry.arm)
    if point and (whole := names.given(entry.arm)):
        return whole
    words = [
        f"{names(key, title(key))} = {names(text)}"
        for key, text in point.items()
        if not layout.across(key)
    ]
    return ", ".join(filter(None, [group and names(group), *words])) or names("all arms")
