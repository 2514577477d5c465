"""Writes a study's report: one HTML file, with its tables and figures as files beside it."""

from __future__ import annotations

import base64
import itertools
import tempfile
from pathlib import Path

import jinja2
from filelock import FileLock

from eln_study.report import (
    diagnosis_figures,
    figures,
    findings,
    search_figures,
    setting_figures,
    summary,
)
from eln_study.report.about_data import data_lines
from eln_study.report.csv_file import results_csv
from eln_study.report.drawing import theme
from eln_study.report.results import Results
from eln_study.report.sentence import sentences
from eln_study.workspace.storage import write_together
from eln_study.workspace.workspace import slug

_PAGES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)


def write_report(results: Results, folder: Path) -> Path:
    """Write the report into `folder`, log it to MLflow, and return the HTML file."""
    files = report_files(results)
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):  # a study that ends meanwhile writes the same files
        write_together({folder / path: content for path, content in files.items()})
        for path in (*folder.glob("tables/*"), *folder.glob("figures/*")):
            if path.is_file() and path.relative_to(folder).as_posix() not in files:
                path.unlink()
    if results.connection:
        logged = {f"revisions/{results.plan.revision}/{path}": files[path] for path in files}
        logged |= {"report.html": files["report.html"]} if results.latest else {}
        results.connection.artifacts.put(results.report_run, logged)
    return folder / "report.html"


def report_files(results: Results) -> dict[str, bytes]:
    """By their paths within a study's folder."""
    with tempfile.TemporaryDirectory() as name:
        _build(results, built := Path(name))
        paths = (path for path in built.rglob("*") if path.is_file())
        return {path.relative_to(built).as_posix(): path.read_bytes() for path in paths}


def _build(results: Results, folder: Path) -> None:
    answers, details = summary.answer_tables(results), summary.detail_tables(results)
    for table in (*answers, *details):
        table.label = f"tab:{slug(results.plan.study)}-{table.name}"
        table.save(folder / "tables")
    (folder / "results.csv").write_text(results_csv(results), encoding="utf-8")
    (folder / "figures").mkdir()
    plots = []
    with theme():
        drawn = (draw(results) for draw in (*figures.FIGURES, *diagnosis_figures.FIGURES))
        by_setting = search_figures.plots(results), setting_figures.plots(results)
        for plot in itertools.chain(*by_setting, drawn):
            if plot:
                plots.append((plot, base64.b64encode(plot.render("png")).decode()))
                (folder / "figures" / f"{plot.name}.pdf").write_bytes(plot.render("pdf"))
    page = _PAGES.get_template("report.html.j2").render(
        plan=results.plan,
        data_lines=data_lines(results),
        answer=sentences(results),
        metric=results.metric(),
        answers=answers,
        verdicts=findings.verdicts(results),
        warnings=findings.warnings(results),
        plots=plots,
        details=details,
        trials=results.trials,
    )
    (folder / "report.html").write_text(page, encoding="utf-8")
