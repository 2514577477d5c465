"""Table 4: how well ELN, s-ECN and a confidence threshold tell right pixels from wrong ones."""

from __future__ import annotations

from eln_study.report import Cell, Results, Table

from . import published
from .cells import measured, notes, quoted
from .runs import PaperTable

FILTERS = {"eln": "ELN", "secn": "s-ECN", "threshold": "Threshold", "none": "Keep everything"}
SCORES = {"precision": "Precision", "recall": "Recall", "f1": "F1"}


def table(results: Results) -> Table:
    rows: list[list[Cell]] = []
    for score, name in SCORES.items():
        rows.append([name, *(measured(results, arm, f"filter/{score}", ".3f") for arm in FILTERS)])
    for score, name in SCORES.items():
        theirs = quoted(map(published.TABLE_4[score].get, FILTERS), ".4f")
        rows.append([f"Published: {name}", *theirs])
    said = notes(
        results,
        published.ABLATIONS,
        "Averaged per unlabelled image, with 'the pixel is right' as positive. Each arm judges its "
        "own teacher; 'Keep everything' is the arm without a filter, and is not in the paper.",
    )
    if not any(results.scores(arm, "filter/f1") for arm in results.arms):
        said.append("There are no measured values, because the unlabelled images have no masks.")
    title = "Table 4: how well each filter finds errors."
    return Table("table4", title, ["Method", *FILTERS.values()], rows, said, rules=[len(SCORES)])


TABLE = PaperTable("filters", table)

if __name__ == "__main__":
    TABLE.main(__doc__)
