"""Table 3: ELN against the error-correcting network (s-ECN) and a confidence threshold."""

from __future__ import annotations

from eln_study.report import Cell, Results, Table

from . import published
from .cells import measured, notes, quoted
from .runs import PaperTable

FILTERS = {"eln": "ELN", "secn": "s-ECN", "threshold": "Threshold"}


def table(results: Results) -> Table:
    rows: list[list[Cell]] = [
        ["mIoU", *(measured(results, arm) for arm in FILTERS)],
        ["Published: mIoU", *quoted(published.TABLE_3[arm] for arm in FILTERS)],
    ]
    columns, said = ["Method", *FILTERS.values()], notes(results, published.ABLATIONS)
    return Table("table3", "Table 3: mIoU by filter.", columns, rows, said, rules=[1])


TABLE = PaperTable("filters", table)

if __name__ == "__main__":
    TABLE.main(__doc__)
