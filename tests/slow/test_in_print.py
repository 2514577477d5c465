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
    assert len(widths) > 3 and all(325 <= width <= 390 for width in widths)
