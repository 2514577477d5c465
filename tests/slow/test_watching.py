"""MLflow's table in a real browser, while a study runs."""

import re
import shutil
import subprocess

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from support import COMMAND, connect, end_tree, start, wait_for, write_study

pytestmark = pytest.mark.slow
OFFLINE = [
    "--disable-background-networking",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
STUDY = """
replicates: 1
arms:
  tiny: {optim.lr: 7.1e-5}
  small: {optim.lr: 2e-4}
  endless: {optim.lr: 1e-2, steps.semi: 1000000}
set: {filter: none}
"""


def test_the_table_shows_progress_and_sorts_small_rates(tmp_path):
    processes = [start(write_study(tmp_path, STUDY), tmp_path, "--parallel", "2")]

    def runs():
        if not (tmp_path / "mlflow.db").exists():
            return []
        connection = connect(tmp_path)
        experiment = connection.experiment("study")
        found = connection.runs(experiment.experiment_id) if experiment else []
        return [run for run in found if run.data.tags.get("eln.phase") in ("semi", "finished")]

    try:
        wait_for(lambda: len(runs()) == 3, seconds=400)
        assert len({run.data.tags["mlflow.runColor"] for run in runs()}) == 3
        words = [*COMMAND, "ui", "study", "--port", "0", "--workspace", tmp_path]
        processes.append(psutil.Popen(words, stdout=subprocess.PIPE, text=True))
        link = processes[-1].stdout.readline().split()[-1]
        expect.set_options(timeout=60_000)
        with sync_playwright() as playwright:
            chromium = shutil.which("chromium")
            browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
            page = browser.new_page(viewport={"width": 2000, "height": 700})
            page.goto(link)

            def column(name):
                return page.locator(f"[role=gridcell][col-id*='{name}']")

            expect(column("eln.phase").filter(has_text="semi")).not_to_have_count(0)
            expect(column("eln.done").filter(has_text=re.compile(r"\d%"))).to_have_count(3)
            expect(column("val/miou").filter(has_text=re.compile(r"\d"))).to_have_count(3)
            page.screenshot(path=tmp_path / "running.png")
            page.get_by_role("columnheader").filter(has_text="optim.lr").last.click()
            for row, rate in enumerate(("0.01", "0.0002", "0.000071")):
                cell = page.locator(f"[row-index='{row}'] [col-id*='optim.lr']")
                expect(cell).to_have_text(rate)
            page.screenshot(path=tmp_path / "sorted.png")
    finally:
        for process in processes:
            end_tree(process)
