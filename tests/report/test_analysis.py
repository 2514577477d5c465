import csv
import functools
import re
import statistics
import subprocess
import sys

import pytest
from PIL import Image
from support import ROOT, STUDIES
from typer.testing import CliRunner

from analysis import table1, table4
from analysis.claims import CLAIMS, claims_table, judge
from analysis.paper import write_paper
from analysis.runs import TRIALS, Runs
from docs.build import evidence, pictures
from eln_study.api import make_plan
from eln_study.cli.commands import app
from eln_study.errors import InputError
from eln_study.report import Comparison, Results
from eln_study.report.results_csv import results_csv
from eln_study.report.text.formatting import interval_text
from eln_study.workspace.records import TrialResult


@pytest.mark.parametrize("page", ["README.md", "docs/results.md", "analysis/tuning/README.md"])
def test_the_tables_in_the_docs_come_from_the_committed_trials(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    assert "<!-- table:" in text and evidence.filled(text) == text, "run `make docs`"


@pytest.mark.parametrize("name", pictures.PICTURES)
def test_the_pictures_in_the_docs_come_from_the_committed_trials(name, tmp_path):
    pictures.draw(name, tmp_path)
    with Image.open(ROOT / "docs" / name) as shown, Image.open(tmp_path / name) as drawn:
        assert shown.info["Source"] == drawn.info["Source"], "run `make docs`"
        assert shown.size == drawn.size
    assert f"]({name})" in evidence.PAGE.read_text(encoding="utf-8")


def test_the_filter_page_shows_the_example_that_the_tests_run():
    example = (ROOT / "examples/my_filters.py").read_text()
    assert example in (ROOT / "docs/filters.md").read_text(encoding="utf-8")
    assert len(example.splitlines()) < 30


@pytest.mark.parametrize(
    ("intervals", "verdict"),
    [
        ([(1, 3), (0.1, 2)], "supported"),
        ([(1, 3), (-1, 2)], "unresolved"),
        ([(1, 3), (0.1, 0.5)], "no gap that matters"),
        ([(-1, 3), (-0.5, 0.5)], "no gap that matters"),
        ([(-3, -1), (-0.5, 0.5)], "contradicted"),
        ([(1, 3), (-3, -0.2)], "reversed, perhaps by less than the margin"),
        ([(-1, 3), (-3, 0.25)], "no gain that matters"),
        ([(1, 3), (-0.25, 3)], "unresolved"),
        ([(1, 3), None], "unresolved"),
    ],
)
def test_a_claim_needs_all_of_its_differences(intervals, verdict):
    assert judge([Comparison(4, interval=one, margin=1) for one in intervals]) == verdict


@functools.cache
def shipped(name):
    return make_plan(STUDIES / f"{name}.yaml", "demo", None, None).record()


def made_up(name, gaps):
    """Four replicates of a shipped study, in which each arm lies `gaps` above the rest."""
    plan = shipped(name)
    trials = []
    for t in plan.trials:
        score = 60 + 3 * t.replicate + gaps.get(t.arm, 0) + 0.002 * len(t.arm) * t.replicate
        scores = dict.fromkeys(("filter/precision", "filter/recall", "filter/f1"), score / 100)
        trials.append(TrialResult(t.arm, t.replicate, "finished", scores | {"miou": score}))
    plan.trials = trials
    return Results(plan)


def write(out, study):
    return write_paper(Runs({study: made_up(study, {})}, ""), out)


def test_the_paper_removes_its_own_outdated_files_and_no_others(tmp_path):
    own = [tmp_path / name for name in ("table1.tex", "table3.xlsx", "figure3.pdf")]
    for path in own:
        path.write_text("mine")
    write(tmp_path, "filters")
    assert (tmp_path / "table3.tex").is_file()
    (edited := tmp_path / "table4.tex").write_text("mine")
    write(tmp_path, "losses")
    assert {path.stem for path in tmp_path.glob("table*.md")} == {"table6"}
    assert not (tmp_path / "table3.tex").exists()
    assert [path.read_text() for path in (*own, edited)] == ["mine"] * 4


@pytest.mark.parametrize("written_before", [False, True])
def test_the_paper_overwrites_no_file_that_is_not_as_it_wrote_it(tmp_path, written_before):
    if written_before:
        write(tmp_path, "losses")
    (tmp_path / "table6.tex").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=r"table6\.tex"):
        write(tmp_path, "losses")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """What `python -m analysis` prints without any runs, and its folder."""
    workspace = tmp_path_factory.mktemp("fresh")
    words = [sys.executable, "-m", "analysis", "--workspace", workspace]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=True)
    return done.stdout, workspace / "paper"


@pytest.mark.parametrize("number", range(1, 7))
def test_without_runs_each_table_is_filled_from_the_committed_trials(fresh, number):
    text = (fresh[1] / f"table{number}.md").read_text(encoding="utf-8")
    assert "not run" not in text
    assert "From the trials committed in analysis/trials/" in text
    published = [line for line in text.splitlines() if line.startswith("| Published")]
    assert published
    assert not any("±" in line for line in published)


def test_missing_studies_are_named_and_no_figure_is_claimed(fresh):
    assert "eln-study run label_ratios filters aux_decoders losses --workspace" in fresh[0]
    assert "figure" not in fresh[0].splitlines()[-1]
    assert not list(fresh[1].glob("figure*"))


def test_one_script_prints_its_table_with_the_means_of_the_trials(fresh):
    words = [sys.executable, "-m", "analysis.table5", "--workspace", fresh[1].parent]
    shown = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert shown == (fresh[1] / "table5.md").read_text(encoding="utf-8")
    n = int(re.search(r"n=(\d+)", shown)[1])
    with (TRIALS / "suim/aux_decoders.csv").open(encoding="utf-8") as file:
        own = [float(r["miou"]) for r in csv.DictReader(file) if r["eln.aux_decoders"] == "0"]
    assert f"| mIoU | {statistics.mean(own[:n]):.2f} ± {statistics.stdev(own[:n]):.2f}" in shown


def test_one_study_of_the_users_hides_all_committed_trials(tmp_path):
    (path := tmp_path / "mine.csv").write_text(results_csv(made_up("losses", {})), encoding="utf-8")
    shown = CliRunner().invoke(app, ["paper", str(path), "--out", str(tmp_path / "out")]).stdout
    assert {file.stem for file in tmp_path.glob("out/*.tex")} == {"table6", "claims"}
    assert "From your own runs." in shown
    assert "committed" not in shown
    assert "Missing: label_ratios, filters, aux_decoders." in shown


def test_a_mistyped_study_name_gets_the_nearest_one():
    with pytest.raises(InputError, match="Did you mean 'filters'"):
        make_plan("filter", "smoke", None, None)


def test_claims_show_the_intervals_of_their_studies():
    studies = {
        "filters": made_up("filters", {"eln": 2, "secn": 5}),
        "losses": made_up("losses", {"both": 5, "pseudo": 5, "contra": 2, "supervised": 9}),
    }
    rows = claims_table(studies, "").rows
    assert [row[1] for row in rows] == [
        "supported",
        "contradicted",
        "unresolved",
        "supported",
        "no gap that matters",
        "contradicted",
    ]
    assert interval_text(studies["filters"].comparisons.main[0].comparison) in rows[0][2]
    assert rows[0][2].startswith("From filters: ")
    assert "no runs of aux_decoders" in rows[2][2]


def test_each_difference_of_a_claim_is_one_that_its_study_runs_to_a_verdict():
    for claim in (claim for claim in CLAIMS if claim.score is None):
        assert set(map(frozenset, claim.pairs)) <= set(map(frozenset, shipped(claim.study).pairs))


def test_shipped_studies_of_more_than_three_comparisons_use_fdr():
    for name in (path.stem for path in STUDIES.glob("*.yaml")):
        if re.search(r"^recipe:", (STUDIES / f"{name}.yaml").read_text(), re.MULTILINE):
            continue  # it brings a recipe, and data, of its own
        plan = shipped(name)
        assert (plan.correction == "fdr") == (len(plan.pairs) > 3), name


def test_table_1_states_the_gain_over_the_augmented_control():
    at = "{}, data.labeled=1/8".format
    rows = table1.table(made_up("label_ratios", {at("eln"): 5, at("augmented"): 2})).rows
    cells = {row[0]: row[3] for row in rows}
    means = [float(cells[name].split()[0]) for name in ("Baseline", "Augmented", "ELN")]
    assert means == pytest.approx([64.5, 66.5, 69.5], abs=0.1)
    assert re.fullmatch(r"\+2\.98 \[.*\], n=4, better", cells["ELN over augmented"])


def test_table_4_shows_what_keeping_everything_scores():
    table = table4.table(made_up("filters", {"none": 20}))
    assert table.rows[2][table.columns.index("Keep everything")].startswith("0.845 ")


def test_the_docs_tables_give_a_studys_own_figures(tmp_path, monkeypatch):
    results = made_up("filters", {"eln": 2})
    (tmp_path / "roses").mkdir()
    (tmp_path / "roses/filters.csv").write_text(results_csv(results), encoding="utf-8")
    monkeypatch.setattr(evidence, "TRIALS", tmp_path)

    def text(name):
        return evidence.filled(f"<!-- table: {name} --><!-- end -->")

    own = next(o for o in results.comparisons if (o.arm, o.baseline) == ("eln", "augmented"))
    assert f"{interval_text(own.comparison)} | 4 | better" in text("differences roses/filters")
    assert "secn" in text("differences roses/filters") and "secn" not in text(
        "differences roses/filters:eln"
    )
    assert "| eln | 0.665 ± " in text("means roses filters 'filter/f1=The F1'")
    assert "| eln | threshold | +2.75 | " in text("differences roses/filters@threshold")
    assert "Second seed" not in text("differences roses/filters")
    (tmp_path / "roses/seed_1").mkdir()
    again = results_csv(made_up("filters", {"eln": -3}))
    (tmp_path / "roses/seed_1/filters.csv").write_text(again, encoding="utf-8")
    assert re.search(r"better \| -3\.\d+ \[.*\], n=4, worse", text("differences roses/filters:eln"))
    with pytest.raises(InputError, match=r"tau\.csv"):
        text("differences roses/tau")


def test_the_results_page_stays_short():
    assert len(evidence.PAGE.read_text(encoding="utf-8").splitlines()) <= 200
