import itertools
import shutil
import sqlite3
import tarfile
from contextlib import closing

import optuna
import pytest
import typer
from support import ROOT, cli, mlflow_contents
from tracked import TrackedLab

from eln_study.cli.workspace import delete
from eln_study.errors import InputError
from eln_study.report.results import read_results
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.mlflow_records import MlflowRecords
from eln_study.workspace.storage import Folder
from eln_study.workspace.store import Key, open_store
from eln_study.workspace.workspace import slug, sqlite_uri

GOES = "name: goes\nreplicates: 1\nspace: {tau: [0.1, 0.2]}"
STAYS = "name: stays\nreplicates: 1\nspace: {tau: [0.2, 0.3]}"


def ran(lab, text):
    """The study's phases."""
    lab.run(text)
    lab.log()
    return lab.last_plan.record().keys


def remove(lab, study="goes", *, yes=True):
    """Returns the exit status."""
    elsewhere = not lab.store.storage.root.is_relative_to(lab.folder)
    try:
        delete(study, lab.folder, yes, None, str(lab.store.storage) if elsewhere else None)
    except typer.Exit as end:
        return end.exit_code
    return 0


def delete_in_mlflow(lab, study):
    client = lab.connect().client
    client.delete_experiment(client.get_experiment_by_name(study).experiment_id)


@pytest.fixture
def lab(tmp_path):
    return TrackedLab(tmp_path / "lab", lambda trial: 50)


def test_a_study_that_was_deleted_in_mlflow_goes_and_shared_phases_stay(lab, capsys):
    goes, stays = ran(lab, GOES), ran(lab, STAYS)
    kept, workspace = mlflow_contents(lab.folder, "stays"), lab.workspace
    delete_in_mlflow(lab, "goes")
    shutil.rmtree(workspace.records_folder("stays"))  # MLflow knows its phases too
    assert goes - stays and goes & stays

    remove(lab, yes=False)
    shown = capsys.readouterr().out
    assert "stay, for 'stays'" in shown and "Nothing was removed" in shown
    assert lab.store.files().keys() == goes | stays

    assert "Deleted 'goes'" in cli("delete", "goes", "--yes", cwd=lab.folder).stdout
    assert lab.store.files().keys() == stays and mlflow_contents(lab.folder, "stays") == kept
    assert not (workspace.artifacts / "goes").exists()
    assert not workspace.records_folder("goes").exists()
    assert lab.connect().client.get_experiment_by_name("goes") is None
    with pytest.raises(InputError, match=r"no study is called 'goes'\. Stored: stays"):
        remove(lab)
    assert lab.run(STAYS) == 0


def test_running_and_restorable_studies_and_other_workspaces_are_spared(lab, tmp_path, capsys):
    goes = ran(lab, GOES.replace("0.2]", "0.2, 0.4, 0.5]"))
    restorable = ran(lab, STAYS)
    delete_in_mlflow(lab, "stays")
    other = TrackedLab(tmp_path / "other", lab.score)
    other.store = lab.store
    foreign = ran(other, "name: goes\nreplicates: 1\nset: {tau: 0.4}")
    with lab.workspace.running("goes"), pytest.raises(InputError, match="already running"):
        remove(lab)

    held = min(goes - restorable - foreign)
    lock = lab.store.lock(Key.parse(held))
    assert lock.try_acquire()
    assert remove(lab) == 1 and lab.store.files().keys() == restorable | foreign | {held}
    assert f"'goes' in {other.folder}" in capsys.readouterr().out
    lock.release()
    assert remove(lab) == 0 and lab.store.files().keys() == restorable | foreign

    other.store = open_store(other.workspace)  # --storage is forgotten
    with pytest.raises(InputError, match="Give the --storage"):
        remove(other)


def test_neither_an_empty_name_nor_a_folders_name_is_a_study(lab):
    ran(lab, "name: My study\nreplicates: 1")
    for name in ("", slug("My study")):
        with pytest.raises(InputError, match="no study is called"):
            remove(lab, name)
    assert lab.records.plans("My study")


def test_an_interruption_at_any_file_loses_nothing_else(lab, monkeypatch):
    stays = ran(lab, STAYS)
    kept = mlflow_contents(lab.folder, "stays")
    ran(lab, "name: goes\nreplicates: 1\nsearch: {trials: 2}\nspace: {tau: {min: 0.5, max: 1}}")
    searches = sqlite_uri(lab.folder / "optuna.db")
    assert optuna.get_all_study_names(searches)

    def once(function, seen):
        def interrupted(*given):
            if str(given) not in seen:
                seen.add(str(given))
                raise KeyboardInterrupt
            return function(*given)

        return interrupted

    monkeypatch.setattr(shutil, "rmtree", once(shutil.rmtree, set()))
    monkeypatch.setattr(Folder, "delete", once(Folder.delete, set()))
    for interruptions in itertools.count():  # noqa: B007
        try:
            remove(lab)
            break
        except KeyboardInterrupt:
            assert lab.store.files().keys() >= stays
    monkeypatch.undo()
    assert interruptions >= 7 and lab.store.files().keys() == stays
    assert not optuna.get_all_study_names(searches)
    assert not list(lab.folder.rglob("goes")) and mlflow_contents(lab.folder, "stays") == kept


def test_deleting_from_another_mlflow_leaves_the_files_of_this_one(lab, tmp_path):
    ran(lab, GOES)
    shutil.copy(lab.folder / "mlflow.db", other := tmp_path / "other.db")
    with closing(sqlite3.connect(other)) as database, database:
        database.execute("UPDATE experiments SET artifact_location = ?", [tmp_path.as_uri()])
    connection = Connection(lab.workspace, sqlite_uri(other))
    delete("goes", lab.folder, True, connection.uri)
    assert connection.client.get_experiment_by_name("goes") is None
    assert read_results(MlflowRecords(lab.connect()), "goes").plan.study == "goes"


def test_a_study_of_the_first_release_goes(tmp_path):
    with tarfile.open(ROOT / "tests/fixtures/workspace_format_1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    lab = TrackedLab(tmp_path)
    lab.notices = []
    assert lab.store.files() and remove(lab, "kept") == 0
    assert not lab.store.files() and not any(lab.workspace.artifacts.iterdir())
    assert (tmp_path / "exported/student.safetensors").is_file()
