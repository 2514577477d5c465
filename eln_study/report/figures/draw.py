"""A study's figures by the names of their files: all for the report, or one on request."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial

from eln_study.errors import InputError, suggest
from eln_study.report.figures import curves, diagnostics, samples, scores, search, settings
from eln_study.report.figures.arms import Arms
from eln_study.report.figures.style import Plot, theme
from eln_study.report.results import Results
from eln_study.report.text.formatting import varied_keys

Draw = Callable[[Arms], Plot | None]
"""Returns `None` where it has nothing to show."""
_FIGURES: dict[str, Draw] = {
    "differences": scores.differences,
    "grid": settings.heat_map,
    "curves": curves.learning_curves,
    "classes": scores.class_iou,
    "gates": curves.gate_rates,
    "precision_recall": diagnostics.precision_recall,
    "predictions": samples.predictions,
    "filtering": samples.filtering,
    "kept_by_class": diagnostics.kept_by_class,
    "label_accuracy": curves.label_accuracy,
    "risk_coverage": diagnostics.risk_coverage,
}


def report_figures(results: Results) -> list[Plot]:
    with theme():
        arms = Arms(results)
        drawn = [*search.plots(results), *(draw(arms) for draw in _figures(results).values())]
    return list(filter(None, drawn))


def draw_figure(
    results: Results, name: str, *, arms: Sequence[str] = (), names: Sequence[str] = ()
) -> Plot:
    """One of the report's figures, for these `arms`. Each of `names` is `OLD=NEW`."""
    with theme():
        shown, figures = Arms(results, arms, names), _figures(results)
        of_search = {} if name in figures else {one.name: one for one in search.plots(results)}
        if name not in (known := [*figures, *of_search]):
            hint = suggest(name, known) or f" There are: {', '.join(known)}."
            raise InputError(f"no figure is called '{name}'.{hint}")
        plot = of_search.get(name) or figures[name](shown)
    if plot is None:
        raise InputError(f"these arms of '{results.plan.study}' have nothing to show in '{name}'.")
    shown.names.refuse_unused()
    return plot


def _figures(results: Results) -> dict[str, Draw]:
    figures: dict[str, Draw] = {}
    for key in () if results.plan.search else varied_keys(results, results.compared):
        name = "score_vs_" + re.sub(r"\W", "_", key, flags=re.ASCII)[:100]
        figures[name] = partial(settings.score_against, name, key)
    return figures | _FIGURES
