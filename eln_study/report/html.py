"""Writes a study's report: one HTML file, with its tables and figures as files beside it."""

import base64
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import jinja2

from eln_study.report.figures.draw import report_figures
from eln_study.report.results import Results
from eln_study.report.results_csv import results_csv
from eln_study.report.tables.table import number
from eln_study.report.tables.verdicts import answer_tables, detail_tables
from eln_study.report.text.answer import sentences
from eln_study.report.text.formatting import RATIO, counted, listed, text_of
from eln_study.report.text.warnings import warnings
from eln_study.workspace.report_folder import ReportFolder
from eln_study.workspace.workspace import slug

_PAGES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)


def write_report(results: Results, folder: Path, notify: Callable[[str], None] = print) -> Path:
    """Write the report into `folder` and return the HTML file."""
    files, own = report_files(results), ReportFolder(folder)
    with own.lock():
        return own.update(files, notify)


def report_files(results: Results) -> dict[str, bytes]:
    """By their paths within a study's folder."""
    files = {"results.csv": results_csv(results).encode()}
    answers, details = answer_tables(results), detail_tables(results)
    for table in (*answers, *details):
        table.label = f"tab:{slug(results.plan.study)}-{table.name}"
        files |= {f"tables/{name}": content for name, content in table.files().items()}
    plots = []
    for plot in report_figures(results):
        plots.append((plot, base64.b64encode(plot.render("png")).decode()))
        files[f"figures/{plot.name}.pdf"] = plot.render("pdf")
    page = _PAGES.get_template("report.html.j2").render(
        plan=results.plan,
        data_lines=data_lines(results),
        answer=sentences(results),
        metric=results.metric(),
        answers=answers,
        number=number,
        warnings=warnings(results),
        plots=plots,
        details=details,
        trials=results.trials,
    )
    return files | {"report.html": page.encode()}


def data_lines(results: Results) -> list[str]:
    """One for each data set."""
    users = defaultdict(list)
    for arm in results.compared or results.arms:
        data = results.data(arm)
        users[data.name, data.train, data.val].append(arm)
    return [_line(results, arms) for arms in users.values()]


def _line(results: Results, arms: Sequence[str]) -> str:
    data = results.data(arms[0])
    name = "Generated data, not real images" if data.generated else data.name
    facts = [_training(results, arms)]
    if data.val:
        test = f" and {data.test:,} for test" if data.test else ""
        facts.append(f"{data.val:,} for validation{test}")
    if data.class_names:
        facts.append(f"{len(data.class_names)} classes")
    sizes = dict.fromkeys(filter(None, (_size(results, arm) for arm in arms)))
    facts += [" or ".join(sizes)]
    return f"{name}: {'; '.join(filter(None, facts))}." if any(facts) else f"{name}."


def _training(results: Results, arms: Sequence[str]) -> str:
    records = [results.data(arm) for arm in arms]
    if records[0].train is None:  # an earlier release kept no counts
        ratios = sorted({ratio for arm in arms if (ratio := results.setting(arm, RATIO))})
        return f"{listed([text_of(RATIO, r) for r in ratios])} of the labels" if ratios else ""
    counts = listed([f"{n:,}" for n in sorted({one.labeled or 0 for one in records})])
    about = "about " * any(one.subsets_vary for one in records)
    drawn = ", drawn to cover the classes" * all(one.drawn == "covering" for one in records)
    return f"{counted(records[0].train, 'training image')}, {about}{counts} of them labelled{drawn}"


def _size(results: Results, arm: str) -> str:
    resize, side, crop = (results.setting(arm, f"data.{k}") for k in ("resize", "size", "crop"))
    if not crop:
        return ""
    crops = "{} × {} crops".format(*crop)
    if resize:
        return "scaled to {} × {} px".format(*resize) + ("" if resize == crop else f", {crops}")
    return f"shorter side {side} px, {crops}" if side else f"original size, {crops}"
