"""Copies, shared stores and full or read-only disks lose no one's work."""

import os
import shlex
import shutil
import subprocess
import sys
import threading

import psutil
import pytest
from support import COMMAND, answers, end_tree, free_port, run_json, wait_for, write_study
from tracked import S3, TrackedLab

from eln_study.cli.workspace import clean, delete, status
from eln_study.errors import InputError
from eln_study.workspace.delete import Removal
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.mlflow_records import MlflowRecords
from eln_study.workspace.storage import open_storage
from eln_study.workspace.store import PhaseStore
from eln_study.workspace.workspace import slug

STUDY = "replicates: 1"


def lab_at(folder, store=None):
    lab = TrackedLab(folder, lambda trial: 50)
    lab.store, lab.notices = store or lab.store, []
    return lab


def ran(lab, text=STUDY):
    lab.run(text)
    lab.log()
    return lab


def remove(lab, study="study"):
    delete(study, lab.folder, True, None, str(lab.store.storage))


@pytest.fixture
def shared(tmp_path):
    return lab_at(tmp_path / "shared").store


@pytest.mark.parametrize("earlier_release", [False, True])
def test_deleting_in_a_copy_spares_the_original(tmp_path, shared, earlier_release):
    original = ran(lab_at(tmp_path / "original", shared))
    if earlier_release:
        runs = original.workspace.runs
        (runs / "identity").write_text(original.workspace.identity.name)
        (runs / "identity.json").unlink()
        (runs / "workspace.json").write_text(
            (runs / "workspace.json").read_text().replace(": 2", ": 1")
        )
    remove(lab_at(shutil.copytree(original.folder, tmp_path / "copy"), shared))
    assert len(shared.files()) == 3
    remove(original)
    assert not shared.files()


def test_deleting_in_the_original_spares_a_copy_that_has_been_opened(tmp_path, shared):
    original = ran(lab_at(tmp_path / "original", shared))
    copy = shutil.copytree(original.folder, tmp_path / "copy")
    status(copy, None, str(shared.storage))
    remove(original)
    assert len(shared.files()) == 3


def test_a_moved_workspace_and_a_copy_with_its_own_store_still_free_their_phases(tmp_path, shared):
    moved = ran(lab_at(tmp_path / "a", shared)).folder.rename(tmp_path / "moved")
    private = ran(lab_at(tmp_path / "b"))
    for lab in (lab_at(moved, shared), lab_at(shutil.copytree(private.folder, tmp_path / "copy"))):
        remove(lab)
        assert not lab.store.files()
    assert len(private.store.files()) == 3


def test_clean_spares_the_states_that_another_workspace_claims(tmp_path, shared):
    ours = ran(lab_at(tmp_path / "ours", shared), "replicates: 2")
    theirs = ran(lab_at(tmp_path / "theirs", shared))
    for key in shared.files():
        shared.storage.write(f"phases/{key}/state.safetensors", b"state")
    clean(ours.folder, True, True, None, str(shared.storage))
    left = {key for key, files in shared.files().items() if "state.safetensors" in files}
    assert left == theirs.last_plan.record().keys


@pytest.mark.parametrize("workspace", ["ours", "theirs"])
def test_delete_spares_a_study_that_started_after_its_list(tmp_path, shared, workspace):
    lab = ran(lab_at(tmp_path / "ours", shared), "replicates: 2")
    removal = Removal(lab.connect(), shared, "study")
    late = lab_at(tmp_path / workspace, shared)
    plan = late.plan("name: late\nreplicates: 1")
    assert not late.scheduler(plan).has_work(
        late.study
    )  # it has taken its results, and logged nothing yet
    removal.remove_phases()
    assert shared.files().keys() == plan.record().keys


def test_a_study_that_starts_during_a_removal_waits_and_trains_again(tmp_path, shared, monkeypatch):
    lab, late = ran(lab_at(tmp_path / "ours", shared)), lab_at(tmp_path / "theirs", shared)
    scheduler, has_work = late.scheduler(late.plan(STUDY)), []
    start = threading.Thread(target=lambda: has_work.append(scheduler.has_work(late.study)))
    remove_phase = PhaseStore.remove

    def remove_once_it_has_started(store, key):
        if start.ident is None:
            start.start()
            start.join(0.5)
        remove_phase(store, key)

    monkeypatch.setattr(PhaseStore, "remove", remove_once_it_has_started)
    remove(lab)
    start.join()
    assert has_work == [True]


@pytest.mark.parametrize(("name", "joined"), [("Default", False), ("it's", False), ("it's", True)])
def test_a_users_experiment_of_the_studys_name_is_left_alone(tmp_path, name, joined):
    lab = lab_at(tmp_path)
    client = lab.connect().client
    place = (lab.workspace.artifacts / slug(name)).as_uri()
    theirs = "0" if name == "Default" else client.create_experiment(name, place)
    foreign = client.create_run(theirs).info.run_id
    if joined:  # as earlier releases did
        client.create_run(theirs, tags={"eln.kind": "report"})
    connection = ran(lab, f"name: {name}\nreplicates: 1").connect()
    assert connection.experiment(name).name == (name if joined else f"{name} (eln-study)")
    assert len(connection.runs(theirs)) == (3 if joined else 1)
    assert MlflowRecords(connection).studies() == [name]
    remove(lab, name)
    assert not MlflowRecords(connection).studies() and not lab.store.files()
    assert [run.info.run_id for run in connection.runs(theirs, deleted_too=True)] == [foreign]
    assert connection.experiment(name) is None


@pytest.mark.parametrize("added", ["run", "model"])
def test_what_a_user_adds_to_the_studys_experiment_outlives_the_study(tmp_path, added):
    lab = ran(lab_at(tmp_path))
    connection, number = lab.connect(), lab.study.logger.experiment_id
    client = connection.client
    if added == "model":
        model = client.create_logged_model(number).model_id
        remove(lab)
        assert [one.model_id for one in client.search_logged_models([number])] == [model]
        return
    foreign = client.create_run(number).info.run_id
    client.log_text(foreign, "mine", "plans/notes.txt")
    remove(lab)
    assert [run.info.run_id for run in connection.runs(number, deleted_too=True)] == [foreign]
    assert connection.artifacts.read(foreign, "plans/notes.txt") == b"mine"
    assert [path.name for path in lab.workspace.artifacts.glob("*/*")] == [foreign]


@pytest.mark.slow
def test_on_a_server_only_our_runs_and_experiments_are_deleted(tmp_path):
    port, lab = free_port(), lab_at(tmp_path / "lab")
    command = [sys.executable, "-m", "mlflow", "server", "--port", str(port), "--workers", "1"]
    env = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    server = psutil.Popen([*command, "--backend-store-uri=sqlite:///a.db"], cwd=tmp_path, env=env)
    try:
        wait_for(lambda: answers(port))
        connection = Connection(lab.workspace, f"http://127.0.0.1:{port}")
        lab.connect, client = lambda: connection, connection.client
        theirs = client.create_experiment("study")
        foreign = client.create_run(theirs).info.run_id
        client.create_run(theirs, tags={"eln.kind": "report"})  # as earlier releases did
        for _ in range(2):  # it has joined the user's; then it gets its own
            delete("study", ran(lab).folder, True, connection.uri)
            assert [run.info.run_id for run in connection.runs(theirs)] == [foreign]
            assert {one.name for one in connection.experiments()} == {"Default", "study"}
        assert connection.experiment("study").name == "study (eln-study)"
    finally:
        end_tree(server)


def test_without_such_a_study_delete_removes_nothing(tmp_path):
    lab = ran(lab_at(tmp_path))
    paths = [tmp_path / f"runs/{part}/mine/results.csv" for part in ("artifacts", "studies")]
    for path in paths:
        path.parent.mkdir(parents=True)
        path.write_text("mine")
    with pytest.raises(InputError, match="no study is called 'mine'"):
        remove(lab, "mine")
    assert [path.read_text() for path in paths] == ["mine", "mine"]


@pytest.mark.slow
def test_claims_and_the_removal_lock_work_on_s3(tmp_path, monkeypatch):
    with S3().serving() as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "key")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
        server.make_bucket("claims")
        store = PhaseStore(open_storage("s3://claims/store"))
        original = ran(lab_at(tmp_path / "original", store))
        remove(lab_at(shutil.copytree(original.folder, tmp_path / "copy"), store))
        assert len(store.files()) == 3
        remove(original)
        assert not store.storage.sizes("phases") and not store.storage.sizes("claims")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    run_json(write_study(folder, STUDY), folder)
    return folder


def on_own_mounts(folder, script):
    """Runs a shell script that may mount things, in which `eln` is the command."""
    if subprocess.run("unshare -rm mount -t tmpfs none /mnt", shell=True).returncode:
        pytest.skip("needs a mount namespace")
    script = f'eln() {{ {shlex.join(COMMAND)} "$@"; }}; set -e; {script}'
    command = ["unshare", "-rm", "sh", "-c", script]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", ["report", "delete"])
def test_on_a_full_disk_report_keeps_its_files_and_delete_frees_space(trained, tmp_path, command):
    steps = {
        "report": "if eln report study; then exit 1; fi; diff -r runs/studies $OLD/runs/studies",
        "delete": "eln delete study --yes; test ! -e runs/studies/study; cp $OLD/mlflow.db room",
    }
    said = on_own_mounts(
        tmp_path,
        f"OLD={trained}; mkdir disk; mount -t tmpfs -o size=64m none disk; cp -r $OLD/. disk; "
        "cd disk; eln status; "
        f"cat /dev/zero > filler || true; {steps[command]}",
    )
    assert {"report": "the disk is full", "delete": "Deleted 'study'"}[command] in said


@pytest.mark.slow
@pytest.mark.parametrize("moved", [False, True])
def test_a_read_only_workspace_can_be_listed_and_exported(trained, tmp_path, moved):
    place = tmp_path / "archive" if moved else trained
    said = on_own_mounts(
        tmp_path,
        f"mkdir -p {place}; mount --bind {trained} {place}; mount -o remount,ro,bind {place}; "
        f"eln status --workspace {place}; eln export study --workspace {place} --out model",
    )
    assert "1 finished" in said and "read-only, so the model is not logged" in said
    assert (tmp_path / "model/student.safetensors").is_file()
