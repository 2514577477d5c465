"""Phase keys: work is named by what determines it, and by nothing else."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from eln_study.config.arms import Arm
from eln_study.config.background import background_class
from eln_study.config.methods import Traits
from eln_study.config.network_settings import HUB, PLAIN_DINOV2, TIMM
from eln_study.config.overrides import TERMS, marks_of
from eln_study.config.phases import PHASES, Phase, depends_on_length, has_reached
from eln_study.config.read_by import Read, Use
from eln_study.config.seeds import digest
from eln_study.config.settings import Evaluation, Network, Settings
from eln_study.config.value_types import is_reference
from eln_study.data.catalog import Catalog, Sample, Subset
from eln_study.data.classes import without_mirror
from eln_study.errors import InputError
from eln_study.models import hub
from eln_study.plugins.plugin import Plugins
from eln_study.plugins.snapshot import FileSnapshot
from eln_study.workspace.store import Key

WEIGHTS = ("model.weights", "eln.weights")
_DATA_SIZE = ("data.size", "data.resize", "data.crop")
_ENCODER = ("model.backbone", "model.weights", "model.width", "model.unet")
_ENCODING = ("data.resize", "cache.stride", "cache.precision")
_PERTURBATION = {"flip", "jitter", "jitter_chance", "grayscale", "blur"}
_CACHE_BIASES = (f"{TIMM}tiny_vit", f"{TIMM}efficientvit_m")
_ALWAYS_KEYED = {
    "": "seed filter threshold tau beta precision",
    "data.": "labeled size resize crop",
    "model.": "backbone weights width channels low_channels rates dropout embedding",
    "eln.": "backbone weights width channels low_channels rates dropout aux_decoders alphas "
    "alpha_scale slices",
    "steps.": "pretrain eln semi",
    "batch.": "labeled unlabeled",
    "optim.": "lr backbone_scale weight_decay semi_scale schedule",
    "augment.": "flip jitter grayscale",
    "loss.": "pseudo contra contra_pixels",
    "released.": "clean_view reset_student_every pooled_contra eln_logits pseudo_over_kept",
    "log.": "every evaluate_every",
}


@dataclass(frozen=True)
class ImageHashes:
    """Hashes of what a replicate's images decode to, by the part that they play."""

    labeled: str
    unlabeled: str
    hidden: str
    """The masks of the unlabelled images."""
    val: str
    test: str

    @classmethod
    def of(cls, catalog: Catalog, subset: Subset) -> ImageHashes:
        pool = catalog.train + catalog.extra
        labeled, unlabeled = (
            [pool[p] for p in part] for part in (subset.labeled, subset.unlabeled)
        )
        return cls(
            digest(catalog.classes, [(s.content, s.mask_content) for s in labeled]),
            digest([s.content for s in unlabeled]),
            digest([s.mask_content for s in unlabeled]),
            digest([(s.content, s.mask_content, s.volume) for s in catalog.val]),
            digest([(s.content, s.mask_content, s.volume) for s in catalog.test]),
        )


@dataclass(eq=False, repr=False)
class KeyInputs:
    """All that a trial's weights and scores depend on, hardware and libraries aside."""

    arm: Arm
    replicate: int
    code: str
    """The version of the training code."""
    precision: str
    """What `settings.precision` comes to."""
    data: str
    """Names the catalog. Catalogs are large, so a trial travels to its worker without its own."""
    catalog: Catalog
    subset: Subset
    images: ImageHashes
    traits: Traits
    read: dict[Phase, dict[str, Any]]
    """The settings that each phase reads, with hashes for those that name code or weights."""

    @property
    def name(self) -> str:
        return f"{self.arm.name} / r{self.replicate}"

    @cached_property
    def background(self) -> int | None:
        """The class that Dice leaves out."""
        return background_class(self.arm.settings.evaluation.background, self.catalog.class_names)

    @cached_property
    def scheduled(self) -> bool:
        return self.traits.scheduled or depends_on_length(self.arm.settings.flat())


def phase_keys(trial: KeyInputs) -> tuple[Key, ...]:
    settings, images = trial.arm.settings, trial.images
    trained_on = [] if settings.supervised else [images.unlabeled]
    trained_on += [images.hidden] if settings.filter == "oracle" else []
    validation, scoring = _view(trial, trial.background, trial.catalog.absent)
    *stage_1, semi = _chain(trial, [trial.code, images.labeled, trial.replicate], trained_on, {})
    return (*(Key(*key, validation) for key in stage_1), Key(*semi, validation, scoring))


def views_of_same_counts(trial: KeyInputs) -> list[tuple[str, str]]:
    """What 0.2.0 may have scored the trial for: the same images, with means over other classes."""
    return [_view(trial, background, {}) for background in (0, trial.background)]


def _view(
    trial: KeyInputs, background: int | None, absent: dict[str, list[int]]
) -> tuple[str, str]:
    """A key's `validation` and `scoring`."""
    settings, images = trial.arm.settings, trial.images
    unlabeled = [] if settings.supervised else [images.unlabeled, images.hidden]
    usual = Evaluation().flat()
    evaluation = {
        f"evaluation.{key}": value
        for key, value in settings.evaluation.flat().items()
        if value != usual[key] and key != "background"
    }
    unusual: list[Any] = [] if background == 0 else [{"background": background}]
    if not trial.traits.filter_ranks:
        unusual.append("no AUROC")
    validation = digest(images.val, evaluation, *absent.get("val", ()))
    return validation[:12], digest(images.test, unlabeled, *unusual, *absent.get("test", ()))[:12]


def trial_id(trial: KeyInputs, scope: str) -> str:
    """Also changes with what changes only a trial's record: its name, all data, and logging.

    Stored records and MLflow runs go by it, so its parts and their order must stay.
    """
    settings, catalog, subset = trial.arm.settings, trial.catalog, trial.subset
    start = [trial.code, catalog.fingerprint, trial.replicate, subset.labeled]
    written = {
        key: settings.flat()[key] for key in ("precision", "log.every", "log.evaluate_every")
    }
    phases = _chain(trial, start, None if settings.supervised else subset.unlabeled, written)
    more = (
        [trial.precision] if settings.precision == "auto" and trial.precision != "float32" else []
    )
    if any(sample.volume for sample in catalog.val):
        more += [trial.images.val, trial.images.test]
    return digest(trial.name, scope, phases, stated_settings(settings), *more)


def unless_default(choices: list[Any], defaults: list[Any]) -> list[Any]:
    """For a hash that must stay what it was before there was a choice."""
    return [] if choices == defaults else choices


def _chain(
    trial: KeyInputs, start: Any, unlabeled: Any, more: dict[str, Any]
) -> list[tuple[str, int]]:
    """Each phase's lineage and length. It hashes the phase before it, or else `start`."""
    keys, previous = [], start
    for phase in PHASES:
        steps = trial.arm.settings.steps.of(phase)
        parts = [previous, phase, trial.read[phase] | more]
        if phase == "semi":
            parts += [unlabeled, steps if trial.scheduled else None]
        previous = (digest(*parts), steps)
        keys.append(previous)
    return keys


def phase_inputs(
    settings: Settings,
    settled: dict[str, str],
    traits: Traits,
    plugins: Plugins,
    pinned: FileSnapshot,
) -> tuple[dict[Phase, dict[str, Any]], dict[str, Weights]]:
    """What each phase reads, with hashes for code and weights; and those weights, by network.

    `settled` holds what each precision comes to. Those count even where they are `auto`.
    """
    read = {phase: settings_read(settings, phase, traits) | settled for phase in PHASES}
    weights = {
        name: pin_weights(getattr(settings, name), f"{name}.weights", pinned)
        for name in ("model", "eln")
        if read["semi"].get(f"{name}.weights")
    }
    contents = corrected_values(settings)
    contents |= {f"{name}.weights": one.identity for name, one in weights.items()}
    for key, plugin in plugins.by_setting.items():
        contents[key] = [read["semi"].get(key), plugin.version]
    hashed = {phase: {k: contents.get(k, v) for k, v in read[phase].items()} for phase in PHASES}
    return hashed, weights


def settings_read(settings: Settings, phase: Phase, traits: Traits) -> dict[str, Any]:
    """The settings that can change a phase's weights, apart from its length.

    A user's method may read anything, so all of them count in the phases that it runs.
    """
    flat = keyed_settings(settings) | {"eln.alphas": list(settings.eln.active_alphas)}
    flat.pop("eln.alpha_scale")  # it is in the alphas
    own = is_reference(settings.method) and not settings.supervised
    if own and has_reached(phase, traits.method.first_phase):
        return {key: value for key, value in flat.items() if _can_count(key, settings)}
    return {
        key: value
        for key, value in flat.items()
        if _can_count(key, settings)
        and not key.startswith("steps.")
        and _is_read(key, settings, phase, traits)
    }


def stated_settings(settings: Settings) -> dict[str, Any]:
    """The settings that tell one trial's record from another's: all but paths and hardware."""
    return {
        key: value
        for key, value in keyed_settings(settings).items()
        if key == "data.labeled"
        or not (key in ("device", *WEIGHTS) or key.startswith("runtime.") or chooses_data(key))
    }


def chooses_data(key: str) -> bool:
    """Does it only choose images and what they decode to? A key holds what was chosen."""
    return key.startswith("data.") and key not in _DATA_SIZE


def first_reader(key: str, kind: type[Settings] = Settings) -> Phase | None:
    """The earliest phase that a setting can change, whatever the other settings are."""
    if key.startswith("steps."):
        return next(phase for phase in PHASES if key == f"steps.{phase}")
    firsts = [mark.since for mark in _marks(key, kind)]
    if None in firsts:
        return None
    return max(filter(None, firsts), key=PHASES.index, default="pretrain")


def _can_count(key: str, settings: Settings) -> bool:
    if key.startswith(f"{TERMS}.") and key.split(".")[2] not in settings.loss.active_terms:
        return False
    return not chooses_data(key) and first_reader(key, type(settings)) is not None


def _is_read(key: str, settings: Settings, phase: Phase, traits: Traits) -> bool:
    if not (marks := _marks(key, type(settings))):
        return True
    use = Use.of(key, settings, phase, traits)
    return all(mark.since and has_reached(phase, mark.since) and mark.when(use) for mark in marks)


@functools.cache
def _marks(key: str, kind: type[Settings]) -> list[Read]:
    return [mark for mark in marks_of(key, kind) if isinstance(mark, Read)]


class FrozenKeys(NamedTuple):
    encoder: Key
    """Its weights, stored once for `export`."""
    views: tuple[Key, ...]
    """The clean view, and then the perturbed ones. Empty without the feature cache."""


def frozen_keys(trial: KeyInputs) -> FrozenKeys | None:
    settings, read = trial.arm.settings, trial.read["pretrain"]
    if not settings.model.frozen:
        return None
    encoder = digest(trial.code, {k: v for k, v in read.items() if k.startswith(_ENCODER)})
    if not settings.cache.enabled:
        return FrozenKeys(Key(encoder, 0), ())
    clean = digest(encoder, settings.model.maps_read, [read.get(key) for key in _ENCODING])
    augment = without_mirror(settings.augment, trial.catalog.class_names)
    perturbation = augment.model_dump(include=_PERTURBATION)
    count = settings.cached_views(trial.traits.method.views)
    views = [clean, *(digest(clean, perturbation, number) for number in range(count))]
    return FrozenKeys(Key(encoder, 0), tuple(Key(view, 0) for view in views))


def images_of_view(catalog: Catalog, view: int) -> dict[str, Sample]:
    """By content. Only training images are perturbed."""
    samples = catalog.train + catalog.extra + (() if view else catalog.val + catalog.test)
    return {sample.content: sample for sample in samples}


class Weights(NamedTuple):
    source: str
    """What a worker loads: a file, a fixed revision on the hub, or `imagenet`."""
    identity: str
    """What stands for them in keys."""
    is_file: bool = False


def pin_weights(network: Network, setting: str, pinned: FileSnapshot) -> Weights:
    """`imagenet` stays a word only where it means a fixed URL, as it does in torchvision."""
    source = network.weights
    assert source is not None
    if source == "imagenet" and network.backbone.startswith(TIMM):
        source = hub.published_address(network.backbone) or source
    try:
        if source.startswith(HUB):
            found = pinned.once(source, lambda: hub.fetch(source, setting))
            return Weights(found.address, pinned.hash(found.path))
        if source != "imagenet":
            return Weights(source, pinned.hash(source), is_file=True)
    except OSError as error:
        raise InputError(f"{setting}: cannot read {source}: {error.strerror}.", setting) from None
    return Weights(source, source)


def keyed_settings(settings: Settings) -> dict[str, Any]:
    """Any other setting counts only away from its default, so that a new one retrains nothing."""
    defaults = _unkeyed_defaults(type(settings))
    return {k: v for k, v in settings.flat().items() if k not in defaults or defaults[k] != v}


@functools.cache
def _unkeyed_defaults(kind: type[Settings]) -> dict[str, Any]:
    always = {start + name for start, names in _ALWAYS_KEYED.items() for name in names.split()}
    return {key: value for key, value in kind().flat().items() if key not in always}


def corrected_values(settings: Settings) -> dict[str, Any]:
    """What stands in keys for a setting whose effect has been corrected since it was released."""
    corrections = {}
    if 0 < settings.released.reset_student_every <= settings.steps.semi:
        corrections["released.reset_student_every"] = "before a step"
    for name, network in (("model", settings.model), ("eln", settings.eln)):
        backbone, weights = network.backbone, network.weights or ""
        if PLAIN_DINOV2 in backbone:
            corrections[f"{name}.backbone"] = "no antialiasing"
        of_a_tag = backbone.startswith(TIMM) and weights.startswith(HUB)
        if of_a_tag and hub.normalization(backbone, weights) != hub.normalization(backbone):
            corrections[f"{name}.backbone"] = "normalised as its weights"
    if settings.model.backbone.startswith(_CACHE_BIASES) and not settings.model.frozen:
        corrections["beta"] = "the teacher's biases follow"
    if settings.method in ("unimatch", "unimatch_v2", "cps"):
        corrections["loss.pseudo"] = "as in the authors' code"  # unlike `method`, read only in semi
    if settings.model.head == "dpt":
        corrections["model.head"] = "as in UniMatch V2"
    return {key: [settings.flat()[key], change] for key, change in corrections.items()}
