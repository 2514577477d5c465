"""A `results.csv` with the settings that its study varied, which a table's columns need."""

from __future__ import annotations

import ast
from pathlib import Path
from typing import Any

from eln_study.config.overrides import field_of
from eln_study.report.csv_file import read_with_rows
from eln_study.report.results import Results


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
