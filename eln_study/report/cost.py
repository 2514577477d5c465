"""What each arm costs to train."""

from __future__ import annotations

import statistics

from eln_study.report.results import Results
from eln_study.report.table import Cell, Table, number

_COLUMNS = {
    "seconds": ("Time (s)", 1, ",.1f"),
    "flops": ("GFLOP", 1e9, ",.1f"),
    "memory": ("Peak memory (MB)", 1e6, ",.1f"),
}


def cost_table(results: Results) -> Table | None:
    rows: list[list[Cell]] = []
    for arm in results.compared:
        if count := len(results.scores(arm, "cost/seconds")):
            cells = [
                number(statistics.median(results.scores(arm, f"cost/{name}").values()) / unit, spec)
                for name, (_, unit, spec) in _COLUMNS.items()
            ]
            rows.append([results.label(arm), *cells, number(count, "d")])
    notes = [
        "Median over trials. A shared phase counts for every arm that uses it. Time is that of the "
        "training steps and their validation, on a machine that may have had other work. FLOPs and "
        "memory are of tensors, counted on one step of each phase. Building a feature cache is "
        "left out."
    ]
    columns = ["Arm", *(title for title, _, _ in _COLUMNS.values()), "n"]
    return Table("cost", "What one trial costs.", columns, rows, notes) if rows else None
