"""Which revision is meant, when clocks disagree or a server is shared."""

import os
import time

import pytest
from tracked import TrackedLab

from eln_study import load_study
from eln_study.report.results import read_results
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.mlflow_records import MlflowRecords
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
    assert [plan.settings["tau"] for plan in lab.records.plans("study")] == [0.25, 0.5]
    for records in (lab.records, MlflowRecords(connection)):
        assert read_results(records, "study").trials[0].scores["miou"] == 25
        assert [one == ahead for one in records.revisions("study").values()] == [False, True]


def test_mlflow_shows_no_earlier_revisions_report_as_the_current_one(tmp_path):
    lab = lab_at(tmp_path)

    def page():
        return connection.artifacts.find(lab.study.logger.report_run, "report.html")

    connection = ran(lab, 0.5)
    connection.artifacts.put(lab.study.logger.report_run, {"report.html": b"of tau 0.5"})
    ran(lab, 0.5)
    assert page() == b"of tau 0.5"
    ran(lab, 0.25)
    assert f"{lab.last_plan.record().revision} has no report yet" in page().decode()


@pytest.fixture
def sharing(tmp_path):
    """Two workspaces with one MLflow and one study name. The second has run last."""
    ours, theirs = lab_at(tmp_path / "ours"), lab_at(tmp_path / "theirs")
    uri = sqlite_uri(ran(lab_at(tmp_path / "server"), 1).workspace.database)
    for lab, tau in ((ours, 0.5), (theirs, 0.25)):
        lab.connect = lambda lab=lab: Connection(lab.workspace, uri, notify=lab.notices.append)
        ran(lab, tau)
    return ours, theirs


def test_each_workspace_reads_its_own_revision_from_a_shared_server(sharing):
    ours, theirs = sharing
    assert [
        read_results(MlflowRecords(lab.connect()), "study").trials[0].scores["miou"]
        for lab in sharing
    ] == [
        50,
        25,
    ]
    assert theirs.last_plan.record().revision in ours.said and not theirs.notices


def test_a_study_that_exists_only_on_a_server_opens(sharing, tmp_path):
    uri = sharing[0].connect().uri
    results = load_study("study", workspace=tmp_path / "empty", tracking_uri=uri)
    assert results.scores("default") == {0: 25}


def test_without_the_server_each_workspace_has_its_own_record(sharing):
    scores = [load_study("study", workspace=lab.folder).scores("default") for lab in sharing]
    assert scores == [{0: 50}, {0: 25}]
