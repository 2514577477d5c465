"""The student as one ONNX file, which is checked against `predict` before anyone gets it."""

import importlib
import io
import json
import logging
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from pydantic import ValidationError
from torch import Tensor, nn

from eln_study.config.data_settings import Data, Generated
from eln_study.config.value_types import nested
from eln_study.data.catalog import Decoding
from eln_study.data.decode import DecodeError, open_image
from eln_study.data.decode.images import rgb
from eln_study.data.generated import draw
from eln_study.data.ingest.layouts import list_files
from eln_study.data.loading.batches import MEAN, STD
from eln_study.data.loading.source import Bytes, scale_image
from eln_study.errors import InputError, headline
from eln_study.export.model import Predictor
from eln_study.plugins.dependencies import user_traceback
from eln_study.training.prediction import sliding_windows
from eln_study.version import __version__

Size = tuple[int, int]
_ONE = 2**22  # in Pillow's fixed-point numbers


def scale_like_pillow(planes: Tensor, size: Size) -> Tensor:
    """(3, H, W) bytes at `size`, equal to `scale_image` in every value.

    ONNX's own Resize rounds otherwise, and that can change more than 0.1% of the labels.
    """
    x = planes.double()
    across_first = _two_passes(x, size)
    if not _PILLOW_CHOOSES:
        return across_first
    rows, columns = (torch.full((), old - new) for old, new in zip(x.shape[1:], size, strict=True))
    down_first = _two_passes(x.mT, size[::-1]).mT
    return torch.where((rows > 0) & (rows > 2 * columns), down_first.float(), across_first.float())


def _pillow_chooses() -> bool:
    """Whether this Pillow scales the height first, where that shrinks far more than the width."""
    image = np.random.default_rng(0).integers(256, size=(60, 20, 3), dtype=np.uint8)
    across_first = scale_image(scale_image(image, None, (60, 17)), None, (17, 17))
    return not np.array_equal(across_first, scale_image(image, None, (17, 17)))


_PILLOW_CHOOSES = _pillow_chooses()


def _two_passes(x: Tensor, size: Size) -> Tensor:
    """Across and then down, and each time rounded to bytes."""
    for new in reversed(size):
        old = torch.arange(x.shape[2]).double()[:, None]
        scale = (old[-1] + 1) / new
        centres = (torch.arange(new).double() + 0.5) * scale
        weights = (1 - (old - centres + 0.5).abs() / scale.clamp(min=1)).clamp(min=0)
        weights = (weights / weights.sum(0) * _ONE + 0.5).floor()
        x = (x @ weights / _ONE + 0.5).floor().mT
    return x


class Graph(nn.Module):
    """An image (H, W, 3) of bytes to labels (H, W) and logits (classes, H, W).

    Networks choose their layers by the size of their input, so a graph holds for one `scaled`
    size, that at which the network sees the image.
    """

    def __init__(self, predictor: Predictor, scaled: Size, *, scales: bool) -> None:
        """Without `scales`, images already have that size."""
        super().__init__()
        self.network, self.scaled, self.scales = predictor.network, scaled, scales
        self.windows = sliding_windows(scaled, predictor.evaluation)
        self.mean, self.std = (nn.Buffer(torch.tensor(v).view(3, 1, 1)) for v in (MEAN, STD))
        self.eval()

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        size = image.shape[:2]
        x = image.permute(2, 0, 1)
        x = scale_like_pillow(x, self.scaled) if self.scales else x
        x = (x[None].float() / 255 - self.mean) / self.std
        logits = self._averaged(x) if self.windows[1:] else self.network.coarse_logits(x)
        logits = F.interpolate(logits.float(), size, mode="bilinear")[0]
        return logits.argmax(0).to(torch.uint8), logits

    def _averaged(self, x: Tensor) -> Tensor:
        """The windows run as one batch, so that the graph holds the network only once."""
        parts = self.network(torch.cat([x[..., *window] for window in self.windows]))
        total, count = x.new_zeros(()), x.new_zeros(())
        for part, (rows, columns) in zip(parts.split(1), self.windows, strict=True):
            below = self.scaled[0] - rows.start - part.shape[2]
            right = self.scaled[1] - columns.start - part.shape[3]
            around = (columns.start, right, rows.start, below)
            total = total + F.pad(part, around)
            count = count + F.pad(torch.ones_like(part[:, :1]), around)
        return total / count


FILE_NAME = "student.onnx"
_OPSET = 18  # the first whose Resize can antialias
_LEAST_AGREEMENT = 0.999
_LOGIT_TOLERANCE = 0.01
"""Of the mean difference, as a share of the logits' standard deviation."""
_CHECKED_PIXELS = 2**21
_MOST_BYTES = 2**31 - 2**24  # of one protobuf message, less room for the graph


class Exported(NamedTuple):
    content: bytes
    size: Size | None
    """Of the images that it takes. `None`: any."""
    agreement: float
    """The share of pixels to which it gave the class that `predict` gives."""
    checked_on: str
    notices: list[str]


def require_libraries() -> None:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # else onnxruntime reports each model to its maker
    for name in ("onnx", "onnxscript", "onnxruntime"):
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise InputError(
                f"--format onnx needs {name} ({headline(error)}): pip install 'eln-study[onnx]'"
            ) from None


def to_onnx(predictor: Predictor, own: Sequence[Bytes], size: Size | None = None) -> Exported:
    """Without a `size`: any if the study has `data.resize`, and else that of its `own` images."""
    require_libraries()
    settings, notices = predictor.settings, []
    if size is None and not settings["data.resize"]:
        sizes = Counter((image.shape[0], image.shape[1]) for image in own)
        if not sizes:
            raise InputError(
                "an ONNX model of this study takes images of one size, and the study's own cannot "
                "be read here. Give the size of yours, as in --size 480x640."
            )
        ((size, _),) = sizes.most_common(1)
        if len(sizes) > 1:
            notices.append(
                f"The study's images differ in size, and this model takes only {size[0]}x{size[1]} "
                "(height x width). For another size, export again with --size."
            )
    images = _fitted(own or generated_images(Generated()), size)
    scaled = scale_image(images[0], settings["data.size"], settings["data.resize"]).shape[:2]
    graph = Graph(predictor, scaled, scales=size != scaled)
    model = _convert(graph, size)
    _describe(model, predictor, size, graph)
    content = model.SerializeToString()
    checked_on = f"{len(images)} {'images of the study' if own else 'generated images'}"
    return Exported(content, size, _check(content, graph, predictor, images), checked_on, notices)


def _fitted(images: Sequence[Bytes], size: Size | None) -> list[Bytes]:
    """At least two that the model takes. If it takes any size, they differ in size."""
    fitted = [scale_image(images[0], None, size or (97, 61))]
    for image in images[1:] or images:
        fitted.append(scale_image(image, None, size))
        if sum(one.size // 3 for one in fitted) > _CHECKED_PIXELS:
            break
    return fitted


def _convert(graph: Graph, size: Size | None) -> Any:
    if sum(value.nbytes for value in graph.state_dict().values()) > _MOST_BYTES:
        raise InputError("this student is over 2 GB, which is more than one ONNX file can hold.")
    # Sides that equal no other would not be taken for one by the exporter.
    example = torch.zeros(*(size or (graph.scaled[0] + 3, graph.scaled[1] + 5)), 3).byte()
    try:
        with _quiet(), torch.no_grad():
            program = torch.onnx.export(
                graph,
                (example,),
                input_names=["image"],
                output_names=["labels", "logits"],
                dynamic_shapes=None if size else ({0: "height", 1: "width"},),
                custom_translation_table={torch.ops.aten.copy.default: _copy},
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
    except Exception as error:  # a user's class, and so the exporter, can raise anything
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        said, _, place = user_traceback(cause).partition("\n")
        place = place[place.rfind(" (/") :] if " (/" in place else ""
        raise InputError(
            f"PyTorch cannot turn this network into ONNX: {said}{place}. A network must not "
            "branch on its tensors' values, leave PyTorch, or use an operator that ONNX lacks. "
            "The default format has no such limit."
        ) from None
    assert program is not None
    return program.model_proto


def _copy(self: Any, src: Any, non_blocking: bool = False) -> Any:
    """`Tensor.copy_`. The exporter's own translation does not broadcast, as ASPP needs."""
    from onnxscript import opset18 as op

    return op.Expand(op.CastLike(src, self), op.Shape(self))


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter prints pages of advice, and on failure the whole graph."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):  # noqa: SIM117
            with redirect_stderr(io.StringIO()):
                yield
    finally:
        logging.disable(before)


def _describe(model: Any, predictor: Predictor, size: Size | None, graph: Graph) -> None:
    """Every value of the metadata is JSON."""
    body = model.graph
    for part in (body, *body.node, *body.input, *body.output, *body.value_info, *body.initializer):
        del part.metadata_props[:]  # stack traces, with this machine's paths
    evaluation = predictor.evaluation
    described = {
        "input": "image: (height, width, 3) uint8, RGB. The model scales and normalises it.",
        "outputs": "labels: (height, width) uint8, positions in class_names. "
        "logits: (classes, height, width) float32.",
        "class_names": predictor.class_names,
        "image_size": size,
        "network_size": graph.scaled,
        "window": evaluation.window and {"size": evaluation.window, "overlap": evaluation.overlap},
        "decoding": vars(Decoding.of(predictor.settings)),
        "eln_study_version": __version__,
    }
    for key, value in described.items():
        model.metadata_props.add(key=key, value=json.dumps(value))


def _check(content: bytes, graph: Graph, predictor: Predictor, images: Sequence[Bytes]) -> float:
    """The share of equal labels. Logits are compared too, as a poor model gives just one class."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    equal = pixels = 0
    gap = 0.0
    with torch.no_grad():
        try:
            session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
            for image in images:
                labels, logits = session.run(None, {"image": image})
                equal, pixels = equal + (labels == predictor(image)).sum(), pixels + labels.size
                expected = graph(torch.tensor(image))[1].numpy()
                gap = np.maximum(gap, np.abs(logits - expected).mean() / (expected.std() or 1))
        except Exception as error:  # onnxruntime's errors have no common class
            raise InputError(f"the ONNX model does not run: {headline(error, 400)}") from None
    if not (equal / pixels >= _LEAST_AGREEMENT and gap <= _LOGIT_TOLERANCE):
        raise InputError(
            f"the ONNX model differs from PyTorch's, so it is not written: {equal / pixels:.2%} of "
            f"pixels agree, and the logits differ by {gap:.1%} of their spread. Does a class of "
            "yours draw random numbers, keep a state, or mix the images of a batch?"
        )
    return float(equal / pixels)


_FILES = 9


def own_images(settings: Mapping[str, Any]) -> list[Bytes]:
    """Evenly spaced images of the study's data. None if that is not on this machine."""
    try:
        data = Data.model_validate(nested(settings).get("data", {}))
        if not (data.root or data.images or data.masks):
            return generated_images(data.generated)
        paths = [sample.image for sample in list_files(data).samples]
        chosen = paths[:: max(1, len(paths) // _FILES)][:_FILES]
        volumes = (open_image(path, Decoding.of(settings)).slices for path in chosen)
        return [rgb(slices[len(slices) // 2]) for slices in volumes]
    except (InputError, DecodeError, ValidationError, OSError):
        return []


def generated_images(spec: Generated) -> list[Bytes]:
    return [draw(spec, f"val/{number:05d}")[0] for number in range(_FILES)]
