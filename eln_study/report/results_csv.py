"""`results.csv`: written from a study's results, and read back to judge it again."""

from __future__ import annotations

import ast
import csv
import json
from pathlib import Path
from typing import Any, cast

from eln_study.config.overrides import field_of
from eln_study.config.study_file import Correction
from eln_study.errors import InputError
from eln_study.report.results import Results, is_score
from eln_study.report.tables.table import csv_text, from_csv_cell
from eln_study.report.trial_result import TrialResult
from eln_study.workspace.records import (
    MASK_SETTINGS,
    ArmRecord,
    DataRecord,
    PlanRecord,
    Role,
    TrialRecord,
)


def results_csv(results: Results) -> str:
    frame = results.frame()
    return csv_text(list(frame), frame.itertuples(index=False))


def read_results_csv(path: Path | str) -> Results:
    """A study's scores and comparisons. Of its settings, only each arm's `filter` comes back.

    A file without `metric`, `margin` and the replicates' bounds is a study of mIoU at a fixed n.
    One without `correction` was judged by Bonferroni's.
    """
    return read_with_rows(path)[0]


def read_with_rows(path: Path | str) -> tuple[Results, list[dict[str, str]]]:
    """The same, and each trial's cells by their headings."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            rows = [{k: _text(v) for k, v in row.items()} for row in csv.DictReader(file)]
        return Results(_plan(rows), list(map(_trial, rows))), rows
    except (OSError, LookupError, ValueError, csv.Error) as error:
        raise InputError(f"{path} cannot be read as a study's results.csv ({error!r}).") from None


def _text(cell: object) -> str:
    if not isinstance(cell, str):
        raise ValueError("a row has more or fewer cells than the heading")
    return from_csv_cell(cell)


def _trial(row: dict[str, str]) -> TrialResult:
    scores = {name: float(value) for name, value in row.items() if value and is_score(name)}
    replicate, run_id = int(row["replicate"]), row["run_id"] or None
    return TrialResult(row["arm"], replicate, row["status"], scores, row["error"], run_id)


def _data(row: dict[str, str]) -> DataRecord:
    generated = row["data"].startswith("generated ")
    return DataRecord(name=row["data"], fingerprint="", generated=generated, class_names=[])


def _truth(row: dict[str, str]) -> dict[str, str]:
    """A file of an earlier release has no hashes, but has a column for each varied setting."""
    settings = str([value for key, value in row.items() if key.startswith(MASK_SETTINGS)])
    return {"val": row.get("truth", settings), "test": row.get("truth_test", settings)}


def _plan(rows: list[dict[str, str]]) -> PlanRecord:
    first, arms = rows[0], {row["arm"]: row for row in rows}
    fewest, most = first.get("min_replicates"), first.get("max_replicates")
    searched = [int(row["replicate"]) + 1 for row in rows if row["role"] == "search"]
    confirmed = [int(row["replicate"]) for row in rows if row["role"] == "confirmation"]
    each_point = min(confirmed, default=max(searched, default=0))
    tuned = [
        name.rpartition(", point ")[0] for name, row in arms.items() if row["role"] == "search"
    ]
    search = {"replicates": each_point, "space": {}, "arms": {name: {} for name in tuned if name}}
    return PlanRecord(
        study=first["study"],
        revision="",
        description="",
        recipe=first["recipe"],
        code="",
        data=_data(first),
        settings={},
        search=search if each_point else None,
        notices=[],
        arms=[
            ArmRecord(
                name=name,
                params={},
                settings={"filter": row.get("filter")},
                versus=row["baseline"] or None,
                role=cast(Role, row["role"]),
                data=_data(row),
                truth=_truth(row),
            )
            for name, row in arms.items()
        ],
        trials=[
            TrialRecord(id="", arm=r["arm"], replicate=int(r["replicate"]), keys=[]) for r in rows
        ],
        metric=first.get("metric") or "miou",
        margin=float(first["margin"]) if first.get("margin") else None,
        looks=(int(fewest), int(most)) if fewest and most else None,
        correction=cast(Correction, first.get("correction") or "bonferroni"),
        also_compare=[
            (name, baseline)
            for name, row in arms.items()
            for baseline in json.loads(row.get("also_against") or "[]")
        ],
    )


def read_with_settings(path: Path) -> Results:
    results, rows = read_with_rows(path)
    keys = [key for key in rows[0] if field_of(key)]
    for trial, row in zip(results.trials, rows, strict=True):
        arm = results.arms[trial.arm]
        arm.params = {key: _value(row[key]) for key in keys}
        arm.settings = arm.settings | arm.params
    return results


def _value(cell: str) -> Any:
    if cell.lower() in ("true", "false"):  # a spreadsheet saves them in capitals
        return cell.lower() == "true"
    try:
        return ast.literal_eval(cell) if cell else None
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return cell
