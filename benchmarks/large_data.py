"""Large data: `python -m benchmarks.large_data check COMMIT`, or `... tiles [FOLDER]`.

`check` gives the CPU time of `check-data`, without its cache, against that of another commit.
`tiles` gives the peak memory of `predict` on large images. FOLDER keeps the masks, to look at.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from eln_study.config.overrides import resolve
from eln_study.config.recipe import load_recipe
from eln_study.config.yaml_file import from_python
from eln_study.data.catalog import TrainingImages
from eln_study.export.model import FILE_NAME, model_bytes
from eln_study.models.segmenter import Segmenter

TODAY = Path(__file__).parents[1]
CLASSES = 21


def photo(number: int, width: int, height: int, cell: int = 32) -> Image.Image:
    coarse = np.random.default_rng(number).integers(256, size=(height // cell, width // cell, 3))
    return Image.fromarray(coarse.astype(np.uint8)).resize((width, height))


def command(package: Path, folder: Path, *words: str) -> tuple[float, float]:
    """CPU seconds and peak GB of one command, with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(package), "XDG_CACHE_HOME": cache}
        line = [sys.executable, "-P", "-m", "eln_study", *words]
        process = subprocess.Popen(line, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(words)}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def check(folder: Path, commit: str) -> None:
    """JPEG photos of 320x240 with PNG masks, and no validation split."""
    archive = subprocess.check_output(["git", "archive", commit, "eln_study"], cwd=TODAY)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    for role in ("images", "masks"):
        (folder / "set" / role).mkdir(parents=True)
    print(f"| Images | {commit} | Today | Ratio |\n|---|---|---|---|")
    for start, count in ((0, 2500), (2500, 5000), (5000, 10_000)):
        for number in range(start, count):
            image = photo(number, 320, 240)
            image.save(folder / f"set/images/photo_{number}.jpg")
            mask = Image.fromarray(np.asarray(image)[..., 0] // 86)
            mask.save(folder / f"set/masks/photo_{number}.png", compress_level=1)
        words = "check-data", "--recipe", "small", "--set", "data.root=set"
        then, now = (command(package, folder, *words)[0] for package in (folder, TODAY))
        print(f"| {count:,} | {then:.1f} s | {now:.1f} s | {now / then:.2f} |", flush=True)


def tiles(folder: Path) -> None:
    """The untrained networks of `smoke`, as if trained on 512x512 images at their own size."""
    settings = resolve(load_recipe(from_python("smoke", "recipe")).overrides)
    state = Segmenter(settings.model, CLASSES).state_dict()
    weights = {name: tensor.contiguous().numpy() for name, tensor in state.items()}
    names = [f"class {number}" for number in range(CLASSES)]
    training = TrainingImages((512, 512), 512**2, tuple(range(CLASSES)))
    flat = settings.flat() | {"data.size": 512}
    (folder / FILE_NAME).write_bytes(model_bytes(weights, flat, names, training))
    print("| Megapixels | Option | CPU time | Peak memory |\n|---|---|---|---|")
    for width, height, option in ((6000, 4000, "--no-tile"), (10_000, 6000, "--tile")):
        photo(0, width, height, 200).save(folder / f"{width}.png", compress_level=1)
        words = "predict", FILE_NAME, f"{width}.png", option, "--device", "cpu", "--force"
        seconds, peak = command(TODAY, folder, *words)
        print(f"| {width * height / 1e6:.0f} | {option} | {seconds:.0f} s | {peak:.2f} GB |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1] == "check":
            check(Path(scratch), sys.argv[2])
        else:
            tiles(Path(sys.argv[2] if sys.argv[2:] else scratch))
