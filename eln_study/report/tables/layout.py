"""Sorts the arms of one or more studies into the rows and columns of a table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eln_study.errors import InputError, suggest
from eln_study.report.choice import Names, chosen
from eln_study.report.results import Results
from eln_study.report.text.formatting import RATIO, is_number, parts, text_of, title, varied_keys
from eln_study.scores import describe
from eln_study.workspace.records import MASK_SETTINGS

DATA, STUDY, CLASS = "data", "study", "class"
_BY_CLASS = {"miou": "iou", "dice": "dice"}
_DATA_SET = (*MASK_SETTINGS, "data.images", "data.generated")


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
        return self.results.is_oracle(self.arm)


@dataclass
class Layout:
    keys: Sequence[str]
    columns: dict[tuple[str, ...], tuple[str, ...]] = field(default_factory=dict)
    """Each column's headings, one for each key; and the same without display names."""
    rows: dict[str, dict[tuple[str, ...], Entry]] = field(default_factory=dict)

    def entries(self) -> list[Entry]:
        return [entry for row in self.rows.values() for entry in row.values()]

    def by_truth(self, column: tuple[str, ...]) -> list[dict[str, Entry]]:
        """A column's entries by row, in groups that are scored against the same masks."""
        entries = {name: row[column] for name, row in self.rows.items() if column in row}
        # Earlier releases' hashes do not tell the data sets of two studies apart.
        several = len({entry.source for entry in entries.values()}) > 1
        groups: dict[object, dict[str, Entry]] = defaultdict(dict)
        for name, entry in entries.items():
            _, results, arm, score = entry
            truth = results.plan.truth_of(results.arms[arm], score)
            groups[truth, several and results.data(arm).name][name] = entry
        return list(groups.values())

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
    entries = []
    for source, results in studies.items():
        if not results.compared:
            raise InputError(f"the search {source} has not reached its confirmation yet.")
        entries += [Entry(source, results, arm, score) for arm in results.compared]
    entries = [entries[n] for n in chosen([(e.results, e.arm) for e in entries], only)]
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
    mean = describe(entry.score).title
    return [*cells, ([(names(mean), mean)], entry)]


def _row_names(entries: Sequence[Entry], layout: Layout, names: Names) -> list[str]:
    """Arms of one study that differ only in what the columns show share a row."""
    own = [names.of_arm(e.results, e.arm, layout.across) or names("all arms") for e in entries]
    studies = {entry.source: entry.results for entry in entries}
    varied = {source: varied_keys(one, one.compared) for source, one in studies.items()}
    alike = defaultdict(list)
    for n, entry in enumerate(entries):
        others = [entry.setting(key) for key in varied[entry.source] if not layout.across(key)]
        alike[entry.source, str(others) if varied[entry.source] else entry.arm].append(n)
    for members in alike.values():
        outer = [key for key in layout.keys if key != CLASS]
        columns = {tuple(_heading(entries[n], key, names) for key in outer) for n in members}
        if len(columns) == len(members):
            crossed = [n for n in members if parts(entries[n].results, entries[n].arm).point]
            name = " / ".join(dict.fromkeys(own[n] for n in crossed or members))
            for n in members:
                own[n] = name
    return [entry.results.label(entry.arm, name) for entry, name in zip(entries, own, strict=True)]
