"""Table 6: what the pseudo-label loss and the contrastive loss add, against a threshold."""

from __future__ import annotations

from eln_study.report import Cell, Results, Table

from . import published
from .cells import measured, notes, quoted
from .runs import PaperTable

LOSSES = {
    "threshold_pseudo": "Threshold, pseudo",
    "threshold_both": "Threshold, both",
    "pseudo": "Pseudo",
    "contra": "Contra",
    "both": "Pseudo + contra",
}


def table(results: Results) -> Table:
    rows: list[list[Cell]] = [
        ["mIoU", *(measured(results, arm) for arm in LOSSES)],
        ["Published: mIoU", *quoted(map(published.TABLE_6.get, LOSSES))],
    ]
    said = notes(
        results,
        published.ABLATIONS,
        "The paper has one Threshold column, which can be read either way. It stands first.",
    )
    title = "Table 6: mIoU by unlabelled loss."
    return Table("table6", title, ["Method", *LOSSES.values()], rows, said, rules=[1])


TABLE = PaperTable("losses", table)

if __name__ == "__main__":
    TABLE.main(__doc__)
