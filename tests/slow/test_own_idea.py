"""Follows the loss of docs/extending.md in an empty folder, with the real commands."""

import os
import re
import subprocess
import sys

import pytest
from manual import blocks, commands, file_name
from support import COMMAND, ROOT, connect

from eln_study import load_study

pytestmark = pytest.mark.slow


def test_a_loss_is_written_debugged_tested_and_ablated(tmp_path):
    page = blocks(ROOT / "docs/extending.md")
    for _, text in page:
        if file_name(text):
            (tmp_path / file_name(text)).write_text(text, encoding="utf-8")
    lines = [words for kind, text in page if kind == "sh" for words in commands(text)]
    trying, testing, running = (words for words in lines if "align" in " ".join(words))

    def run(words, *more, typed=""):
        program = [sys.executable] if words[0] == "python" else COMMAND
        env = os.environ | {"PYTHONBREAKPOINT": "", "PYTHONPATH": str(ROOT)}
        done = subprocess.run(
            [*program, *words[1:], *more],
            cwd=tmp_path,
            env=env,
            input=typed,
            text=True,
            capture_output=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    module = tmp_path / "align.py"
    source = module.read_text()
    module.write_text(source.replace("        inside =", "        breakpoint()\n        inside ="))
    said = run(trying, typed="p tuple(view.logits.shape)\nc\nc\n")
    assert "(4, 5, 32, 32)" in said  # a batch of `demo`
    assert len(re.findall(r"loss/align .* gradient norm", said)) == 2
    assert not (tmp_path / "runs").exists()

    module.write_text(source)
    assert "1 passed" in run(testing)

    run(running, "--recipe", "smoke", "--replicates", "2", "--parallel", "1")
    folder = tmp_path / "runs/studies/align"
    shared = load_study(folder)
    assert all(shared.curve(trial, "align/cosine") for trial in shared.trials[2:])
    assert "align/cosine" in (folder / "report.html").read_text(encoding="utf-8")
    client = connect(tmp_path).client
    runs = client.search_runs([client.get_experiment_by_name("align").experiment_id])
    assert sum("align/cosine" in one.data.metrics for one in runs) == 4
