"""The exported student as an MLflow model. It is found by module name, so nothing is pickled."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eln_study.data.decode.images import rgb
from eln_study.export.model import CODE_FOLDER, FILE_NAME, Predictor, read_description
from eln_study.paths import PACKAGE
from eln_study.workspace.storage import write_together


class _Model:
    def __init__(self, path: str) -> None:
        self.predictor = Predictor(path, code=Path(path).parents[1] / CODE_FOLDER)

    def predict(self, images: Any, params: dict[str, Any] | None = None) -> Any:
        """One image or many, each an (H, W, 3) array of 0 to 255 or a path.

        Gives class ids: (H, W) for an image, and (slices, H, W) for the path of a volume.
        """
        if hasattr(images, "iloc"):
            images = np.asarray(images).reshape(len(images), -1)[:, 0].tolist()
        if isinstance(images, str | os.PathLike) or getattr(images, "ndim", 0) == 3:
            return self._one(images)
        masks = [self._one(image) for image in images]
        return np.stack(masks) if len({mask.shape for mask in masks}) == 1 else masks

    def _one(self, image: Any) -> Any:
        if isinstance(image, str | os.PathLike):
            slices = self.predictor.open(os.fspath(image)).slices
            masks = [self.predictor(rgb(one)) for one in slices]
            return masks[0] if len(masks) == 1 else np.stack(masks)
        array = np.asarray(image)
        if (
            array.ndim != 3
            or array.shape[-1] != 3
            or not np.array_equal(array, array.astype(np.uint8))
        ):
            raise ValueError("an image should be an (H, W, 3) array of whole numbers from 0 to 255")
        return self.predictor(array.astype(np.uint8))


def _load_pyfunc(path: str) -> _Model:
    return _Model(path)


def mlflow_files(export: Mapping[str, bytes]) -> dict[str, bytes]:
    """The MLflow model's files, from those of the export and from no other."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        write_together({Path(scratch, name): content for name, content in export.items()})
        folder = Path(scratch, "mlflow")
        save_mlflow_model(Path(scratch, FILE_NAME), folder)
        paths = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def save_mlflow_model(model_file: Path, folder: Path) -> None:
    from importlib.metadata import version

    import mlflow.pyfunc

    needed = [
        "mlflow",
        "torch",
        "torchvision",
        "numpy",
        "pillow",
        "pydantic",
        "safetensors",
        "filelock",
        "tifffile",
        "imagecodecs",
    ]
    if str(read_description(model_file)["settings"].get("model.backbone")).startswith("timm/"):
        needed.append("timm")
    own_modules = sorted(model_file.with_name(CODE_FOLDER).glob("*"))
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(model_file),
        code_paths=[str(path) for path in (PACKAGE, *own_modules)],
        pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in needed],
    )
