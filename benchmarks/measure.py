"""What the benchmarks share."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from PIL import Image

from eln_study.config.data_settings import Generated
from eln_study.config.overrides import layer, parse_assignments, resolve
from eln_study.config.recipe import load_recipe
from eln_study.config.settings import Settings
from eln_study.config.yaml_file import from_python
from eln_study.data.generated import draw

TODAY = Path(__file__).resolve().parents[1]
STUDIES = TODAY / "search_spaces"


def settings_of(recipe: str, *given: str) -> Settings:
    return resolve(layer(load_recipe(from_python(recipe, "")).overrides, parse_assignments(given)))


def write_images(spec: Generated, root: Path) -> Path:
    """The generated set as PNG files in the plain layout."""
    for split, count in (("train", spec.train), ("val", spec.val)):
        for number in range(count):
            for kind, array in zip(
                ("images", "masks"), draw(spec, f"{split}/{number:05d}"), strict=True
            ):
                (root / kind / split).mkdir(parents=True, exist_ok=True)
                Image.fromarray(array).save(
                    root / kind / split / f"{split}{number:05d}.png", compress_level=1
                )
    return root


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def spread(values: Sequence[float], spec: str = ".2f") -> str:
    """The median and the range."""
    ends = f"{min(values):{spec}} to {max(values):{spec}}"
    return f"{statistics.median(values):{spec}} ({ends}, n={len(values)})"


def run_study(study: Path | Sequence[Path], workspace: Path, *words: str) -> dict[str, Any]:
    """Its JSON output, with `wall` seconds and the `peak` bytes of all its processes together."""
    command = [
        sys.executable,
        "-m",
        "eln_study.run",
        *map(str, [study] if isinstance(study, Path) else study),
        "--workspace",
        str(workspace.absolute()),
        "--json",
        *words,
    ]
    start, peak, ended = time.perf_counter(), [0], threading.Event()
    process = psutil.Popen(command, cwd=TODAY, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)

    def watch() -> None:
        while not ended.wait(5):
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak.append(sum(member.memory_info().rss for member in family))

    threading.Thread(target=watch, daemon=True).start()
    output = process.communicate()[0]
    ended.set()
    if process.returncode:
        raise RuntimeError(f"{command} ended with {process.returncode}")
    return dict(json.loads(output), wall=time.perf_counter() - start, peak=max(peak))
