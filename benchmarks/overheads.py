"""Start-up times, and growth with trials and images: `python -m benchmarks.overheads [PART...]`."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import STUDIES, run_study, seconds, settings_of, spread, write_images
from eln_study.config.data_settings import Generated


def start_up(folder: Path) -> None:
    (bad := folder / "bad.yaml").write_text("space:\n  tua: [1]\n")
    for name, word in (("--help", "--help"), ("a bad study file", str(bad))):
        command = [sys.executable, "-m", "eln_study.run", word]
        times = [
            seconds(lambda c=command: subprocess.run(c, capture_output=True)) for _ in range(5)
        ]
        print(f"{name}: {spread(times)} s")
    words = ("--recipe", "smoke", "--replicates", "3")
    walls = [run_study(STUDIES / "aux_decoders.yaml", folder, *words)["wall"] for _ in range(4)]
    print(f"the smoke study: {walls[0]:.0f} s; run again: {spread(walls[1:], '.1f')} s")


def trials(folder: Path) -> None:
    """Trials of one step each, so that all but the platform's own work is left out."""
    for count in (100, 1000):
        taus = [1 + number / count for number in range(count // 10)]
        study = folder / f"trials{count}.yaml"
        study.write_text(
            "replicates: 10\nset: {filter: none, steps: {pretrain: 1, eln: 0, semi: 1}}\n"
            f"space: {{tau: {taus}}}"
        )
        ran = run_study(
            study, folder / study.stem, "--recipe", "smoke", "--set", "data.generated.train=8"
        )
        print(
            f"{count} trials: {ran['wall']:.0f} s, {ran['wall'] / count:.3f} s a trial, "
            f"peak {ran['peak'] / 1e9:.1f} GB",
            flush=True,
        )


def search(folder: Path) -> None:
    """A TPE search whose points train one step each: to 100 points, and then on to 1,000."""
    for count, new in ((100, 100), (1000, 900)):
        (study := folder / "search.yaml").write_text(
            f"search: {{trials: {count}}}\nreplicates: 1\n"
            "set: {filter: none, steps: {pretrain: 1, eln: 0, semi: 1}}\n"
            "space: {tau: {min: 0.1, max: 1}, beta: {min: 0.5, max: 1}}"
        )
        ran = run_study(
            study, folder, "--recipe", "smoke", "--set", "data.generated={train: 8, val: 2}"
        )
        print(
            f"on to {count} points: {ran['wall']:.0f} s, {ran['wall'] / new:.3f} s a new point, "
            f"peak {ran['peak'] / 1e9:.1f} GB",
            flush=True,
        )


def images(folder: Path) -> None:
    """Both sets are too large to stay decoded, so both are streamed."""
    import psutil
    import torch

    from eln_study.config.seeds import Streams
    from eln_study.data.ingest.open_data import open_data
    from eln_study.data.subsets import choose_subset
    from eln_study.training.trainer import Trainer

    torch.set_num_threads(1)
    seed = write_images(Generated(train=20, val=2, size=512), folder / "seed")
    trainers = {}
    for count in (300, 3000):
        root = folder / str(count)
        for kind in ("images", "masks"):
            (root / kind / "train").mkdir(parents=True)
            (root / kind / "val").symlink_to(seed / kind / "val")
            for n in range(count):
                (root / kind / "train" / f"{n}.png").hardlink_to(
                    seed / kind / "train" / f"train{n % 20:05d}.png"
                )
        settings = settings_of(
            "small", f"data.root={root}", "data.size=null", "log.evaluate_every=9999"
        )
        catalog = open_data(settings)
        trainers[count] = Trainer(
            settings, catalog, choose_subset(catalog, settings.data, Streams(0, 0))
        )
        trainers[count].begin("semi")
        for _ in range(40):
            trainers[count].train_step()
        print(f"{count} images: {psutil.Process().memory_info().rss / 1e6:.0f} MB resident")
    rounds = [
        [sum(seconds(t.train_step) for _ in range(10)) for t in trainers.values()] for _ in range(5)
    ]
    print(f"step time, 3,000 images over 300: {spread([large / small for small, large in rounds])}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start_up, trials, search, images)}
    for chosen in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[chosen](Path(scratch))
