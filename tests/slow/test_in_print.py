"""Tables in a two-column paper, and the report on a phone."""

import re
import shutil
import subprocess

import pytest
from made_up import COMPONENTS, scored
from playwright.sync_api import sync_playwright
from support import cli, plain_data, plan_of

from eln_study.report.html import write_report
from eln_study.report.results_csv import results_csv
from eln_study.report.tables.table import Number, Table

pytestmark = pytest.mark.slow
GAINS = {"pseudo": 5, "both": 5.1}
# CVPR's page. Without graphicx nothing shrinks, so a table that is too wide is an overfull box.
PAPER = r"""\documentclass[10pt,twocolumn]{article}\usepackage{booktabs}
\setlength{\textwidth}{6.875in}\setlength{\columnsep}{0.375in}
\begin{document}See Tables \ref{tab:ratios} and \ref{tab:data}. \input{ratios}\input{data}\end{document}"""


def test_component_tables_fit_a_two_column_paper(tmp_path):
    plain_data(tmp_path / "leaves"), plain_data(tmp_path / "roads", val=4)
    (tmp_path / "theirs.csv").write_text("method,source,1/8\nA & B,100% theirs,70.5")
    data = "space: {data.root: [leaves, roads]}\nset: {data.generated.train: 0, data.labeled: 1/2}"
    studies = {
        "ratios": (COMPONENTS, "--columns", "data.labeled", "--reported", "theirs.csv"),
        "data": (re.sub("space: .*", data, COMPONENTS), "--columns", "data"),
    }
    for name, (text, *options) in studies.items():
        results = scored(plan_of(tmp_path, text).record(), GAINS)
        (tmp_path / f"{name}.csv").write_text(results_csv(results), encoding="utf-8")
        options += ["--name", "filter=ELN", "--name", "loss.contra=τ", "--label", f"tab:{name}"]
        latex = cli("table", f"{name}.csv", "--ticks", "--format", "latex", *options, cwd=tmp_path)
        assert latex.stdout.count(r"\checkmark{}") == 3 and latex.stdout.count(r"\textbf") == 4
        assert r"\begin{table}" in latex.stdout
        (tmp_path / f"{name}.tex").write_text(latex.stdout, encoding="utf-8")
    (tmp_path / "paper.tex").write_text(PAPER)
    for _ in range(2):
        words = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and not re.search("Overfull|undefined", done.stdout), done.stdout


def compile_page(folder, body, package="booktabs"):
    """Returns what pdfLaTeX said."""
    preamble = PAPER.partition(r"\begin{document}")[0] + rf"\usepackage{{{package}}}"
    (folder / "page.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    words = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page"]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.mark.parametrize(("rows", "columns"), [(7, 60), (120, 3)])
def test_a_large_table_fits_the_page_without_shrinking(tmp_path, rows, columns):
    cell = Number(50, "50.00 ± 10.00", bold=True)
    body = [[f"method {r}", *[cell] * columns] for r in range(rows)]
    table = Table("t", "Large", ["Method", *(f"class {c}" for c in range(columns))], body)
    (tmp_path / "t.tex").write_text(table.latex())
    assert not re.search("Overfull|too large", compile_page(tmp_path, r"Text. \input{t}"))


def test_a_component_table_and_chosen_predictions_go_into_a_page_as_they_are(tmp_path):
    plain_data(tmp_path / "data")
    (tmp_path / "parts.yaml").write_text(re.sub("space: .*", "", COMPONENTS))
    run = ["--recipe", "smoke", "--set", "data.root=data", "--replicates", "2", "--parallel", "1"]
    cli("run", "parts.yaml", *run, cwd=tmp_path)
    table = cli("table", "parts", "--ticks", "--bold", "best", "--format", "latex", cwd=tmp_path)
    (tmp_path / "parts.tex").write_text(table.stdout, encoding="utf-8")
    chosen = [word for arm in ("supervised", "pseudo", "both") for word in ("--arm", arm)]
    chosen += ["--image", "val0", "--image", "val2", "--name", "both=Ours"]
    cli("figure", "parts", "predictions", *chosen, cwd=tmp_path)
    figure = r"\begin{figure*}\includegraphics{predictions}\caption{Samples.}\end{figure*}"
    page = rf"Text. \input{{parts}}{figure}"
    assert not re.search("Overfull|too large", compile_page(tmp_path, page, "graphicx"))


def test_on_a_phone_the_verdicts_are_on_screen_and_the_figures_legible(tmp_path):
    report = write_report(scored(plan_of(tmp_path, COMPONENTS).record(), GAINS), tmp_path / "out")
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        page = browser.new_page(viewport={"width": 390, "height": 844})
        page.goto(report.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        boxes = [cell.bounding_box() for cell in page.locator("td.better").all()]
        assert len(boxes) == 4 and all(box["x"] + box["width"] <= 390 for box in boxes)
        widths = [image.bounding_box()["width"] for image in page.locator("img").all()]
    for pdf in (report.parent / "figures").iterdir():
        assert (
            b"/MediaBox [ 0 0 234 " in pdf.read_bytes()
        )  # 3.25 in, so that 8 pt are 11 px or more
    assert len(widths) == 3
    assert all(325 <= width <= 390 for width in widths)
