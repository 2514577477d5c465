"""Table 5: ELN with 0 to 3 auxiliary decoders."""

from __future__ import annotations

from collections.abc import Iterable

from eln_study.report import Cell, Results, Table

from . import published
from .cells import NO_VALUE, arm_with, measured, notes, quoted
from .runs import PaperTable


def table(results: Results) -> Table:
    counts = list(published.TABLE_5)
    arms = [arm_with(results, {"eln.aux_decoders": count}) for count in counts]
    alphas = [results.alphas(arm) if arm else [] for arm in arms]
    rows: list[list[Cell]] = [
        ["mIoU", *(measured(results, arm) for arm in arms)],
        ["Published: α", *(_listed(published.TABLE_5_ALPHAS[:count]) for count in counts)],
        ["Published: mIoU", *quoted(published.TABLE_5.values())],
    ]
    if any(alphas):  # a results.csv does not hold them
        rows.insert(0, ["α", *map(_listed, alphas)])
    title = "Table 5: mIoU by number of auxiliary decoders."
    columns, said = ["Aux. decoders", *map(str, counts)], notes(results, published.ABLATIONS)
    return Table("table5", title, columns, rows, said, rules=[len(rows) - 2])


def _listed(alphas: Iterable[float]) -> str:
    return ", ".join(f"{alpha:g}" for alpha in alphas) or NO_VALUE


TABLE = PaperTable("aux_decoders", table)

if __name__ == "__main__":
    TABLE.main(__doc__)
