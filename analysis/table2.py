"""Table 2: the same as Table 1, at the shares of labels that the paper has for Cityscapes."""

from __future__ import annotations

from eln_study.report import Results, Table

from . import published
from .runs import PaperTable
from .table1 import by_ratio


def table(results: Results) -> Table:
    return by_ratio(results, 2, published.TABLE_2, "Cityscapes at full size")


TABLE = PaperTable("label_ratios", table)

if __name__ == "__main__":
    TABLE.main(__doc__)
