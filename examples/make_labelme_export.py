"""Writes generated pictures of leaves and stones, some of them outlined as labelme saves it."""

import argparse
import json
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

SIDE, PICTURES, OUTLINED = 64, 240, 60
SOIL = (120, 90, 60)
COLORS = {"leaf": (90, 125, 60), "stone": (120, 115, 110)}


def draw(rng: np.random.Generator) -> tuple[Image.Image, list[dict[str, object]]]:
    def near(color: tuple[int, int, int]) -> tuple[int, ...]:
        return tuple(int(value) for value in color + rng.integers(-20, 21, 3))

    picture, shapes = Image.new("RGB", (SIDE, SIDE), near(SOIL)), []
    for label in rng.choice(list(COLORS), 3).tolist():
        angles = np.linspace(0, 2 * np.pi, 7, endpoint=False) + rng.uniform(0, 1)
        corners = np.stack([np.cos(angles), np.sin(angles)], 1) * rng.uniform(7, 16, (7, 1))
        points = (corners + rng.uniform(8, SIDE - 8, 2)).clip(0, SIDE - 1).round(1)
        ImageDraw.Draw(picture).polygon(points.ravel().tolist(), near(COLORS[label]))
        shapes.append({"label": label, "points": points.tolist(), "shape_type": "polygon"})
    noisy = np.asarray(picture) + rng.normal(0, 15, (SIDE, SIDE, 3))
    return Image.fromarray(noisy.clip(0, 255).astype(np.uint8)), shapes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new or empty folder")
    folder = parser.parse_args().folder
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        parser.error(f"{folder} is in use. Name a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    for number in range(PICTURES):
        picture, shapes = draw(rng)
        picture.save(path := folder / f"plot_{number:03d}.jpg", quality=95)
        if number < OUTLINED:
            about = {"imagePath": path.name, "imageHeight": SIDE, "imageWidth": SIDE}
            path.with_suffix(".json").write_text(json.dumps({"shapes": shapes} | about))
    print(f"{PICTURES} pictures in {folder}, {OUTLINED} of them with outlines.")


if __name__ == "__main__":
    main()
