"""Real MLflow and a real S3 server, when parts of them fail."""

import os
import pickle
import sqlite3
import sys

import pytest
from support import mlflow_contents
from tracked import S3, TrackedLab

from eln_study.errors import InputError
from eln_study.report.html import write_report
from eln_study.report.results import read_results
from eln_study.study.tune.cluster import environment, loopback_environment
from eln_study.workspace import mlflow_sqlite
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.mlflow_records import MlflowRecords
from eln_study.workspace.storage import open_storage
from eln_study.workspace.upgrade import open_records
from eln_study.workspace.workspace import Workspace, sqlite_uri

FAILING = "replicates: 1\narms: {ok: {tau: 0.1}, wild: {optim.semi_scale: 1e15}}"


@pytest.fixture(scope="module")
def server():
    with S3().serving() as server:
        yield server


@pytest.fixture
def s3(server, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
    monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", server.endpoint)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    return server


def write_keys(folder, key, profile="default"):
    text = f"[{profile}]\naws_access_key_id = {key}\naws_secret_access_key = secret\n"
    (folder / "credentials").write_text(text)


def test_a_failing_artifact_store_costs_only_files_and_a_later_run_adds_them(
    s3, tmp_path, monkeypatch
):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    lab = TrackedLab(tmp_path)
    lab.run(FAILING)
    for state in lab.results:
        state.log = f"ünï {state.status}"
    client = lab.connect().client
    client.create_experiment("study", "s3://late/artifacts", {"eln.kind": "study"})

    with monkeypatch.context() as without:
        without.setitem(sys.modules, "boto3", None)
        lab.log()
    assert len(lab.notices) == 1 and "pip install 'eln-study[s3]'" in lab.said
    ok, wild = (client.get_run(state.run_id) for state in lab.results)
    assert (ok.info.status, wild.info.status) == ("FINISHED", "FAILED")
    assert (
        ok.data.params["tau"] == "0.1" and ok.data.metrics["miou"] == lab.results[0].scores["miou"]
    )
    logged = mlflow_contents(tmp_path, "study")

    results = read_results(MlflowRecords(lab.log()), "study")  # the bucket does not exist yet
    assert write_report(results, tmp_path / "report").is_file()
    assert results.curve(results.trials[0], "loss/sup")
    assert len(lab.notices) == 1 and "NoSuchBucket" in lab.said

    s3.make_bucket("late")
    artifacts = lab.log().artifacts
    assert not lab.notices and mlflow_contents(tmp_path, "study") == logged
    logs = [artifacts.read(state.run_id, "log.txt").decode() for state in lab.results]
    assert [log.split("---\n")[-1] for log in logs] == ["ünï finished", "ünï failed"]
    lab.workspace.plan_file("study", results.plan.revision).write_text("an older plan")
    assert read_results(MlflowRecords(lab.connect()), "study").pictures("ok")


def test_long_curves_arrive_whole_and_once(tmp_path):
    lab = TrackedLab(tmp_path, lambda trial: 50)
    lab.run("replicates: 1")
    rows = [{"step": step, "loss/a": step / 2, "loss/b": 1} for step in range(1, 401)]
    for count in (350, 400):
        lab.results[0].rows = rows[:count]
        lab.log()
    ((_, _, metrics),) = mlflow_contents(tmp_path, "study")
    assert metrics["loss/a"] == [(row["step"], row["loss/a"]) for row in rows]
    assert len(metrics["miou"]) == 1


def test_the_variable_is_ignored_aloud(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://me:s3cret@127.0.0.1:1")
    said, workspace = [], Workspace(tmp_path)
    open_records(workspace, None, said.append)
    Connection(workspace, create=True, notify=said.append)
    open_records(workspace, sqlite_uri(workspace.database), said.append)
    (notice,) = said
    assert "MLFLOW_TRACKING_URI is ignored" in notice and "--tracking-uri" in notice
    assert "s3cret" not in notice


@pytest.mark.parametrize("uri", ["databricks", "databricks://profile", "databricks-uc"])
def test_databricks_is_refused(tmp_path, uri):
    with pytest.raises(InputError, match=r"Databricks .* not supported"):
        Connection(Workspace(tmp_path), uri)


def test_a_new_database_is_what_mlflow_would_make(tmp_path, monkeypatch):
    def schema(name, uri=None):
        Connection(Workspace(tmp_path / name), uri, create=True)
        rows = sqlite3.connect(tmp_path / name / "mlflow.db").execute("SELECT * FROM sqlite_master")
        # Migrations write a table's constraints in any order.
        return {row[1]: sorted((row[4] or "").replace(",", " ").split()) for row in rows}

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "own").mkdir()
    expected = schema("own", sqlite_uri(tmp_path / "own/mlflow.db"))
    assert schema("first") == schema("cached") == expected
    (cached,) = tmp_path.glob("eln-study/*.db")
    cached.write_bytes(cached.read_bytes()[:9000])
    assert schema("mended") == expected


def test_the_empty_database_is_kept_at_home_also_while_ray_starts(tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr("eln_study.paths._HOME", str(tmp_path))
    monkeypatch.setattr(mlflow_sqlite, "_migrated", lambda: b"empty")
    with environment(loopback_environment(tmp_path)):
        mlflow_sqlite.create(tmp_path / "mlflow.db")
    assert list(tmp_path.glob(".cache/eln-study/*.db"))


def test_a_bucket_takes_its_region_from_the_profile(s3, tmp_path, monkeypatch):
    s3.make_bucket("regions")
    write_keys(tmp_path, "lab", "lab")
    config = "[default]\nregion = us-west-2\n[profile lab]\nregion = eu-north-1\n"
    (tmp_path / "config").write_text(config)
    monkeypatch.setenv("AWS_PROFILE", "lab")
    for query, region in (("", "eu-north-1"), ("?region=ap-south-1", "ap-south-1")):
        open_storage(f"s3://regions/store{query}").write("a", b"1")
        assert s3.signed[-1] == ("lab", region)


def test_a_bucket_outlives_temporary_credentials(s3, tmp_path, monkeypatch):
    s3.make_bucket("keys")
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN"):
        monkeypatch.setenv(f"AWS_{name}", "first")
    bucket = pickle.loads(pickle.dumps(open_storage("s3://keys/store")))  # as a worker gets it
    bucket.write("folder/a", b"1")
    assert s3.signed[-1][0] == "first"

    s3.expired.add("first")
    write_keys(tmp_path, "second")
    assert bucket.read("folder/a") == b"1" and s3.signed[-1][0] == "second"

    s3.expired.add("second")
    with pytest.raises(OSError, match="expired, and no new ones work"):
        bucket.write("folder/b", b"2")
    write_keys(tmp_path, "third")
    bucket.write("folder/b", b"2")
    assert bucket.sizes("folder") == {"folder/a": 1, "folder/b": 1}
    bucket.remove_folder("folder")
    bucket.remove_folder("folder")
    assert not bucket.sizes("folder")
