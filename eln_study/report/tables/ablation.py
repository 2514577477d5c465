"""Any study's scores as a paper prints them: `eln-study table`."""

import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eln_study.config.overrides import TERMS
from eln_study.errors import InputError, suggest
from eln_study.report.choice import Names
from eln_study.report.comparisons import diverged_replicates
from eln_study.report.other_score import with_metric
from eln_study.report.results import Results
from eln_study.report.tables.layout import CLASS, DATA, Entry, Layout, lay_out
from eln_study.report.tables.published import Reported, read_reported
from eln_study.report.tables.table import MISSING, TICK, Cell, Number, Table, as_caption, number
from eln_study.report.text.formatting import (
    RATIO,
    listed,
    parts,
    text_of,
    title,
    users_of,
    varied_keys,
)
from eln_study.statistics import Rule, judge, summarize
from eln_study.workspace.workspace import slug

_BOLD_MEANS = {
    "ties": "Bold: the best in its column, and all that paired tests do not rule out.",
    "best": "Bold: the best mean in its column, whether or not a test tells it from the others.",
}


@dataclass(frozen=True)
class Options:
    """Those of the command."""

    columns: Sequence[str] = ()
    ticks: bool = False
    metric: str | None = None
    arms: Sequence[str] = ()
    names: Sequence[str] = ()
    reported: Path | None = None
    caption: str | None = None
    label: str | None = None
    digits: int | None = None
    sd: bool = True
    bold: str = "ties"


def study_table(
    studies: Mapping[str, Results], options: Options, notify: Callable[[str], None]
) -> Table:
    first = next(iter(studies.values()))
    names = Names(options.names, (arm for results in studies.values() for arm in results.compared))
    score = _score(studies, options.metric)
    metric = first.metric(score)
    layout = lay_out(studies, options.columns, options.arms, score, names)
    heads = [column or (names(metric.title),) for column in layout.columns]
    lead = component_columns(layout, names) if options.ticks else []
    if options.ticks and not lead:
        notify("--ticks adds nothing: the rows differ in no setting.")
    reported = []
    if options.reported:
        raw = layout.columns.values()
        accepted = [[", ".join(head), " ".join(one)] for head, one in zip(heads, raw, strict=True)]
        reported = read_reported(options.reported, accepted, metric.top, notify)
    if reported or not lead or _needs_names(layout):
        lead.insert(0, (names("Method"), list(layout.rows)))

    counts = Counter(len(entry.scores) for entry in layout.entries() if entry.scores)
    usual = counts.most_common(1)[0][0] if counts else 0
    spec = metric.spec if options.digits is None else f".{options.digits}f"
    bold = {column: _bold(layout, column, options.bold) for column in layout.columns}
    rows = [_reported_row(one, len(lead), len(heads), options.sd) for one in reported]
    for n, (name, row) in enumerate(layout.rows.items()):
        cells = (_cell(row.get(c), name in bold[c], spec, options.sd, usual) for c in bold)
        rows.append([*(texts[n] for _, texts in lead), *cells])
    notes = list(_notes(layout, names, names(metric.title), usual, options.sd))
    if any(bold.values()):
        notes.append(_BOLD_MEANS[options.bold])
    if any(entry.is_oracle for entry in layout.entries()):
        notes.append("A ceiling reads the hidden masks, and is not ranked.")
    if reported:
        sources = listed(list(dict.fromkeys(filter(None, (one.source for one in reported)))))
        where = f"in {sources}" if sources else "elsewhere"
        notes.append(f"† As reported {where}; not run here, and not tested against our runs.")
    names.refuse_unused()
    return Table(
        first.plan.study,
        as_caption(first.plan.description or first.plan.study)
        if options.caption is None
        else options.caption,
        [*(heading for heading, _ in lead), *(head[-1] for head in heads)],
        rows,
        notes,
        _for_programs(layout, heads, bold, reported),
        _label(options.label, first),
        [""] * len(lead) + [", ".join(head[:-1]) for head in heads],
        [len(reported)] if reported else [],
        len(lead),
    )


def _score(studies: Mapping[str, Results], asked: str | None) -> str:
    judged = list(dict.fromkeys(results.plan.metric for results in studies.values()))
    if not asked and len(judged) > 1:
        raise InputError(f"these studies judge {listed(judged)}. Choose one with --metric.")
    score = asked or judged[0]
    for source, results in studies.items():
        stored = dict.fromkeys(name for trial in results.trials for name in trial.scores)
        if not stored:
            raise InputError(f"no trial of {source} has finished.")
        if score not in stored:
            hint = suggest(score, stored) or f" It has {listed(list(stored))}."
            raise InputError(f"--metric: no trial of {source} has the score '{score}'.{hint}")
    return score


def _label(given: str | None, results: Results) -> str:
    if given is not None and not re.fullmatch(r"[\w:./+-]+", given, re.ASCII):
        raise InputError(f"--label {given}: use letters, digits and : . / + - _, as in tab:losses.")
    return given or f"tab:{slug(results.plan.study)}"


def _needs_names(layout: Layout) -> bool:
    """The rows of a plain grid have no name but their settings."""
    return any(e.is_oracle or parts(e.results, e.arm).group for e in layout.entries())


def _bold(layout: Layout, column: tuple[str, ...], kind: str) -> set[str]:
    """The rows to print in bold. Only scores against the same masks compete."""
    bold = set()
    for group in layout.by_truth(column) if kind != "none" else ():
        rivals = {name: e for name, e in group.items() if e.scores and not e.is_oracle}
        finished = {r for e in rivals.values() for r in e.results.scores(e.arm, e.score)}
        for name, entry in list(rivals.items()):
            if finished & diverged_replicates(entry.results.by_arm[entry.arm]):
                del rivals[name]
        bold |= _winners(rivals, ties=kind == "ties") if len(rivals) > 1 else set()
    return bold


def _winners(group: Mapping[str, Entry], *, ties: bool) -> set[str]:
    means = {name: statistics.fmean(entry.scores.values()) for name, entry in group.items()}
    minimize = any(entry.results.plan.minimizes(entry.score) for entry in group.values())
    top = (min if minimize else max)(means, key=means.__getitem__)
    best, verdicts = group[top], {}
    try:
        margin = with_metric(best.results, best.score, None).plan.margin
    except InputError:  # it has no better direction
        return set()
    if not ties:
        return {name for name, mean in means.items() if mean == means[top]}
    for name, entry in group.items():
        if entry.results is best.results:
            one = best.results.comparisons.over_replicates(entry.arm, best.arm, best.score, margin)
        else:
            one = judge(entry.scores, best.scores, Rule(len(group) - 1, margin, minimize=minimize))
        if name != top and one.interval:
            verdicts[name] = one.verdict
    tied = {name for name, verdict in verdicts.items() if verdict != "worse"}
    return {top, *(tied - _beaten(group))} if verdicts else set()


def _beaten(group: Mapping[str, Entry]) -> set[str]:
    """The losers of the studies' own comparisons, which ran until they had a verdict."""
    rows = {(entry.source, entry.arm): name for name, entry in group.items()}
    losers = set()
    for source, results, _, score in {entry.source: entry for entry in group.values()}.values():
        margin = with_metric(results, score, None).plan.margin
        for arm, baseline in results.plan.pairs:
            if (source, arm) in rows and (source, baseline) in rows:
                verdict = results.comparisons.over_replicates(arm, baseline, score, margin).verdict
                if verdict in ("better", "worse"):
                    losers.add(rows[source, arm if verdict == "worse" else baseline])
    return losers


def _cell(entry: Entry | None, bold: bool, spec: str, with_sd: bool, usual: int) -> Number:
    mean, sd, n = summarize(entry.scores if entry else {})
    if mean is None:
        return Number(None, MISSING)
    text = number(mean, spec).text + (f" ± {sd:{spec}}" if with_sd and sd is not None else "")
    return Number(mean, text if n == usual else f"{text} (n={n})", bold)


def _reported_row(one: Reported, lead: int, columns: int, with_sd: bool) -> list[Cell]:
    cells = [
        Number(score.mean, score.text if with_sd else score.text.partition(" ")[0])
        if (score := one.scores.get(column))
        else Number(None, MISSING)
        for column in range(columns)
    ]
    return [f"{one.name}†", *[""] * (lead - 1), *cells]


def _notes(layout: Layout, names: Names, metric: str, n: int, with_sd: bool) -> Iterator[str]:
    entries = layout.entries()
    records = {(data := e.results.data(e.arm)).name: data for e in entries}
    sets = [names(name) for name in records]
    what = metric
    if CLASS in layout.keys:
        what = "Dice by class" if any(e.score == "dice" for e in entries) else "IoU by class"
    split = "" if entries[-1].score.startswith("test_") else "the validation images of "
    scored = entries[-1].results.metric(entries[-1].score).top == 100
    where = f"(%) on {split}" if scored else "on "
    by = ", by labelled images" if RATIO in layout.keys else ""
    over = f"mean{' ± SD' * with_sd} over {n} replicates" if n > 1 else "one replicate"
    yield f"{what} {where}{listed(sets)}{by}: {over}."
    if any(generated := [data.generated for data in records.values()]):
        yield f"{'The' if all(generated) else 'Some of the'} data is generated, not real images."
    trials = {
        (e.source, t.arm, t.replicate): t.status
        for e in entries
        for t in e.results.by_arm[e.arm]
        if not t.scores and e.results.comparisons.is_shared(t.replicate)
    }
    if trials:
        counts = listed([f"{count} {status}" for status, count in Counter(trials.values()).items()])
        yield f"Trials left out: {counts}."
    if any(diverged_replicates(e.results.by_arm[e.arm]) for e in entries):
        yield "An arm that diverged where another finished is not ranked."
    if any(e.results.plan.search for e in entries):
        yield "Tuned settings were scored on fresh replicates."
    if any(len(layout.by_truth(column)) > 1 for column in layout.columns):
        hint = "" if DATA in layout.keys else " within a column"
        yield f"Rows differ in their ground truth{hint}; only those that share it are ranked."


def _for_programs(
    layout: Layout,
    heads: Sequence[tuple[str, ...]],
    bold: Mapping[tuple[str, ...], set[str]],
    reported: Sequence[Reported],
) -> dict[str, list[float | None]]:
    more: dict[str, list[float | None]] = {}
    for c, (column, head) in enumerate(zip(layout.columns, map(", ".join, heads), strict=True)):
        own = [summarize(r[column].scores if column in r else {}) for r in layout.rows.values()]
        theirs = [one.scores[c].sd if c in one.scores else None for one in reported]
        blank = [None] * len(reported)
        more[f"{head} SD"] = [*theirs, *(one.sd for one in own)]
        more[f"{head} n"] = [*blank, *(one.n for one in own)]
        more[f"{head} bold"] = [*blank, *(int(name in bold[column]) for name in layout.rows)]
    if reported:
        more["reported"] = [*[1] * len(reported), *[0] * len(layout.rows)]
    return more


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
        cells = [_component_cell(key, row, len(on) == 1, names) for row in values]
        short = key.split(".")[2] if key.startswith(f"{TERMS}.") and len(on) == 1 else title(key)
        heading = names(key, short)
        if heading and len(set(cells)) > 1 and (heading, cells) not in columns:
            columns.append((heading, cells))
    return columns


def _values(rows: Sequence[Sequence[Entry]], key: str) -> list[list[Any]]:
    """`None` where the arm's training never reads the setting."""
    users = set()
    for source, results in {e.source: e.results for row in rows for e in row}.items():
        if key in results.plan.settings or key in varied_keys(results, results.compared):
            users |= {(source, arm) for arm in users_of(results, key)}
    return [[e.setting(key) if (e.source, e.arm) in users else None for e in row] for row in rows]


def _component_cell(key: str, values: Sequence[Any], tick: bool, names: Names) -> str:
    """A row's columns can differ, as tuned values do between data sets."""
    if tick:
        texts = ["" if value in _OFF else TICK for value in values]
    else:
        texts = [MISSING if value is None else names(text_of(key, value)) for value in values]
    return texts[0] if len(set(texts)) == 1 else " / ".join(text or MISSING for text in texts)
