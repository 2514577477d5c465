"""How each reader grows at ten times the data: `python -m benchmarks.readers [READER...]`.

Each size is read in a fresh process without a cache. Time is CPU time, and memory is the peak
above that of the same process after it has read a tiny set, so that imports play no part.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from eln_study.config.settings import Settings
from eln_study.data.ingest.open_data import open_data

SIDE, SHAPES, CORNERS, FILES = 128, 8, 24, 4


def _image(number: int, *more: int) -> Any:
    return np.random.default_rng(number).integers(256, size=(*more, SIDE, SIDE), dtype=np.uint8)


def _mask(number: int) -> Any:
    return np.roll(np.arange(SIDE * SIDE).reshape(SIDE, SIDE) // (SIDE * 48), number).astype("u1")


def _polygons(number: int) -> list[Any]:
    angles = np.linspace(0, 2 * np.pi, CORNERS, endpoint=False)
    ring = 15 * np.stack([np.cos(angles), np.sin(angles)], 1)
    centres = np.random.default_rng(number).uniform(15, SIDE - 15, (SHAPES, 2))
    return [(centre + ring).round(2) for centre in centres]


def _pictures(root: Path, count: int) -> None:
    for folder in ("images", "labels"):
        (root / folder).mkdir(parents=True)
    for number in range(count):
        Image.fromarray(_image(number)).save(root / f"images/s{number}.bmp")


def folders(root: Path, count: int) -> None:
    """PNG masks with a suffix to be found, and a CSV that gives the splits."""
    _pictures(root, count)
    for number in range(count):
        Image.fromarray(_mask(number)).save(root / f"labels/s{number}_mask.png")
    rows = [f"s{number},{'train' if number % 5 else 'val'}\n" for number in range(count)]
    (root / "splits.csv").write_text("image,split\n" + "".join(rows))


def coco(root: Path, count: int) -> None:
    _pictures(root, count)
    content = {
        "categories": [{"id": 0, "name": "a"}, {"id": 1, "name": "b"}],
        "images": [{"id": n, "file_name": f"s{n}.bmp"} for n in range(count)],
        "annotations": [
            {"image_id": n, "category_id": k % 2, "segmentation": [polygon.ravel().tolist()]}
            for n in range(count)
            for k, polygon in enumerate(_polygons(n))
        ],
    }
    (root / "labels/all.json").write_text(json.dumps(content))


def yolo(root: Path, count: int) -> None:
    _pictures(root, count)
    for number in range(count):
        rows = [[k % 2, *(p / SIDE).round(5).ravel()] for k, p in enumerate(_polygons(number))]
        text = "\n".join(" ".join(map(str, row)) for row in rows)
        (root / f"labels/s{number}.txt").write_text(text)


def labelme(root: Path, count: int) -> None:
    _pictures(root, count)
    for n in range(count):
        shapes = [{"label": "ab"[k % 2], "points": p.tolist()} for k, p in enumerate(_polygons(n))]
        (root / f"labels/s{n}.json").write_text(json.dumps({"shapes": shapes}))


def npy(root: Path, count: int) -> None:
    _pictures(root, count)
    for number in range(count):
        np.save(root / f"labels/s{number}.npy", _mask(number))


def mat(root: Path, count: int) -> None:
    from scipy.io import savemat

    _pictures(root, count)
    for number in range(count):
        savemat(root / f"labels/s{number}.mat", {"mask": _mask(number)}, do_compression=True)


def _volumes(root: Path, count: int) -> list[tuple[str, Any, Any]]:
    """The files stay few, and each grows."""
    _pictures(root, 0)
    depth = count // FILES
    masks = np.stack([_mask(number) for number in range(depth)])
    return [(f"v{n}", _image(n, depth).astype(np.int16) * 9, masks) for n in range(FILES)]


def nifti(root: Path, count: int) -> None:
    import nibabel

    for name, image, mask in _volumes(root, count):
        for folder, array in (("images", image), ("labels", mask)):
            nibabel.save(nibabel.Nifti1Image(array.T, np.eye(4)), root / folder / f"{name}.nii.gz")


def hdf5(root: Path, count: int) -> None:
    import h5py

    for name, image, mask in _volumes(root, count):
        with h5py.File(root / f"{name}.h5", "w") as file:
            file.update(image=image, label=mask)


def tiff(root: Path, count: int) -> None:
    import tifffile

    for name, image, mask in _volumes(root, count):
        for folder, array in (("images", image), ("labels", mask)):
            tifffile.imwrite(root / folder / f"{name}.tif", array, photometric="minisblack")


READERS: dict[str, Callable[[Path, int], None]] = {
    write.__name__: write for write in (folders, coco, yolo, labelme, npy, mat, nifti, hdf5, tiff)
}


def _read(tiny: str, root: str) -> None:
    open_data(Settings(data={"root": tiny}))
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, start = _kib("VmRSS"), time.process_time()
    open_data(Settings(data={"root": root}))
    print(json.dumps([time.process_time() - start, (_kib("VmHWM") - before) / 1024]))


def _kib(name: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name))


def main(names: list[str]) -> None:
    print("| Reader | 400 images or slices | 4,000 | Time | Memory |\n|---|---|---|---|---|")
    for name in names or READERS:
        with tempfile.TemporaryDirectory() as scratch:
            folder, measured = Path(scratch), []
            READERS[name](folder / "tiny", 8)
            for count in (400, 4000):
                READERS[name](root := folder / str(count), count)
                command = [sys.executable, "-m", __spec__.name, "--read", folder / "tiny", root]
                cache = {"XDG_CACHE_HOME": str(folder / f"cache{count}")}
                measured.append(
                    json.loads(subprocess.check_output(command, env=os.environ | cache))
                )
        cells = [f"{seconds:.2f} s, {memory:.0f} MiB" for seconds, memory in measured]
        cells += [f"{large / small:.1f}×" for small, large in zip(*measured, strict=True)]
        print(f"| {' | '.join([name, *cells])} |", flush=True)


if __name__ == "__main__":
    _read(*sys.argv[2:]) if sys.argv[1:2] == ["--read"] else main(sys.argv[1:])
