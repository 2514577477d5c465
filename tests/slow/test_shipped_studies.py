"""Every shipped study on the smoke recipe, then the analysis and the MLflow UI over them."""

import re
import shutil
import subprocess
import sys

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from support import COMMAND, PUBLIC, ROOT, STUDIES, end_tree, needs_public_data, run_json

import eln_study
from eln_study.study.tune.cluster import ray_session

pytestmark = pytest.mark.slow
REPLICATES = {"aux_decoders": 2, "filters": 2, "losses": 2}  # for intervals; the others get one


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    workspace = tmp_path_factory.mktemp("everything")
    with ray_session():
        frames = {
            path.stem: eln_study.run_study(
                path, recipe="smoke", replicates=REPLICATES.get(path.stem, 1), workspace=workspace
            )
            for path in sorted(STUDIES.glob("*.yaml"))
        }
    return workspace, frames


def test_every_study_runs(everything):
    frames = everything[1]
    assert len(frames) >= 10 and all(
        set(f["status"]) <= {"finished", "pruned"} for f in frames.values()
    )
    # After aux_decoders: no pretraining and no eln arm; two eln phases and six semi phases.
    assert frames["filters"].attrs["steps_trained"] == 2 * (2 * 4 + 6 * 8)


def test_the_analysis_rebuilds_the_paper(everything):
    workspace, frames = everything
    subprocess.run(
        [sys.executable, "-m", "analysis", "--workspace", workspace], cwd=ROOT, check=True
    )
    paper = workspace / "paper"
    mean = frames["filters"].query("arm == 'eln'")["miou"].mean()
    assert f"| mIoU | {mean:.2f} ± " in (paper / "table3.md").read_text()
    assert "| ELN | narrow | not run | " in (paper / "table1.md").read_text()  # smoke has no 1/20
    assert {p.stem for p in paper.glob("*.pdf")} == {"figure3", "figure4", "figure6"}
    tables = [*paper.glob("*.tex"), *workspace.glob("runs/studies/*/tables/*.tex")]
    body = "\\clearpage\n".join(path.read_text() for path in tables)
    (workspace / "all.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs,graphicx}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all"],
        cwd=workspace,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and len(tables) > 20 and "Overfull" not in done.stdout, done.stdout


def test_the_links_lead_to_the_trials_their_pictures_and_the_report(everything):
    workspace = everything[0]
    server = psutil.Popen(
        [*COMMAND, "ui", "tau", "--port", "0", "--workspace", workspace],
        stdout=subprocess.PIPE,
        text=True,
    )
    offline = [
        "--disable-background-networking",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    expect.set_options(timeout=60_000)
    try:
        first, second, advice, last = (server.stdout.readline() for _ in range(4))
        link, report = first.split()[-1], second.split()[-1]
        assert link in last.split()
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=offline
            )
            page = browser.new_page(viewport={"width": 1700, "height": 1000})
            page.goto(link)
            for name in ("tau=0.1 / r0", "tau=1 / r0"):
                row = page.get_by_role("row").filter(has_text=name)
                row.get_by_role("checkbox").first.check(timeout=60_000)
            expect(page.get_by_role("columnheader").filter(has_text="miou").first).to_be_visible()
            expect(page.get_by_role("columnheader").filter(has_text="tau").first).to_be_visible()
            page.screenshot(path=workspace / "runs.png")
            page.get_by_role("button", name="Compare").click()
            expect(page.get_by_role("row", name="tau 0.1 1.0")).to_be_attached()
            page.get_by_role("link", name="aux1/gate").scroll_into_view_if_needed()
            score = page.get_by_role("link", name="miou", exact=True)
            for _ in range(100):  # the list of metrics holds only the rows in view
                if not score.count():
                    page.get_by_role("grid").last.evaluate("grid => grid.scrollBy(0, 100)")
                    page.wait_for_timeout(100)
            expect(score).to_be_attached()
            page.screenshot(path=workspace / "compare.png")

            page.goto(link)
            page.get_by_role("button", name=advice.split("'")[-2]).click()
            page.get_by_role("link", name="tau=1 / r0").click()
            page.get_by_role("tab", name="Artifacts").click()
            for name in ("predictions.png", "pseudo_labels.png"):
                page.get_by_text(name, exact=True).first.click()
                expect(page.get_by_alt_text(name)).not_to_have_js_property("naturalWidth", 0)
                page.screenshot(path=workspace / name)
            page.get_by_text("log.txt", exact=True).first.click()
            expect(page.get_by_text("tau=1 / r0: finished")).to_be_visible()
            page.screenshot(path=workspace / "log.png")
            while re.search(r"/runs/\w", page.url):
                page.go_back()
            for name in ("miou", "tau"):
                expect(page.get_by_role("columnheader").filter(has_text=name).first).to_be_visible()
            top = page.locator("[role=row][row-index='0']")
            top.get_by_role("link", name="report", exact=True).click()
            expect(page.get_by_text("This run is not a trial.")).to_be_visible()
            page.screenshot(path=workspace / "description.png")

            page.goto(report)
            expect(page.frame_locator("iframe").get_by_role("table").first).to_contain_text("tau")
            page.screenshot(path=workspace / "report.png")
    finally:
        end_tree(server)


@needs_public_data
def test_filters_run_on_camvid(tmp_path):
    output = run_json(
        STUDIES / "filters.yaml",
        tmp_path,
        "--replicates",
        "1",
        "--set",
        f"data.root={PUBLIC / 'camvid'}",
    )
    assert [trial["status"] for trial in output["trials"]] == ["finished"] * 7
    assert eln_study.load_results("filters", workspace=tmp_path)["test_miou"].notna().all()
