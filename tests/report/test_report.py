import csv
import io
import re
import shutil
import subprocess

import pytest
from support import plan_of

from eln_study.errors import redact
from eln_study.report.html import write_report
from eln_study.report.results import Results, TrialResult
from eln_study.report.tables.table import number
from eln_study.report.tables.verdicts import main_table
from eln_study.report.text.warnings import warnings
from eln_study.workspace.workspace import slug

NAMES = [
    "=1+1",
    "<script>alert(1)</script>",
    "[a] 50% & $x_1$ {#~^}",
    r"\input{/etc/hostname}",
    "*|../é α 日本 🙂",
    "_a $\\frac$",
]


def results_of(tmp_path, text, outcome):
    record = plan_of(tmp_path, text).record()
    record.trials = [TrialResult(t.arm, t.replicate, *outcome(t)) for t in record.trials]
    return Results(record)


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    arms = "".join(f"  '{name}': {{tau: {n + 1}}}\n" for n, name in enumerate(NAMES))
    text = f"description: '{NAMES[1]}'\narms:\n{arms}space: {{beta: [0.5, 0.9]}}"
    results = results_of(
        folder,
        text,
        lambda t: ("finished", {"miou": 50 + len(t.arm) % 7 * t.replicate, "iou/0": 1}),
    )
    return write_report(results, folder / "out")


def test_names_stay_text_in_html(odd):
    page = odd.read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;alert(1)" in page
    assert page.index('class="answer"') < page.index("<table") < page.index("<img")


def test_the_page_links_to_each_table_and_figure_and_to_nothing_else(odd):
    links = set(re.findall(r'(?:src|href)="(?!data:)(.*?)"', odd.read_text(encoding="utf-8")))
    kinds = ("tables/*.tex", "tables/*.csv", "figures/*.pdf", "results.csv")
    files = {path for kind in kinds for path in odd.parent.glob(kind)}
    assert {odd.parent / link for link in links} == files
    assert odd.parent / "figures/score_vs_beta.pdf" in files


@pytest.mark.parametrize(("name", "column"), [("results.csv", "arm"), ("tables/miou.csv", "Arm")])
def test_names_stay_text_in_csv(odd, name, column):
    rows = csv.DictReader(io.StringIO((odd.parent / name).read_text(encoding="utf-8")))
    assert {row[column].removesuffix(", beta=0.5").removesuffix(", beta=0.9") for row in rows} == {
        "'=1+1",
        *NAMES[1:],
    }


def test_names_stay_text_in_markdown(odd):
    rows = [
        line
        for line in (odd.parent / "tables/miou.md").read_text(encoding="utf-8").splitlines()
        if line.startswith("|")
    ]
    assert len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1
    assert r"\<script\>" in "".join(rows)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(odd):
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{tables/miou}\end{document}"
    (odd.parent / "paper.tex").write_text(document)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"],
        cwd=odd.parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    assert "(/etc/hostname" not in done.stdout


def test_names_make_safe_and_distinct_paths():
    slugs = [slug(name) for name in (*NAMES, "..", "a", "A", "a/", "x" * 200)]
    assert len(set(slugs)) == len(slugs) and all(
        re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,80}", s) for s in slugs
    )


@pytest.mark.parametrize(
    "uri",
    [
        "http://me:s3cret@host:1/a",
        "postgresql://me:s3@cret@host/db",
        "s3://key:s3/cret@bucket/a",
        "mysql://host/db?password=s3cret&a=1",
    ],
)
def test_passwords_are_redacted(uri):
    assert "cret" not in redact(f"failed at {uri}.") and re.search("host|bucket", redact(uri))


def test_failed_trials_are_shown_and_not_averaged(tmp_path):
    def outcome(t):
        return (
            ("failed", {}, "diverged")
            if (t.arm, t.replicate) == ("b", 0)
            else ("finished", {"miou": 10 * t.replicate + (t.arm == "b") * (1 + t.replicate)})
        )

    results = results_of(tmp_path, "arms: {a: {}, b: {tau: 1}}", outcome)
    table = main_table(results)
    row = dict(zip(table.columns, map(str, table.rows[1]), strict=True))
    assert (row["mIoU"], row["n"], row["Left out"], row["Difference"]) == (
        "17.50",
        "2",
        "1 failed",
        "+2.50",
    )
    assert "generated" in table.notes[0] and "'b / r0': diverged" in warnings(results)[0]


def test_warnings(tmp_path):
    scores = {
        "miou": 50,
        "mean/aux1/gate": 0.001,
        "mean/aux2/gate": 0.5,
        "mean/kept": 0,
        "filter/images": 0,
    }
    results = results_of(
        tmp_path,
        "replicates: 1\nspace: {filter: [eln, none, oracle]}",
        lambda t: ("finished", scores),
    )
    text = "\n".join(warnings(results))
    for part in (
        "One replicate",
        "decoder 1 (alpha 1) is almost never open",
        "keeps almost nothing",
        "No headroom",
        "have no masks",
        "Left out of mIoU",
    ):
        assert part in text
    assert "decoder 2" not in text and "(ceiling)" in main_table(results).markdown()


@pytest.mark.parametrize(("other", "named"), [(0, True), (0.01, False)])
def test_an_arm_that_predicts_one_class_is_named(tmp_path, other, named):
    scores = {"miou": 30, "iou/0": 0, "iou/1": 90, "iou/2": other}
    results = results_of(tmp_path, "replicates: 2\narms: {a: {}}", lambda t: ("finished", scores))
    said = f"'a' predicts only one class, '{results.plan.data.class_names[1]}', in 2 of 2 runs"
    assert any(text.startswith(said) for text in warnings(results)) == named


@pytest.mark.parametrize(
    ("value", "spec", "text"),
    [(-0.004, "+.2f", "0.00"), (-0.0, ".2f", "0.00"), (-0.006, "+.2f", "-0.01"), (10, "+d", "+10")],
)
def test_what_rounds_to_zero_has_no_sign(value, spec, text):
    assert str(number(value, spec)) == text
