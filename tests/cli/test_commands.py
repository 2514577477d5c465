import json
import os
import subprocess
import sys

import pytest
from PIL import Image
from support import COMMAND, STUDIES, cli, free_port, plain_data, write_study

from eln_study.cli.terminal import Terminal
from eln_study.report.tables.table import Table
from eln_study.workspace.workspace import Workspace


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("space:\n  tua: [1]", (), "study.yaml:2: unknown setting 'tua'"),
        ("set:\n  data.root: gone", (), "study.yaml:2: data.root is not a folder"),
        ("replicates: 1", ("--set", "beta=2"), "--set beta=2: beta is '2'"),
        ("replicates: 1", ("--set", "beta"), "KEY=VALUE"),
        ("replicates: 1", ("--recipe", "smal"), "Did you mean 'small'"),
        ("replicates: 1", ("--recipe", "small"), "--set data.root=FOLDER"),
        ("replicates: 1", ("--set", "runtime.cpus=9999"), "there are only"),
        ("replicates: 1", ("--storage", "ftp://me:s3cret@127.0.0.1/x"), "a folder or an s3:// URI"),
        ("replicates: 1", ("--tracking-uri", "http://me:s3cret@127.0.0.1:PORT"), "is unreachable"),
        ("replicates: 1", ("--address", "127.0.0.1:PORT"), "no Ray cluster answers"),
    ],
)
def test_bad_input_exits_with_2_before_anything_heavy(tmp_path, text, words, message):
    words = [word.replace("PORT", str(free_port())) for word in words]
    done = cli(
        "run",
        write_study(tmp_path, text),
        *words,
        cwd=tmp_path,
        expect=2,
        env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
    )
    assert message in done.stderr and "s3cret" not in done.stderr and not done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pydantic" in imported and not {"ray", "torch", "mlflow"} & imported
    assert not (tmp_path / "mlflow.db").exists()


def test_a_study_cannot_run_twice_at_once(tmp_path):
    with Workspace(tmp_path).running("tau"):
        assert "already running" in cli("run", STUDIES / "tau.yaml", cwd=tmp_path, expect=2).stderr


def test_a_newer_workspace_is_refused(tmp_path):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs/workspace.json").write_text(json.dumps({"format": 3}))
    for words in (("run", STUDIES / "tau.yaml"), ("status",)):
        assert "Upgrade eln-study" in cli(*words, cwd=tmp_path, expect=2).stderr


def test_init_leaves_edited_files_alone(tmp_path):
    cli("init", cwd=tmp_path)
    (tmp_path / "search_spaces/tau.yaml").write_text("mine")
    cli("init", cwd=tmp_path)
    assert {p.name for p in (tmp_path / "search_spaces").iterdir()} == {
        p.name for p in STUDIES.iterdir()
    }
    assert (tmp_path / "search_spaces/tau.yaml").read_text() == "mine"


def test_check_data(tmp_path):
    plain_data(tmp_path / "data")
    done = cli("check-data", "--recipe", "small", "--set", "data.root=data", cwd=tmp_path)
    assert "5 classes" in done.stdout and "Checking files: 22/22" in done.stderr
    assert Image.open(tmp_path / "runs/overlays.png").width > 500


def test_the_paper_without_runs_on_a_recipe_names_the_command_and_writes_nothing(tmp_path):
    done = cli("paper", "--recipe", "small", cwd=tmp_path, expect=2)
    wanted = "run label_ratios filters aux_decoders losses --recipe small --set data.root=DIR"
    assert wanted in done.stderr and not list(tmp_path.iterdir())


def test_a_slip_in_the_last_study_stops_all_before_they_train(tmp_path):
    bad = write_study(tmp_path, "set: {data.root: gone}")
    done = cli("run", "tau", bad, "--recipe", "smoke", cwd=tmp_path, expect=2)
    assert "study.yaml:1: data.root" in done.stderr and not (tmp_path / "runs/store").exists()


@pytest.mark.parametrize(
    ("words", "status"),
    [("--help", 0), ("init", 0), ("check-data --recipe smoke --json", 0), ("run gone.yaml", 2)],
)
def test_a_reader_that_has_left_changes_no_status(tmp_path, words, status):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, *words.split()], cwd=tmp_path, stdout=writing, stderr=writing)
    os.close(writing)
    assert done.returncode == status


def test_a_wide_table_goes_on_below_in_a_narrow_terminal(capsys):
    terminal = Terminal()
    terminal.out.width = 30
    terminal.table(
        Table(
            "t",
            "Title",
            ["Arm", "mIoU", "Verdict"],
            [["[red]a", "70.00", "unresolved (n about 9)"]],
        )
    )
    lines = [line.strip() for line in capsys.readouterr().out.splitlines()]
    assert "[red]a  70.00" in lines and "[red]a  unresolved (n about 9)" in lines


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupt_during_the_imports_ends_quietly(name):
    code = (
        "import signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"sys.addaudithook(lambda event, args: event == 'import' and args[0] == 'typer' and signal.raise_signal(signal.{name}))\n"
        "from eln_study.cli.main import main\n"
        "main()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")
