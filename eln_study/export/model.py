"""An exported student: one safetensors file that also holds its settings and class names."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import safetensors.torch
from pydantic import ValidationError
from safetensors import SafetensorError, safe_open

from eln_study.config.settings import Evaluation, Model
from eln_study.config.value_types import is_reference, nested
from eln_study.data.catalog import Decoding, TrainingImages
from eln_study.data.decode import DecodeError, open_image
from eln_study.data.decode.images import ImageStack
from eln_study.data.decode.summary import of_scaling
from eln_study.data.loading.batches import normalize, to_unit
from eln_study.data.loading.source import Bytes, scale_image, scaled_size
from eln_study.errors import InputError, first_line
from eln_study.export.tiling import segment_in_tiles
from eln_study.models.heads.dpt import DptHead
from eln_study.models.segmenter import Segmenter
from eln_study.plugins import importer
from eln_study.plugins.dependencies import modules_in, user_traceback
from eln_study.training.prediction import segment
from eln_study.workspace.records import Arrays
from eln_study.workspace.storage import write_atomically
from eln_study.workspace.store import Key, PhaseStore

FORMAT = 3
"""Format 2 adds `model.unet`, timm's encoders and `evaluation`; 3 adds heads and users' classes."""
FILE_NAME = "student.safetensors"
CODE_FOLDER = "code"
"""Beside that file, with the modules of a user's encoder or head. Loading the model runs them."""
NOT_RECORDED = (
    "the model does not say what its training images were like. Run its study again, which trains "
    "nothing that is stored, and export it again."
)
_DARK = 64


def model_bytes(
    weights: Arrays,
    settings: dict[str, Any],
    class_names: list[str],
    training: TrainingImages | None = None,
) -> bytes:
    described = {"format": FORMAT, "settings": settings, "class_names": class_names}
    described["training_images"] = training and asdict(training)
    return safetensors.numpy.save(weights, {key: json.dumps(v) for key, v in described.items()})


def read_description(path: Path) -> dict[str, Any]:
    with safe_open(path, "pt") as file:
        return {key: json.loads(text) for key, text in (file.metadata() or {}).items()}


def load_student(store: PhaseStore, key: Key) -> tuple[Arrays, dict[str, str]]:
    """Its weights, with those of a frozen encoder, and the sources of the user's classes."""
    if not store.storage.sizes(f"phases/{key}"):
        raise InputError(f"{store.storage} lacks this trial. Give the --storage that it ran with.")
    weights, needs = store.require(key, "student")
    needs = needs or {}
    if needs.get("encoder"):
        encoder = store.require(Key.parse(needs["encoder"]), "encoder")[0]
        weights |= {f"encoder.{name}": value for name, value in encoder.items()}
    return weights, needs.get("code", {})


def write_code(folder: Path, sources: Mapping[str, str]) -> None:
    """`sources` are those that the student was stored with."""
    for relative, text in sources.items():
        path = folder / CODE_FOLDER / relative
        if not path.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"the stored student names a module outside its folder: {relative}")
        write_atomically(path, text.encode("utf-8", "surrogateescape"))


class Predictor:
    """`Predictor(path)(image)` takes (H, W, 3) bytes and gives (H, W) class ids."""

    def __init__(self, path: str | Path, device: str = "cpu") -> None:
        path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        try:
            described, weights = read_description(path), safetensors.torch.load_file(path)
            if described["format"] > FORMAT:
                raise InputError(f"{path} has a newer format than this eln-study reads. Upgrade.")
            self.settings: dict[str, Any] = described["settings"]
            self.class_names: list[str] = described["class_names"]
            training = described.get("training_images")
            self.training = TrainingImages(**training) if training else None
            self.evaluation = Evaluation(**self._section("evaluation"))
            model = Model.model_validate(self._section("model") | {"frozen": False})
            self.network = _build(model, len(self.class_names), path)
            if model.head == "dpt" and "decoder.doubles" not in weights:
                sizes = self.network.encoder.channels, len(self.class_names), model.channels
                self.network.decoder = DptHead(*sizes, earlier=True)
            self.network.load_state_dict(weights)
        except ValidationError as error:
            problem = error.errors()[0]
            reason = problem["msg"].removeprefix("Value error, ")
            raise InputError(f"{path} cannot be loaded: '{problem['input']}' {reason}") from None
        except (OSError, SafetensorError, KeyError, ValueError, RuntimeError) as error:
            cause = first_line(error)
            raise InputError(f"{path} is not a model from `eln-study export` ({cause}).") from None
        self.device = device
        self.network.to(device).eval()

    def __call__(self, image: Bytes) -> Bytes:
        scaled = scale_image(image, self.settings["data.size"], self.settings["data.resize"])
        batch = normalize(to_unit(scaled[None])).to(self.device)
        labels = segment(self.network, batch, [image.shape[:2]], self.evaluation)[0]
        mask: Bytes = labels.cpu().numpy().astype(np.uint8)
        return mask

    def in_tiles(self, image: Bytes) -> Bytes:
        """The same for a large image, whose pixels are as large as those of training."""
        if self.training is None:
            raise InputError(f"tiles cannot be cut: {NOT_RECORDED}")
        size, resize = self.settings["data.size"], self.settings["data.resize"]
        seen = scaled_size(self.training.size, size, resize)
        scaled = np.rint(np.multiply(image.shape[:2], seen) / self.training.size).clip(1)
        tile = self.evaluation.window or (seen if size or resize else self.settings["data.crop"])
        return segment_in_tiles(self.network, image, (int(scaled[0]), int(scaled[1])), tile)

    def open(self, path: str) -> ImageStack:
        """A file, decoded as in training. Raises `DecodeError` if that leaves little of it."""
        decoding = Decoding.of(self.settings)
        images = open_image(path, decoding)
        rule = decoding.intensity or ("percentile" if images.source.volume else (0, 0xFFFF))
        if images.source.array.itemsize == 1 or isinstance(rule, str):
            return images
        low, high = of_scaling(images)["span"]
        if self.training and self.training.span:
            least, dimmest, most = self.training.span
            margin = (most - least) / 2
            if low < least - margin or not least + (dimmest - least) / 4 <= high <= most + margin:
                raise DecodeError(
                    f"its values, {low:g} to {high:g}, lie far outside those of training, "
                    f"{least:g} to {most:g} (scaled from {rule[0]:g} to {rule[1]:g}); rescale it"
                )
        elif images.slices.max() < _DARK or images.slices.min() == 255:
            raise DecodeError(
                f"its values, {low:g} to {high:g}, are nearly black or white when scaled as in "
                "training; save it in 8 bits"
            )
        return images

    def _section(self, name: str) -> dict[str, Any]:
        section: dict[str, Any] = nested(self.settings).get(name, {})
        return section


def _build(model: Model, classes: int, path: Path) -> Segmenter:
    own = [name for name in (model.backbone, model.head) if is_reference(name)]
    if not own:
        return Segmenter(model, classes)
    folder = path.with_name(CODE_FOLDER)
    importer.install(modules_in(folder))
    try:
        return Segmenter(model, classes)
    except Exception as error:  # the user's code can raise anything
        raise InputError(
            f"{path} needs your own {' and '.join(own)}, from {folder} or from Python's path: "
            f"{user_traceback(error)}"
        ) from None
    finally:
        importer.detach()
