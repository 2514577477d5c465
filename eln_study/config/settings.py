"""Every setting of one training. The defaults are the paper's; recipes change them.

The settings reference and the JSON Schema are generated from these models. A new setting's default
must mean "as before", and then changes no key. Any other value counts toward every phase key until
`study/planning/reads.py` says otherwise.
"""

from __future__ import annotations

import functools
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    JsonValue,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic.fields import FieldInfo

from eln_study.config import values as v
from eln_study.config.backbones import Backbone
from eln_study.config.data_settings import Data
from eln_study.config.values import Section
from eln_study.errors import InputError, suggest

Phase = Literal["pretrain", "eln", "semi"]
PHASES: tuple[Phase, ...] = ("pretrain", "eln", "semi")
FILTERS = (
    *("eln", "secn", "threshold", "freematch", "softmatch", "entropy"),
    *("none", "oracle", "supervised"),
)
VOID = 255
_MOST_BATCH_PIXELS = 2**29
Jitter = tuple[v.Probability, v.Probability, v.Probability, v.Hue]
Zoom = Annotated[float, Field(ge=1, le=4), BeforeValidator(v.parse_number)]
Rate = Annotated[v.PositiveCount, Field(le=16384)]
Degrees = Annotated[float, Field(ge=0, le=180), BeforeValidator(v.parse_number)]


class Network(Section):
    backbone: Backbone = "resnet50"
    """The encoder: a torchvision ResNet, `narrow` (a small ResNet for CPUs) or `timm/NAME`."""
    weights: v.PathText = None
    """The encoder's start: a file, or `imagenet` to fetch published weights. Unset: random."""
    width: Annotated[v.PositiveCount, Field(le=1024)] = 16
    """Channels of the `narrow` encoder's first stage; they double at each stage."""
    unet: v.Switch = False
    """Give the `narrow` encoder a fourth stage, and a U-Net's way back up to stride 4."""
    channels: v.Channels = 256
    """Channels of ASPP and the decoder."""
    low_channels: v.Channels = 48
    """Channels of the decoder's low-level input."""
    rates: Annotated[tuple[Rate, ...], Field(max_length=32)] = (6, 12, 18)
    """ASPP's dilation rates."""
    dropout: tuple[v.BelowOne, v.BelowOne, v.BelowOne] = (0.1, 0.5, 0.1)
    """Dropout after ASPP and after each of the decoder's two convolutions."""


class Model(Network):
    embedding: v.Channels = 128
    """Outputs of the Proj head."""


class Eln(Network):
    backbone: Backbone = "resnet34"
    """The encoder of ELN and s-ECN."""
    dropout: tuple[v.BelowOne, v.BelowOne, v.BelowOne] = (0.5, 0.5, 0.1)
    """Dropout after ASPP and after each of the decoder's two convolutions."""
    aux_decoders: Annotated[v.Count, Field(le=64)] = 2
    """K, the number of auxiliary decoders. They take the first K of `eln.alphas`."""
    alphas: Annotated[tuple[v.Positive, ...], v.one_or_many] = (20.0, 50.0, 100.0)
    """Decoder k learns from an image only while its loss exceeds alpha_k times the main one's."""
    alpha_scale: v.Positive = 1.0
    """Multiplies every alpha."""
    slices: v.Switch = False
    """Train ELN on one decoder's predictions at a time: less memory, BatchNorm per decoder."""

    @property
    def active_alphas(self) -> tuple[float, ...]:
        return tuple(alpha * self.alpha_scale for alpha in self.alphas[: self.aux_decoders])


class Steps(Section):
    pretrain: v.StepCount = 18620
    """Steps of the main network alone."""
    eln: v.StepCount = 13300
    """Steps in which the auxiliary decoders and ELN learn too."""
    semi: v.StepCount = 101080
    """Steps of stage 2, with unlabelled images."""

    def of(self, phase: Phase) -> int:
        return int(getattr(self, phase))

    def before(self, phase: Phase) -> int:
        return sum(self.of(earlier) for earlier in PHASES[: PHASES.index(phase)])

    @property
    def total(self) -> int:
        return self.pretrain + self.eln + self.semi


class Batch(Section):
    labeled: v.BatchSize = 6
    """Labelled images a step. BatchNorm after ASPP's pooling needs two."""
    unlabeled: v.BatchSize = 6
    """Unlabelled images a step."""


class Optim(Section):
    lr: v.Positive = 1e-4
    """AdamW's learning rate, constant through stage 1."""
    backbone_scale: v.NonNegative = 0.1
    """Multiplies the rate of encoders."""
    weight_decay: v.NonNegative = 1e-5
    """AdamW's weight decay."""
    semi_scale: v.Positive = 1.0
    """Multiplies the rate in stage 2."""
    schedule: Literal["constant", "poly"] = "constant"
    """The rate through stage 2. `poly` decays to zero with power 0.9."""


class Augment(Section):
    flip: v.Probability = 0.5
    """Chance of a horizontal flip."""
    jitter: Jitter = (0.4, 0.4, 0.4, 0.1)
    """The student's colour jitter: brightness, contrast, saturation, hue."""
    grayscale: v.Probability = 0.2
    """Chance that the student sees an unlabelled image in grey."""
    move: v.Probability = 0.0
    """Chance that the student's view is scaled, shifted, turned and flipped, with its targets."""
    move_zoom: Zoom = 1.35
    """A moved view is enlarged or shrunk by up to this factor."""
    move_shift: v.BelowOne = 0.1
    """A moved view is shifted by up to this share of its sides."""
    move_rotation: Degrees = 12.0
    """A moved view is turned by up to this many degrees."""
    cutmix: v.Probability = 0.0
    """Chance that a box from another image of the batch is pasted into the student's view."""
    cutmix_area: tuple[v.Ratio, v.Ratio] = (0.1, 0.5)
    """The least and the most of the view that a pasted box covers."""
    labeled: v.Switch = False
    """Scale, turn and colour-jitter the labelled images, in every phase."""
    labeled_zoom: Zoom = 1.35
    """With `augment.labeled`, they are enlarged or shrunk by up to this factor."""
    labeled_rotation: Degrees = 12.0
    """With `augment.labeled`, they are turned by up to this many degrees."""
    labeled_jitter: Jitter = (0.4, 0.4, 0.4, 0.1)
    """With `augment.labeled`, their jitter: brightness, contrast, saturation, hue."""
    perturb_labeled: v.Switch = False
    """In stage 2, labelled images get the student's perturbation too: a fair supervised control."""


class Loss(Section):
    pseudo: v.NonNegative = 1.0
    """Weight of the self-training loss. 0 skips its work."""
    contra: v.NonNegative = 1.0
    """Weight of the contrastive loss. 0 skips its work."""
    contra_pixels: v.Count = 2048
    """Kept pixels sampled a step for the contrastive loss. 0 takes all, which is exact."""
    dice: v.NonNegative = 0.0
    """Weight of a soft Dice loss beside the student's cross-entropy, on masks and pseudo labels."""


class Evaluation(Section):
    window: v.Shape | None = None
    """Score and predict through a sliding window of this size. Unset: whole images at once."""
    overlap: v.BelowOne = 0.25
    """The share of a window's side that it has in common with the next."""
    background: Annotated[str | None, v.Text] = None
    """The class that Dice leaves out, by name or number, or `none`. Unset: the one called background; none in street scenes; else class 0."""  # noqa: E501


class Released(Section):
    clean_view: v.Switch = False
    """The student also trains on the unperturbed unlabelled image."""
    reset_student_every: v.Count = 0
    """Overwrite the student with the teacher at this interval. 0: never. `auto`: 266 at `beta` 0.995, as released, and shorter for a faster teacher."""  # noqa: E501
    pooled_contra: v.Switch = False
    """Contra pools pairs per class over 8 windows, with the teacher's anchors."""
    eln_logits: v.Switch = False
    """ELN is fed logits, not probabilities."""
    pseudo_over_kept: v.Switch = False
    """Pseudo is divided by the kept pixels, not by all."""


class Log(Section):
    every: v.PositiveCount = 50
    """Steps over which each logged loss and rate is averaged."""
    evaluate_every: v.PositiveCount = 2660
    """Steps between scores on the validation set. A search prunes at these steps."""


class Runtime(Section):
    cpus: v.Positive | None = None
    """CPUs a trial. Unset: 1, or with a GPU its share of the cores, up to 8."""
    gpus: v.NonNegative | None = None
    """GPUs a trial, at most 1; fractions share one. Unset: 1, or a share for narrow networks."""
    loader_workers: Annotated[v.Count, Field(le=256)] | None = None
    """Load batches ahead: threads for data in memory, else processes. Unset: a GPU's spare CPUs."""
    checkpoint_every: v.PositiveCount = 500
    """Steps between checkpoints within a phase."""
    recompute: v.Switch = False
    """Activation checkpointing in encoders: less memory, more time, the same result."""
    compile: v.Switch = False
    """Run the step through `torch.compile`. It needs a C++ compiler, and pays in long trials."""
    retries: v.Count = 2
    """Times that a trial is restarted after its worker died, or its GPU or a loader failed."""

    def loaders(self, cpus: float, gpus: float) -> int:
        """`loader_workers`, for a trial that was given these CPUs and GPUs."""
        if self.loader_workers is not None:
            return self.loader_workers
        return max(1, int(cpus) - 1) if gpus else 0


class Settings(Section):
    seed: v.Count = 0
    """With the replicate's number, seeds every source of randomness."""
    filter: Annotated[str, v.Text] = "eln"
    """`eln`, `secn`, `threshold`, `freematch`, `softmatch`, `entropy`, `none`, `oracle`, `supervised` or your own `module:Class`."""  # noqa: E501
    filter_options: dict[str, JsonValue] = Field(default_factory=dict)
    """Keyword arguments for your own filter."""
    threshold: v.Probability = 0.9
    """The `threshold` filter keeps pixels whose top probability is above this."""
    momentum: v.Probability | None = None
    """Of the running means in `freematch` and `softmatch` (published: 0.999). Unset: `beta`."""
    entropy_share: v.BelowOne = 0.2
    """The share of pixels that the `entropy` filter drops at first. It falls to 0 in stage 2."""
    tau: v.Positive = 0.5
    """Temperature of the contrastive loss."""
    beta: v.Probability = 0.995
    """The share of its weights that the teacher keeps at each step."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """`auto` takes CUDA when it is there."""
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    """`auto` is mixed bfloat16 on a GPU that has it, and float32 elsewhere."""
    data: Data = Data()
    model: Model = Model()
    eln: Eln = Eln()
    steps: Steps = Steps()
    batch: Batch = Batch()
    optim: Optim = Optim()
    augment: Augment = Augment()
    loss: Loss = Loss()
    released: Released = Released()
    evaluation: Evaluation = Evaluation()
    log: Log = Log()
    runtime: Runtime = Runtime()

    @field_validator("filter")
    @classmethod
    def _known_filter(cls, name: str) -> str:
        if name not in FILTERS and not re.fullmatch(r"\w+(\.\w+)*:\w+", name):
            choices = ", ".join(FILTERS)
            raise ValueError(
                f"should be one of {choices}, or module:Class.{suggest(name, FILTERS)}"
            )
        return name

    @field_validator("released", mode="before")
    @classmethod
    def _reset_interval(cls, given: Any, info: ValidationInfo) -> Any:
        """A reset undoes the steps that the teacher lags behind, so `auto` scales with that lag."""
        if not isinstance(given, dict) or given.get("reset_student_every") != "auto":
            return given
        pace = 1 - info.data.get("beta", 1)  # a bad beta has its own error
        return given | {"reset_student_every": round(266 * (1 - 0.995) / pace) if pace else 0}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.eln.aux_decoders > len(self.eln.alphas):
            raise InputError(
                f"eln.aux_decoders is {self.eln.aux_decoders}, but eln.alphas holds only "
                f"{len(self.eln.alphas)}. Give one alpha for each decoder.",
                "eln.aux_decoders",
                "eln.alphas",
            )
        for name, network in (("model", self.model), ("eln", self.eln)):
            if network.backbone == "narrow" and network.weights:
                raise InputError(
                    f"the narrow encoder has no pretrained weights. Set {name}.weights to null, "
                    f"or {name}.backbone to a ResNet.",
                    f"{name}.weights",
                    f"{name}.backbone",
                )
        if self.augment.cutmix_area[0] > self.augment.cutmix_area[1]:
            raise InputError("augment.cutmix_area should be [least, most].", "augment.cutmix_area")
        images = max(self.batch.labeled, self.batch.unlabeled)
        if images * self.data.crop[0] * self.data.crop[1] > _MOST_BATCH_PIXELS:
            raise InputError(
                f"a batch may have at most {_MOST_BATCH_PIXELS:,} pixels. Lower data.crop or batch.",
                *("data.crop", "batch.labeled", "batch.unlabeled"),
            )
        if (self.runtime.gpus or 0) > 1:
            raise InputError("a trial uses at most one GPU. Lower runtime.gpus.", "runtime.gpus")
        return self

    @property
    def supervised(self) -> bool:
        """Does training leave the unlabelled images alone?"""
        return self.filter == "supervised" or not (self.loss.pseudo or self.loss.contra)

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key, as JSON values."""
        flat = _flatten(self.model_dump(mode="json", exclude={"filter_options"}))
        return flat | {f"filter_options.{key}": value for key, value in self.filter_options.items()}


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat.update(_flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat


@functools.cache
def setting_fields(section: type[Section] = Settings, prefix: str = "") -> dict[str, FieldInfo]:
    """The definition of every setting, under its dotted key."""
    fields = {}
    for name, field in section.model_fields.items():
        if isinstance(field.default, Section):
            fields.update(setting_fields(type(field.default), f"{prefix}{name}."))
        else:
            fields[prefix + name] = field
    return fields
