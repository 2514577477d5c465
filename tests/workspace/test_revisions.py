"""Which revision is meant, when clocks disagree or a server is shared."""

import os
import time

import pytest
from tracked import TrackedLab

from eln_study import outcome
from eln_study.report.results import read_results, revisions
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.workspace import sqlite_uri


def ran(lab, tau):
    lab.run(f"replicates: 1\nset: {{tau: {tau}}}")
    return lab.log()


def lab_at(folder):
    return TrackedLab(folder, lambda trial: 100 * trial.arm.settings.tau)


def test_a_clock_that_was_ahead_does_not_keep_its_revision_the_latest(tmp_path, monkeypatch):
    lab, ahead = lab_at(tmp_path), time.time() + 3600
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: ahead)
        ran(lab, 0.5)
    (file,) = tmp_path.glob("runs/records/study/plans/*.json")
    os.utime(file, (ahead, ahead))
    connection = ran(lab, 0.25)
    assert read_results(connection, "study").trials[0].scores["miou"] == 25
    assert [plan.settings["tau"] for plan in lab.where.workspace.plans("study")] == [0.25, 0.5]
    assert [one.time == ahead for one in revisions(connection, "study")] == [False, True]


@pytest.fixture
def sharing(tmp_path):
    """Two workspaces with one MLflow and one study name. The second has run last."""
    ours, theirs = lab_at(tmp_path / "ours"), lab_at(tmp_path / "theirs")
    uri = sqlite_uri(ran(lab_at(tmp_path / "server"), 1).workspace.database)
    for lab, tau in ((ours, 0.5), (theirs, 0.25)):
        lab.connect = lambda lab=lab: Connection(
            lab.where.workspace, uri, notify=lab.notices.append
        )
        ran(lab, tau)
    return ours, theirs


def test_each_workspace_reads_its_own_revision_from_a_shared_server(sharing):
    ours, theirs = sharing
    assert [read_results(lab.connect(), "study").trials[0].scores["miou"] for lab in sharing] == [
        50,
        25,
    ]
    assert theirs.last_plan.record().revision in ours.said and not theirs.notices


def test_a_run_reports_the_plan_that_it_ran(sharing, monkeypatch):
    monkeypatch.setattr("eln_study.report.html.write_report", lambda results, folder: folder)
    ours, _ = sharing
    ended = outcome._report(ours.last_plan, ours.dispatcher(ours.last_plan), ours.connect(), "")
    assert ended.results.trials[0].scores["miou"] == 50 and not ours.notices
