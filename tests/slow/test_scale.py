import pytest
from support import trainer_of
from tracked import TrackedLab

import eln_study
from eln_study.report.html import write_report
from eln_study.workspace.workspace import sqlite_uri

pytestmark = pytest.mark.slow


def test_1200_runs_all_reach_the_report_through_mlflow(tmp_path):
    lab = TrackedLab(
        tmp_path, lambda trial: (600 * (trial.arm.settings.tau == 1) + trial.replicate) / 20
    )
    lab.run("replicates: 600\nspace: {tau: [0.1, 1]}")
    lab.log()
    results = eln_study.load_study("study", tracking_uri=sqlite_uri(lab.workspace.database))
    assert list(results.frame()["miou"]) == [number / 20 for number in range(1200)]
    page = write_report(results, tmp_path / "report").read_text(encoding="utf-8")
    assert page.count("<td>finished</td>") == 1200 and "+30.00" in page


def test_a_demo_trial_still_learns():
    """Rounding moves one trial about as much as another seed does. Those score 83, with an SD of 3."""
    assert trainer_of(recipe="demo").fit()["miou"] > 68
