"""`results.csv`: written from a study's results, and read back, also as a spreadsheet saves it."""

import ast
import csv
import io
import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, cast, get_args

from eln_study.config.overrides import field_of
from eln_study.config.study_file import Correction
from eln_study.config.text import read_text
from eln_study.errors import InputError, first_line
from eln_study.report.results import Results
from eln_study.report.tables.table import csv_text, from_csv_cell
from eln_study.scores import SCORES, Goal, describe
from eln_study.workspace.records import (
    MASK_SETTINGS,
    ArmRecord,
    DataRecord,
    PlanRecord,
    Role,
    Status,
    TrialResult,
)

_REQUIRED = ("study", "arm", "replicate", "status", "baseline", "role", "recipe", "data")
Row = dict[str, str]


def results_csv(results: Results) -> str:
    frame = results.frame()
    return csv_text(list(frame), frame.itertuples(index=False))


def read_results_csv(path: Path | str) -> Results:
    """A study's scores and comparisons. Of its settings, `filter` and the varied ones come back.

    A file without `metric`, `margin` and the replicates' bounds is a study of mIoU at a fixed n.
    One without `correction` was judged by Bonferroni's.
    """
    place = str(path)
    try:
        rows = _rows(read_text(Path(path)), place)
        first, arms = rows[min(rows)], {row["arm"] for row in rows.values()}
        trials, lines = [], dict[tuple[str, int], int]()
        for line, row in rows.items():
            place = f"{path}:{line}"
            trial = _trial(row)
            trials.append(trial)
            if row["study"] != first["study"]:
                raise ValueError(f"a second study, '{row['study']}'. Keep one to a file")
            before = lines.setdefault((trial.arm, trial.replicate), line)
            if before != line:
                raise ValueError(f"'{trial.arm}' / r{trial.replicate} is on line {before} too")
            if unknown := {row["baseline"], *_also_against(row)} - {"", *arms}:
                raise ValueError(f"the baseline '{min(unknown)}' has no row")
        place = f"{path}:{min(rows)}"
        results = Results(_plan(list(rows.values()), trials))
        _ = results.comparisons  # refuses an impossible margin or budget
    except (ValueError, OverflowError, csv.Error) as error:
        raise InputError(f"{place}: {first_line(error).rstrip('.')}.") from None
    return results


def _rows(text: str, path: str) -> dict[int, Row]:
    """By line. The headings are the first row that has `arm` and `replicate`, at any delimiter."""
    for delimiter in ",;\t":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter)
        candidates = (list(map(_heading, cells)) for cells in reader)
        headings = next((row for row in candidates if {"arm", "replicate"} <= set(row)), None)
        if headings:
            break
    else:
        raise ValueError("not a study's results.csv: no row has the headings arm and replicate")
    for name in (*_REQUIRED, *filter(None, headings)):
        count = headings.count(name)
        if count != 1:
            raise InputError(f"{path}:{reader.line_num}: {count} columns are called '{name}'.")
    rows = {}
    for cells in filter(any, reader):
        if len(cells) < len(headings) or any(cells[len(headings) :]):
            place = f"{path}:{reader.line_num}"
            raise InputError(f"{place}: {len(cells)} cells under {len(headings)} headings.")
        rows[reader.line_num] = dict(zip(headings, map(from_csv_cell, cells), strict=False))
    if not rows:
        raise ValueError("there are no trials under the headings")
    return rows


def _heading(cell: str) -> str:
    """In lower case, unless a user chose the name."""
    name = cell.strip()
    return name if name.startswith(("method/", "mean/")) or field_of(name) else name.lower()


def _trial(row: Row) -> TrialResult:
    status, replicate = _word(row, "status", Status), _number(row, "replicate")
    if replicate < 0 or not replicate.is_integer():
        raise ValueError(f"replicate is '{row['replicate']}', but should be 0, 1, 2 and so on")
    _word(row, "role", Role)
    scores = {key: _number(row, key) for key in row if key.startswith(SCORES) and row[key].strip()}
    for name, score in scores.items():
        top = describe(name).top
        if top and not 0 <= score <= top + 1e-6:
            raise ValueError(f"{name} is {row[name]}, but its scale is 0 to {top:g}")
    if bool(scores) != (status == "finished"):
        raise ValueError(f"this trial is '{status}', but has {'' if scores else 'no '}scores")
    error, run_id = row.get("error", ""), row.get("run_id") or None
    return TrialResult(row["arm"], int(replicate), cast(Status, status), scores, error, run_id)


def _word(row: Row, name: str, kind: Any) -> str:
    word = row[name].strip().lower()
    if word not in get_args(kind):
        raise ValueError(f"{name} is '{row[name]}', but should be {' or '.join(get_args(kind))}")
    return word


def _number(row: Row, name: str) -> float:
    with suppress(ValueError):
        value = float(row[name].replace(",", "."))
        if not math.isnan(value):
            return value
    raise ValueError(f"{name} is '{row[name]}', which is not a number")


def _also_against(row: Row) -> list[str]:
    with suppress(ValueError, TypeError):
        return list(map(str, json.loads(row.get("also_against") or "[]")))
    raise ValueError('also_against should be a list of arms, such as ["none"]')


def _setting(cell: str) -> Any:
    if cell.lower() in ("true", "false"):  # a spreadsheet saves them in capitals
        return cell.lower() == "true"
    try:
        return ast.literal_eval(re.sub(r"^(-?\d+),(?=\d)", r"\1.", cell)) if cell else None
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return cell


def _arm(row: Row, varied: list[str]) -> ArmRecord:
    params = {key: _setting(row[key]) for key in varied}
    # A file of an earlier release has no hashes, but has a column for each varied setting.
    masks = str([value for key, value in row.items() if key.startswith(MASK_SETTINGS)])
    generated = row["data"].startswith("generated ")
    return ArmRecord(
        name=row["arm"],
        params=params,
        settings={"filter": row.get("filter")} | params,
        versus=row["baseline"] or None,
        role=cast(Role, _word(row, "role", Role)),
        data=DataRecord(name=row["data"], fingerprint="", generated=generated, class_names=[]),
        truth={"val": row.get("truth", masks), "test": row.get("truth_test", masks)},
    )


def _search(arms: list[ArmRecord], trials: list[TrialResult]) -> dict[str, Any] | None:
    roles = {arm.name: arm.role for arm in arms}
    searched = [trial.replicate + 1 for trial in trials if roles[trial.arm] == "search"]
    confirmed = [trial.replicate for trial in trials if roles[trial.arm] == "confirmation"]
    each_point = min(confirmed, default=max(searched, default=0))
    tuned = [arm.name.rpartition(", point ")[0] for arm in arms if arm.role == "search"]
    search = {"replicates": each_point, "space": {}, "arms": {name: {} for name in tuned if name}}
    return search if each_point else None


def _plan(rows: list[Row], trials: list[TrialResult]) -> PlanRecord:
    first, by_arm = rows[0], {row["arm"]: row for row in rows}
    varied = [key for key in first if field_of(key)]
    if len({row.get("filter") for row in rows}) == 1:  # it has a column in any study
        varied = [key for key in varied if key != "filter"]
    arms = [_arm(row, varied) for row in by_arm.values()]
    looks = [int(_number(first, n)) for n in ("min_replicates", "max_replicates") if first.get(n)]
    correction = _word(first, "correction", Correction) if first.get("correction") else "bonferroni"
    return PlanRecord(
        study=first["study"],
        revision="",
        description="",
        recipe=first["recipe"],
        code="",
        data=cast(DataRecord, arms[0].data),
        settings={},
        search=_search(arms, trials),
        notices=[],
        arms=arms,
        trials=trials,
        metric=first.get("metric") or "miou",
        goal=cast(Goal, _word(first, "goal", Goal)) if first.get("goal") else "maximize",
        margin=_number(first, "margin") if first.get("margin") else None,
        looks=(looks[0], looks[1]) if looks[1:] else None,
        correction=cast(Correction, correction),
        also_compare=[(arm, other) for arm, row in by_arm.items() for other in _also_against(row)],
    )
