"""Statistics, tables, figures and the HTML report. It reads stored results and never trains.

The names here are public, for analyses of your own.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eln_study.report.figures.scores import draw_differences as draw_differences
    from eln_study.report.figures.style import FILTER_TITLES as FILTER_TITLES
    from eln_study.report.figures.style import canvas as canvas
    from eln_study.report.figures.style import filter_panels as filter_panels
    from eln_study.report.figures.style import painted as painted
    from eln_study.report.figures.style import sheet as sheet
    from eln_study.report.figures.style import theme as theme
    from eln_study.report.results import Results as Results
    from eln_study.report.results_csv import read_results_csv as read_results_csv
    from eln_study.report.statistics import Comparison as Comparison
    from eln_study.report.statistics import compare as compare
    from eln_study.report.statistics import summarize as summarize
    from eln_study.report.tables.table import Cell as Cell
    from eln_study.report.tables.table import Table as Table
    from eln_study.report.tables.table import number as number
    from eln_study.report.text.answer import answer as answer
    from eln_study.report.text.formatting import data_note as data_note
    from eln_study.report.text.formatting import interval_text as interval_text
    from eln_study.report.text.formatting import shared_note as shared_note
    from eln_study.report.text.formatting import spread as spread
    from eln_study.report.text.formatting import verdict_text as verdict_text

_MODULES = {
    "results_csv": ("read_results_csv",),
    "figures.style": ("FILTER_TITLES", "canvas", "filter_panels", "painted", "sheet", "theme"),
    "figures.scores": ("draw_differences",),
    "results": ("Results",),
    "text.answer": ("answer",),
    "statistics": ("Comparison", "compare", "summarize"),
    "tables.table": ("Cell", "Table", "number"),
    "text.formatting": ("data_note", "interval_text", "shared_note", "spread", "verdict_text"),
}


def __getattr__(name: str) -> Any:
    # On first use, so that `status` and `export` do not wait for seaborn.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
