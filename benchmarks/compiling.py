"""What `runtime.compile` does to a whole study: `python -m benchmarks.compiling`.

One study runs three times, in fresh workspaces: uncompiled, with an empty cache, and with that
cache filled. The replicates are fixed, so that each run does the same work.
"""

from __future__ import annotations

import argparse
import os
import tempfile
from pathlib import Path

from benchmarks.default_study import STUDY, show
from benchmarks.measure import run_study

RUNS = {"uncompiled": "false", "empty cache": "true", "filled cache": "true"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", default="3")
    given, words = parser.parse_known_args()  # the rest goes to `eln-study run`
    words += ["--replicates", given.replicates]
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(Path(scratch, "cache"))
        for name, wanted in RUNS.items():
            ran = run_study(
                STUDY, Path(scratch, name), *words, "--set", f"runtime.compile={wanted}"
            )
            show(name, ran)


if __name__ == "__main__":
    main()
