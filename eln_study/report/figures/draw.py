"""A study's figures by the names of their files: all for the report, or one on request."""

import re
from collections.abc import Callable, Container, Sequence
from functools import partial

from eln_study.errors import InputError, suggest
from eln_study.report.figures import curves, diagnostics, samples, scores, search, settings
from eln_study.report.figures.arms import Arms
from eln_study.report.figures.style import Plot, theme
from eln_study.report.results import Results
from eln_study.report.text.formatting import varied_keys
from eln_study.scores import is_built_in_curve

Draw = Callable[[Arms], Plot | None]
"""Returns `None` where it has nothing to show."""
_OF_DECODERS = ("eln.aux_decoders", "eln.alpha")
_OF_FILTERS = ("filter", "threshold", "eln.cutoff")
"""How the names of the settings start that these questions are about."""
_KEPT_ACCURACY = "pseudo/kept_accuracy"


def report_figures(results: Results) -> list[Plot]:
    with theme():
        arms = Arms(results)
        own = [draw(arms) for draw, wanted in _figures(arms).values() if wanted]
        return [*search.plots(results), *filter(None, own)]


def draw_figure(
    results: Results,
    name: str,
    *,
    arms: Sequence[str] = (),
    names: Sequence[str] = (),
    pictures: Callable[[str], samples.Pictures] | None = None,
) -> Plot:
    """Any figure, for these `arms`. Each of `names` is `OLD=NEW`.

    `pictures` gives those of an arm for `predictions`, in place of the ones that its trial kept.
    """
    with theme():
        shown = Arms(results, arms, names)
        figures = {name: draw for name, (draw, _) in _figures(shown).items()}
        figures["predictions"] = partial(samples.predictions, source=pictures)
        of_search = {} if name in figures else {one.name: one for one in search.plots(results)}
        known = [*of_search, *figures]
        if name not in known:
            hint = suggest(name, known) or f" There are: {', '.join(known)}."
            raise InputError(f"no figure is called '{name}'.{hint}")
        if name in of_search and (arms or names):
            raise InputError(f"'{name}' shows a search's points, and takes no --arm or --name.")
        plot = of_search.get(name) or figures[name](shown)
    if plot is None:
        raise InputError(f"these arms of '{results.plan.study}' have nothing to show in '{name}'.")
    shown.names.refuse_unused()
    return plot


def _figures(arms: Arms) -> dict[str, tuple[Draw, bool]]:
    """Each with whether it bears on the study's question, and so belongs in its report."""
    results, figures = arms.results, dict[str, tuple[Draw, bool]]()
    axes = {key for arm in results.compared for key in results.arms[arm].point}
    for key in () if results.plan.search else varied_keys(results, results.compared):
        name = _file_name("score_vs", key, figures)
        is_range = key in axes or len({str(results.setting(arm, key)) for arm in arms.all}) > 2
        figures[name] = partial(settings.score_against, name, key), is_range
    figures["differences"] = scores.differences, True
    figures["curves"] = curves.learning_curves, True
    of_filters, of_decoders = (_asks_about(results, one) for one in (_OF_FILTERS, _OF_DECODERS))
    trials = (trial for arm in arms.few for trial in arms.trials(arm))
    for curve in sorted({name for trial in trials for name in trial.read("curves")}):
        name = _file_name("curve", curve, figures)
        asked = of_decoders if curve.endswith("/gate") else of_filters and curve == _KEPT_ACCURACY
        figures[name] = (
            partial(curves.logged_curve, name, curve),
            asked or not is_built_in_curve(curve),
        )
    return figures | {
        "classes": (scores.by_class, True),
        "predictions": (samples.predictions, True),
        "filtering": (samples.filtering, of_filters),
        "kept_by_class": (diagnostics.kept_by_class, of_filters),
        "risk_coverage": (diagnostics.risk_coverage, of_filters),
    }


def _asks_about(results: Results, starts: tuple[str, ...]) -> bool:
    """Whether the arms that use unlabelled images differ in such a setting."""
    arms = [arm for arm in results.compared if results.setting(arm, "filter") != "supervised"]
    keys = [key for key in varied_keys(results, arms) if key.startswith(starts)]
    return len({str([results.setting(arm, key) for key in keys]) for arm in arms}) > 1


def _file_name(kind: str, name: str, taken: Container[str]) -> str:
    stem = kind + "_" + re.sub(r"\W", "_", name, flags=re.ASCII)[:100]
    while stem in taken:
        stem += "_"
    return stem
