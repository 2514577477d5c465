"""A user's script, with real Ray: its own filter class, several studies, and two threads."""

import json
import subprocess
import sys

import pytest
from support import write_study

pytestmark = pytest.mark.slow

SCRIPT = """
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import eln_study


class Mine(eln_study.Filter):
    def __init__(self, classes, path):
        super().__init__(classes)
        self.cut = float(open(path).read())

    def select(self, prediction):
        return eln_study.Selection(keep=prediction.confidence > self.cut)


options = {"recipe": "smoke", "replicates": np.int64(1), "parallel": np.int64(2)}
given = {"filter": Mine, "filter_options.path": Path("cut.txt"), "beta": np.float32(0.9)}
with ThreadPoolExecutor() as pool:
    both = pool.submit(eln_study.run_studies, ["a.yaml", "b.yaml"], set=given, **options)
    other = pool.submit(eln_study.run_study, "c.yaml", **options)
frames = both.result() | {"c": other.result()}
print(json.dumps({name: f.attrs | json.loads(f.to_json()) for name, f in frames.items()}))
"""


def test_a_script_runs_studies_with_a_filter_of_its_own(tmp_path):
    write_study(tmp_path, "space: {tau: [0.1, 0.2]}", "a")
    write_study(tmp_path, "set: {runtime.cpus: 0.5}\nspace: {tau: [0.2, 0.3]}", "b")
    write_study(tmp_path, "set: {filter: none, seed: 1}", "c")
    (tmp_path / "cut.txt").write_text("2")
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    a, b, c = json.loads(done.stdout).values()
    assert [status for one in (a, b, c) for status in one["status"].values()] == ["finished"] * 5
    assert a["steps_trained"] + b["steps_trained"] == 24 + 4 + 3 * 8
    assert a["miou"]["1"] == b["miou"]["0"] and set(b["mean/kept"].values()) == {0}
    assert [one["report"].split("/")[-2] for one in (a, b, c)] == ["a", "b", "c"]
