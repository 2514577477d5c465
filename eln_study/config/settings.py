"""Every setting of one training. The defaults are the paper's; recipes change them.

The settings reference and the JSON Schema are generated from these models. A new setting's default
must mean "as before", because keys leave it out. Its marks, from `read_by.py`, say which phases
read it.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from eln_study.config import read_by as r
from eln_study.config import value_types as v
from eln_study.config.data_settings import Data
from eln_study.config.methods import FILTERS, METHODS, NETWORK_FILTERS
from eln_study.config.network_settings import Cache, Eln, Model, Network, check_served
from eln_study.config.phases import PHASES, Phase
from eln_study.config.training_settings import (
    Augment,
    Batch,
    Evaluation,
    Log,
    Loss,
    Optim,
    Released,
    Runtime,
    Steps,
)
from eln_study.config.value_types import Section, is_reference, one_of_or_own
from eln_study.errors import InputError

__all__ = ["FILTERS", "PHASES", "Augment", "Evaluation", "Model", "Network", "Phase"]

VOID = 255
_MOST_BATCH_PIXELS = 2**29


class Settings(Section):
    seed: v.Count = 0
    """With the replicate's number, seeds every source of randomness."""
    method: Annotated[str, v.Text, one_of_or_own([*METHODS]), r.BY_METHOD] = "eln"
    """The training method. Each brings [its published defaults](method.md#other-methods)."""
    method_options: Annotated[v.Options, r.BY_METHOD, r.only_with_own("method")] = Field(
        default_factory=dict
    )
    """Keyword arguments for your own method."""
    filter: Annotated[str, v.Text, one_of_or_own(FILTERS), r.BY_FILTER] = "eln"
    """The [filter](method.md#filters) that decides which pseudo labels are used."""
    filter_options: Annotated[v.Options, r.BY_FILTER, r.only_with_own("filter")] = Field(
        default_factory=dict
    )
    """Keyword arguments for your own filter."""
    threshold: Annotated[v.Probability, r.by_filters("threshold")] = 0.9
    """The `threshold` filter keeps pixels whose top probability is above this."""
    momentum: Annotated[v.Probability | None, r.by_filters("freematch", "softmatch")] = None
    """Momentum of the running means in `freematch` and `softmatch`. Unset: `beta`."""
    entropy_share: Annotated[v.BelowOne, r.by_filters("entropy")] = 0.2
    """The share of pixels that the `entropy` filter drops at first. It falls to 0 in stage 2."""
    tau: Annotated[v.Positive, r.BY_CONTRA] = 0.5
    """Temperature of the contrastive loss."""
    beta: Annotated[v.Probability, r.BY_TEACHER_OR_FILTER] = 0.995
    """The teacher's EMA momentum: the share of its weights that it keeps at each step."""
    device: Annotated[Literal["auto", "cpu", "cuda"], r.NEVER] = "auto"
    """`auto` uses CUDA if it is available."""
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    """`auto` is mixed bfloat16 on a GPU that has it, and float32 elsewhere."""
    data: Data = Data()
    model: Model = Model()
    eln: Annotated[Eln, r.BY_FILTER_TRAINING] = Eln()
    cache: Cache = Cache()
    steps: Steps = Steps()
    batch: Batch = Batch()
    optim: Optim = Optim()
    augment: Augment = Augment()
    loss: Loss = Loss()
    released: Released = Released()
    evaluation: Annotated[Evaluation, r.NEVER] = Evaluation()
    log: Annotated[Log, r.NEVER] = Log()
    runtime: Annotated[Runtime, r.NEVER] = Runtime()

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
            if is_reference(network.backbone) and network.weights == "imagenet":
                message = f"your own encoder has no published weights. Give {name}.weights a file."
                raise InputError(message, f"{name}.weights", f"{name}.backbone")
        if self.cache.enabled:
            if not self.model.frozen:
                message = (
                    "the feature cache needs model.frozen. Set that, or cache.enabled to false."
                )
                raise InputError(message, "cache.enabled", "model.frozen")
            check_served(self.cache, self.data, self.augment, self.evaluation)
        if self.method == "cps" and self.filter not in ("none", "supervised"):
            raise InputError("cps uses no filter. Set filter to none.", "method", "filter")
        for name in ("cutmix_area", "rescale"):
            least, most = getattr(self.augment, name)
            if least > most:
                raise InputError(f"augment.{name} should be [least, most].", f"augment.{name}")
        images = max(self.batch.labeled, self.batch.unlabeled)
        if images * self.data.crop[0] * self.data.crop[1] > _MOST_BATCH_PIXELS:
            raise InputError(
                f"a batch may have up to {_MOST_BATCH_PIXELS:,} pixels. Lower data.crop or batch.",
                *("data.crop", "batch.labeled", "batch.unlabeled"),
            )
        if (self.runtime.gpus or 0) > 1:
            raise InputError("a trial uses at most one GPU. Lower runtime.gpus.", "runtime.gpus")
        return self

    @model_validator(mode="after")
    def _batches_suffice(self) -> Self:
        pooling = "{} has BatchNorm after its pooling".format
        needs = []
        if self.model.head == "deeplab":
            needs.append(("labeled", "model.head", pooling("the head deeplab")))
        if not self.supervised:
            if self.model.head == "deeplab":
                needs.append(("unlabeled", "model.head", pooling("the head deeplab")))
            if self.filter in NETWORK_FILTERS:
                needs.append(("labeled", "filter", pooling(f"the filter {self.filter}")))
            if self.augment.cutmix:
                needs.append(("unlabeled", "augment.cutmix", "CutMix pastes from another image"))
        for batch, setting, cause in needs:
            if getattr(self.batch, batch) == 1:
                message = f"batch.{batch} is 1, but {cause}, which needs two. Raise it."
                raise InputError(message, f"batch.{batch}", setting)
        return self

    @property
    def small_size(self) -> tuple[int, int]:
        """With the feature cache: the size at which losses and filters work."""
        assert self.data.resize is not None
        return self.data.resize[0] // self.cache.stride, self.data.resize[1] // self.cache.stride

    def cached_views(self, of_method: int) -> int:
        """The perturbed views of each image in the cache, for a method that has so many."""
        perturbs = of_method or self.augment.perturb_labeled
        return max(self.cache.views, of_method) if perturbs else 0

    @property
    def contrasts(self) -> bool:
        return self.method == "eln" and bool(self.loss.contra)

    @property
    def supervised(self) -> bool:
        """Does training leave the unlabelled images alone? Every method then trains the same."""
        losses = self.loss.pseudo or self.contrasts or self.loss.active_terms
        return self.filter == "supervised" or not (losses or is_reference(self.method))
