"""An exported student: one safetensors file that also holds its settings and class names."""

import json
import sys
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from pydantic import ValidationError
from safetensors import SafetensorError, safe_open

from eln_study.checksums import DamagedError, pack_arrays, reading, verify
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
from eln_study.models.state import load_whole_state
from eln_study.plugins import importer
from eln_study.plugins.dependencies import modules_in, user_traceback
from eln_study.training.prediction import segment
from eln_study.workspace.records import Arrays
from eln_study.workspace.store import Key, PhaseStore

FORMAT = 4
"""Format 2 adds `model.unet`, timm's encoders and `evaluation`; 3 adds heads and users' classes;
4 adds checksums and non-persistent buffers, and has only the settings that prediction reads.
"""
FILE_NAME = "student.safetensors"
CODE_FOLDER = "code"
"""Beside that file, with the modules of a user's encoder or head. Loading the model runs them."""
NOT_RECORDED = (
    "the model does not say what its training images were like. Run its study again, which trains "
    "nothing that is stored, and export it again."
)
_DARK = 64
_READ = ("model.", "evaluation.", "data.size", "data.resize", "data.crop")
_READ_TO_DECODE = {f"data.{field.name}" for field in fields(Decoding)}
_AGAIN = "Copy or export the model again."


def model_bytes(
    weights: Arrays,
    settings: dict[str, Any],
    class_names: list[str],
    training: TrainingImages | None = None,
    code: Mapping[str, bytes] = {},
) -> bytes:
    described = {
        "format": FORMAT,
        "settings": {key: value for key, value in settings.items() if _is_read(key)},
        "class_names": class_names,
        "training_images": training and asdict(training),
        "code": {name: zlib.crc32(source) for name, source in code.items()},
    }
    return pack_arrays(weights, {key: json.dumps(value) for key, value in described.items()})


def _is_read(key: str) -> bool:
    return key in _READ_TO_DECODE or (key.startswith(_READ) and not key.startswith("model.weights"))


def read_description(path: Path) -> dict[str, Any]:
    with safe_open(path, "pt") as file:
        return {key: json.loads(text) for key, text in (file.metadata() or {}).items()}


def load_student(store: PhaseStore, key: Key) -> tuple[Arrays, dict[str, bytes]]:
    """Its weights, with those of a frozen encoder, and the sources of the user's classes."""
    if not store.storage.sizes(f"phases/{key}"):
        raise InputError(f"{store.storage} lacks this trial. Give the --storage that it ran with.")
    weights, needs = store.require(key, "student")
    needs = needs or {}
    if needs.get("encoder"):
        encoder = store.require(Key.parse(needs["encoder"]), "encoder")[0]
        weights |= {f"encoder.{name}": value for name, value in encoder.items()}
    code = {k: text.encode("utf-8", "surrogateescape") for k, text in needs.get("code", {}).items()}
    if outside := [name for name in code if name.startswith("/") or ".." in name.split("/")]:
        raise InputError(f"the stored student names a module outside its folder: {outside[0]}")
    return weights, code


class Predictor:
    """`Predictor(path)(image)` takes (H, W, 3) bytes and gives (H, W) class ids."""

    def __init__(self, path: str | Path, device: str = "cpu", code: Path | None = None) -> None:
        """`code` is where its modules are, unless in `CODE_FOLDER` beside it."""
        path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        self.device = device
        self.imported: list[str] = []
        """The modules in that folder that it runs."""
        try:
            described, weights = _verified_description(path), safetensors.torch.load_file(path)
            self.settings: dict[str, Any] = described["settings"]
            self.class_names: list[str] = described["class_names"]
            training = described.get("training_images")
            self.training = TrainingImages(**training) if training else None
            self.evaluation = Evaluation(**self._section("evaluation"))
            model = Model.model_validate(self._section("model") | {"frozen": False})
            if is_reference(model.backbone) or is_reference(model.head):
                folder = code or path.with_name(CODE_FOLDER)
                self.network = self._build_own(model, path, folder, described.get("code"))
            else:
                self.network = Segmenter(model, len(self.class_names))
            if model.head == "dpt" and "decoder.doubles" not in weights:
                sizes = self.network.encoder.channels, len(self.class_names), model.channels
                self.network.decoder = DptHead(*sizes, earlier=True)
            load_whole_state(self.network, weights, torch.device(device))
        except ValidationError as error:
            problem = error.errors()[0]
            reason = problem["msg"].removeprefix("Value error, ")
            raise InputError(f"{path} cannot be loaded: '{problem['input']}' {reason}") from None
        except (OSError, SafetensorError, KeyError, ValueError, RuntimeError) as error:
            cause = first_line(error)
            raise InputError(f"{path} is not a model from `eln-study export` ({cause}).") from None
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

    def example(self) -> torch.Tensor:
        """A random batch of a size that the network has seen."""
        size = np.broadcast_to(self.settings["data.crop"], 2).tolist()
        return torch.randn(1, 3, *size, device=self.device)

    def _build_own(
        self, model: Model, path: Path, folder: Path, listed: dict[str, int] | None
    ) -> Segmenter:
        """Up to format 3 no modules are `listed`, and all in the folder count."""
        modules = modules_in(folder)
        if listed is not None:
            modules = {name: one for name, one in modules.items() if one.relative in listed}
            found = {one.relative: zlib.crc32(one.source) for one in modules.values()}
            if wrong := [name for name in listed if found.get(name) != listed[name]]:
                raise DamagedError(folder / wrong[0], _AGAIN)
        importer.install(modules)
        try:
            network = Segmenter(model, len(self.class_names)).to(self.device).eval()
            with suppress(Exception), torch.no_grad():
                network(self.example())  # it may import modules only as it runs
        except Exception as error:  # the user's code can raise anything
            own = " and ".join(filter(is_reference, (model.backbone, model.head)))
            raise InputError(
                f"{path} needs your own {own}, from {folder} or from Python's path: "
                f"{user_traceback(error)}"
            ) from None
        finally:
            importer.detach()
        self.imported = [one.relative for name, one in modules.items() if name in sys.modules]
        return network

    def _section(self, name: str) -> dict[str, Any]:
        section: dict[str, Any] = nested(self.settings).get(name, {})
        return section


def _verified_description(path: Path) -> dict[str, Any]:
    with reading(path, _AGAIN):
        has_checksum = verify(path.read_bytes(), optional=True)
    described = read_description(path)
    if described["format"] > FORMAT:
        raise InputError(f"{path} has a newer format than this eln-study reads. Upgrade.")
    if described["format"] > 3 and not has_checksum:
        raise DamagedError(path, _AGAIN)
    return described
