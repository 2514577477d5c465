"""The sections of the settings that say how networks are trained, scored and logged."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from eln_study.config import read_by as r
from eln_study.config import value_types as v
from eln_study.config.phases import PHASES, Phase
from eln_study.config.value_types import Section, one_of_or_own

Jitter = tuple[v.Probability, v.Probability, v.Probability, v.Hue]
Zoom = Annotated[float, Field(ge=1, le=4), BeforeValidator(v.parse_number)]
Scale = Annotated[v.Positive, Field(le=4)]
Shares = tuple[v.Ratio, v.Ratio]
Degrees = Annotated[float, Field(ge=0, le=180), BeforeValidator(v.parse_number)]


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
    """Labelled images per step. BatchNorm after ASPP's pooling, in DeepLab and ELN, needs two."""
    unlabeled: Annotated[v.BatchSize, r.SELF_TRAINING] = 6
    """Unlabelled images per step."""


class Optim(Section):
    name: Literal["adamw", "sgd"] = "adamw"
    """The optimiser. SGD usually needs a much higher `optim.lr`."""
    momentum: Annotated[v.BelowOne, r.only_with("name", "sgd")] = 0.9
    """SGD's momentum."""
    lr: v.Positive = 1e-4
    """The learning rate, constant through stage 1."""
    backbone_scale: v.NonNegative = 0.1
    """Multiplies the learning rate of encoders."""
    weight_decay: v.NonNegative = 1e-5
    """The weight decay."""
    semi_scale: Annotated[v.Positive, r.STAGE_2] = 1.0
    """Multiplies the learning rate in stage 2."""
    schedule: Annotated[Literal["constant", "poly"], r.STAGE_2] = "constant"
    """The learning rate's schedule in stage 2. `poly` decays to zero with power 0.9."""


class Augment(Section):
    flip: v.Probability = 0.5
    """Chance of a horizontal flip."""
    flip_pairs: Annotated[tuple[tuple[str, str], ...] | None, r.NEVER] = None
    """Classes that a flip exchanges, as `[[left_eye, right_eye]]`. Unset: found by their names."""
    rescale: Annotated[tuple[Scale, Scale], r.STAGE_2] = (1.0, 1.0)
    """In stage 2, each image is scaled by a factor from this range before it is cropped."""
    jitter: Annotated[Jitter, r.BY_PERTURBATION] = (0.4, 0.4, 0.4, 0.1)
    """The student's colour jitter: brightness, contrast, saturation, hue."""
    jitter_chance: Annotated[v.Probability, r.BY_PERTURBATION] = 1.0
    """Chance that the student's view gets the colour jitter."""
    grayscale: Annotated[v.Probability, r.BY_PERTURBATION] = 0.2
    """Chance that the student sees an unlabelled image in grey."""
    blur: Annotated[v.Probability, r.BY_PERTURBATION] = 0.0
    """Chance that the student's view is blurred, with a sigma from 0.1 to 2 pixels."""
    move: Annotated[v.Probability, r.BY_PERTURBATION] = 0.0
    """Chance that the student's view is scaled, shifted, rotated and flipped, with its targets."""
    move_zoom: Annotated[Zoom, r.BY_PERTURBATION, r.only_with("move")] = 1.35
    """A moved view is enlarged or shrunk by up to this factor."""
    move_shift: Annotated[v.BelowOne, r.BY_PERTURBATION, r.only_with("move")] = 0.1
    """A moved view is shifted by up to this share of its sides."""
    move_rotation: Annotated[Degrees, r.BY_PERTURBATION, r.only_with("move")] = 12.0
    """A moved view is rotated by up to this many degrees."""
    cutmix: Annotated[v.Probability, r.BY_PERTURBATION] = 0.0
    """Chance that a box from another image of the batch is pasted into the student's view."""
    cutmix_area: Annotated[Shares, r.BY_PERTURBATION, r.only_with("cutmix")] = (0.1, 0.5)
    """The smallest and the largest share of the view that a pasted box covers."""
    channel_dropout: Annotated[v.BelowOne, r.BY_PERTURBATION] = 0.0
    """The share of the encoder's channels that is dropped in the student's view."""
    labeled: v.Switch = False
    """Scale, rotate and colour-jitter the labelled images, in every phase."""
    labeled_zoom: Annotated[Zoom, r.only_with("labeled")] = 1.35
    """With `augment.labeled`, they are enlarged or shrunk by up to this factor."""
    labeled_rotation: Annotated[Degrees, r.only_with("labeled")] = 12.0
    """With `augment.labeled`, they are rotated by up to this many degrees."""
    labeled_jitter: Annotated[Jitter, r.only_with("labeled")] = (0.4, 0.4, 0.4, 0.1)
    """With `augment.labeled`, their jitter: brightness, contrast, saturation, hue."""
    perturb_labeled: Annotated[v.Switch, r.STAGE_2] = False
    """In stage 2, labelled images get the student's perturbation too: a fair supervised control."""


class Term(Section):
    reference: Annotated[str, v.Text, one_of_or_own(())] = Field(alias="class")
    """Your subclass of `eln_study.Loss`. `NAME` is a name of your choice."""
    weight: v.NonNegative = 1.0
    """Weight of that loss. At 0 it is left out."""
    options: v.Options = Field(default_factory=dict)
    """Keyword arguments for that class."""


class Loss(Section):
    pseudo: Annotated[v.NonNegative, r.SWITCHES_SELF_TRAINING] = 1.0
    """Weight of the self-training loss. 0 skips its work."""
    contra: Annotated[v.NonNegative, r.SWITCHES_SELF_TRAINING, r.BY_ELN_METHOD] = 1.0
    """Weight of ELN's contrastive loss. 0 skips its work."""
    contra_pixels: Annotated[v.Count, r.BY_CONTRA] = 2048
    """Kept pixels sampled per step for the contrastive loss. 0 takes all, which is exact."""
    dice: v.NonNegative = 0.0
    """Weight of a soft Dice loss beside the student's cross-entropy, on masks and pseudo labels."""
    ohem: Annotated[v.Count, r.STAGE_2] = 0
    """In stage 2, sup keeps only [hard pixels](method.md#other-methods): at least so many an image. 0: all."""  # noqa: E501
    terms: Annotated[dict[str, Term], r.SWITCHES_SELF_TRAINING] = Field(default_factory=dict)
    """Your own losses on the unlabelled views, each under a name of your choice."""

    @property
    def active_terms(self) -> dict[str, Term]:
        """By name, so that the order in which they were written changes nothing."""
        return {name: term for name, term in sorted(self.terms.items()) if term.weight}


class Evaluation(Section):
    window: v.Shape | None = None
    """Score and predict through a sliding window of this size. Unset: whole images at once."""
    overlap: v.BelowOne = 0.25
    """The share of a window's side that it has in common with the next."""
    background: Annotated[str | None, v.Text] = None
    """The class that Dice leaves out, by name or number, or `none`. Unset: one whose name says so, or an unnamed class 0."""  # noqa: E501


class Released(Section):
    clean_view: Annotated[v.Switch, r.SELF_TRAINING, r.BY_ELN_METHOD] = False
    """The student also trains on the unperturbed unlabelled image."""
    reset_student_every: Annotated[v.Count, r.SELF_TRAINING, r.BY_ELN_METHOD] = 0
    """Overwrite the student with the teacher at this interval. 0: never. `auto`: 266 at `beta` 0.995, as released, and shorter for a faster teacher."""  # noqa: E501
    pooled_contra: Annotated[v.Switch, r.BY_CONTRA] = False
    """Use the released code's contrastive loss, which pools pairs per class over 8 windows."""
    eln_logits: Annotated[v.Switch, r.BY_ELN_NETWORK] = False
    """ELN is fed logits, not probabilities."""
    pseudo_over_kept: Annotated[v.Switch, r.BY_PSEUDO] = False
    """Divide the pseudo-label loss by the number of kept pixels, not of all pixels."""


class Log(Section):
    every: v.PositiveCount = 50
    """Steps over which each logged loss and rate is averaged."""
    evaluate_every: v.PositiveCount = 2660
    """Steps between scores on the validation set."""


class Runtime(Section):
    cpus: v.Positive | None = None
    """CPUs per trial. Unset: 1, or with a GPU its share of the cores, up to 8."""
    gpus: v.NonNegative | None = None
    """GPUs per trial; with 0.5, two share one. Unset: 1, or a share for narrow networks."""
    loader_workers: Annotated[v.Count, Field(le=256)] | None = None
    """Background loaders: threads for data in memory, else processes. Unset: 0 without a GPU, else `runtime.cpus` - 1, at least 1."""  # noqa: E501
    checkpoint_every: v.PositiveCount = 500
    """Steps between checkpoints within a phase."""
    recompute: v.Switch = False
    """Activation checkpointing in encoders: less memory, more time, the same result."""
    compile: v.Switch = False
    """Use `torch.compile`. It needs a C++ compiler, and saves time only in long trials."""
    retries: v.Count = 2
    """Times that a trial is restarted after its worker died, or its GPU or a loader failed."""

    def loaders(self, cpus: float, gpus: float) -> int:
        """`loader_workers`, for a trial that was given these CPUs and GPUs."""
        if self.loader_workers is not None:
            return self.loader_workers
        return max(1, int(cpus) - 1) if gpus else 0
