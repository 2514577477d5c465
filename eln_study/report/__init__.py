"""Statistics, tables, figures and the HTML report. It reads stored results and never trains.

The names here are public, for analyses of your own.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eln_study.report.figures.draw import draw_figure as draw_figure
    from eln_study.report.results import Results as Results
    from eln_study.report.results_csv import read_results_csv as read_results_csv
    from eln_study.report.tables.table import Cell as Cell
    from eln_study.report.tables.table import Table as Table
    from eln_study.report.text.answer import answer as answer
    from eln_study.report.text.formatting import data_note as data_note
    from eln_study.report.text.formatting import difference_text as difference_text
    from eln_study.report.text.formatting import shared_note as shared_note
    from eln_study.report.text.formatting import spread as spread
    from eln_study.report.text.formatting import truth_note as truth_note
    from eln_study.report.text.headroom import headroom_note as headroom_note
    from eln_study.statistics import Comparison as Comparison

_MODULES = {
    "comparisons": ("Comparison",),
    "figures.draw": ("draw_figure",),
    "results": ("Results",),
    "results_csv": ("read_results_csv",),
    "tables.table": ("Cell", "Table"),
    "text.answer": ("answer",),
    "text.formatting": ("data_note", "difference_text", "shared_note", "spread", "truth_note"),
    "text.headroom": ("headroom_note",),
}


def __getattr__(name: str) -> Any:
    # On first use, so that `status` and `export` do not wait for seaborn.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
