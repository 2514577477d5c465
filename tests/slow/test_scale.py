import pytest
from support import plan_of, trainer_of

import eln_study
from eln_study.report.html import write_report
from eln_study.study.runner import Where
from eln_study.study.running.state import TrialState
from eln_study.study.tracking.tracker import Tracker
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.workspace import Workspace

pytestmark = pytest.mark.slow


def test_1200_runs_all_reach_the_report(tmp_path):
    plan, workspace = (
        plan_of(tmp_path, "replicates: 600\nspace: {tau: [0.1, 1]}"),
        Workspace(tmp_path),
    )
    tracker = Tracker(Connection(workspace, create=True), plan, Where(workspace).store(), print)
    for number, trial in enumerate(plan.trials):
        tracker.mark(TrialState(trial, "finished", scores={"miou": number / 20}))
    tracker.start()
    tracker.close(patient=False)
    results = eln_study.load_study("study", workspace=tmp_path)
    assert list(results.frame()["miou"]) == [number / 20 for number in range(1200)]
    page = write_report(results, tmp_path / "report").read_text(encoding="utf-8")
    assert page.count("<td>finished</td>") == 1200 and "+30.00" in page


def test_a_demo_trial_still_learns():
    """Rounding moves one trial about as much as another seed does. Those score 83, with an SD of 3."""
    assert trainer_of(recipe="demo").fit()["miou"] > 68
