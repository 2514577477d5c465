"""A dry run refuses what a run refuses, and writes nothing."""

import pytest
from support import free_port, write_study
from tracked import S3
from typer.testing import CliRunner

import eln_study
from eln_study.cli.commands import app
from eln_study.workspace.workspace import Workspace


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("no folder")
    return write_study(tmp_path, "replicates: 1\nrecipe: smoke")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"set": {"model.backbone": "resnet18", "model.weights": "file"}}, "model.weights"),
        ({"set": {"runtime.cpus": 500}}, "runtime.cpus is 500"),
        ({"address": "127.0.0.1:PORT"}, "no Ray cluster answers"),
        ({"tracking_uri": "http://127.0.0.1:PORT"}, "is unreachable"),
        ({"storage": "file/store"}, "--storage: cannot"),
        ({"workspace": "file/workspace", "storage": "store"}, "--workspace: cannot write"),
    ],
)
def test_both_refuse_alike(study, options, said):
    port, before = str(free_port()), set(study.parent.rglob("*"))
    options = {k: v.replace("PORT", port) if isinstance(v, str) else v for k, v in options.items()}
    with pytest.raises(eln_study.InputError, match=said):
        eln_study.run_study(study, dry_run=True, **options)
    assert set(study.parent.rglob("*")) == before
    with pytest.raises(eln_study.InputError, match=said):
        eln_study.run_study(study, **options)


def test_the_command_checks_too(study):
    (study.parent / "mlflow.db").write_text("no database, though long enough to be read as one")
    done = CliRunner().invoke(app, ["run", str(study), "--dry-run"])
    assert "cannot use MLflow" in str(done.exception)


def test_a_missing_bucket_is_refused(study, monkeypatch):
    with S3().serving() as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "key")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
        with pytest.raises(eln_study.InputError, match="--storage"):
            eln_study.run_study(study, dry_run=True, storage="s3://absent/store")
        server.make_bucket("there")
        assert len(eln_study.run_study(study, dry_run=True, storage="s3://there/store")) == 1


def test_a_running_study_is_priced_with_a_notice_and_nothing_is_written(study, caplog):
    with Workspace().running("study"):
        before = set(study.parent.rglob("*"))
        assert eln_study.run_study(study, dry_run=True, storage="store").attrs["steps_planned"]
        assert set(study.parent.rglob("*")) == before
    assert "is running now" in caplog.text
