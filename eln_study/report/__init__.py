"""Statistics, tables, figures and the HTML report. It reads stored results and never trains.

The names here are public, for analyses of your own.
"""

from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from eln_study.report.figures.draw import draw_figure as draw_figure


def __getattr__(name: str) -> Any:
    if name != "draw_figure":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from eln_study.report.figures.draw import draw_figure  # seaborn is slow to import

    return draw_figure
