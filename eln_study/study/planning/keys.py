"""Phase keys: work is named by what determines it.

Every setting counts toward every key unless it is declared here not to. A forgotten declaration
costs some sharing; it never passes off one result as another.
"""

from __future__ import annotations

import ast
import functools
import hashlib
from pathlib import Path
from typing import Any

from eln_study.config.seeds import digest
from eln_study.config.settings import PHASES, Phase, Settings
from eln_study.data.catalog import Catalog, Subset
from eln_study.errors import InputError
from eln_study.study.planning.own_filter import OwnFilter
from eln_study.workspace.store import Key

_TRAINING_CODE = (
    "training/*.py",
    "models/*.py",
    "data/feeding/*.py",
    "data/generated.py",
    "config/seeds.py",
)

# A name that ends in a dot stands for its whole section.
_NEVER = ("device", "runtime.")
# These only choose the images and their classes, and the key holds what they chose.
_DATA_CHOICE = (
    *("data.root", "data.layout", "data.labeled", "data.classes", "data.class_names", "data.void"),
    *("data.binary", "data.colors", "data.images", "data.masks", "data.val_images"),
    *("data.val_masks", "data.test_images", "data.test_masks", "data.unlabeled_images"),
    *("data.image_suffix", "data.mask_suffix", "data.sbd", "data.train_list", "data.val_list"),
    *("data.labeled_list", "data.unlabeled_list", "data.holdout", "data.maskless"),
    *("data.ids_repeat", "data.generated."),
)
_FILTER = ("filter", "filter_options.")
_FILTER_NETWORK = (
    *("eln.backbone", "eln.weights", "eln.width", "eln.channels", "eln.low_channels"),
    *("eln.rates", "eln.dropout", "released.eln_logits"),
)
_FILTER_TRAINING = ("eln.aux_decoders", "eln.alphas", "eln.slices")
_CONTRA = ("tau", "loss.contra_pixels", "released.pooled_contra")
_PSEUDO = ("released.pseudo_over_kept",)
_UNLABELED = (
    *("beta", "batch.unlabeled", "augment.jitter", "augment.grayscale"),
    *("loss.pseudo", "loss.contra", "released.clean_view", "released.reset_student_every"),
    *_CONTRA,
    *_PSEUDO,
)
_STAGE_2 = ("optim.semi_scale", "optim.schedule")


def _without(flat: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    sections = tuple(name for name in names if name.endswith("."))
    return {k: v for k, v in flat.items() if k not in names and not k.startswith(sections)}


def settings_read(settings: Settings, phase: Phase, own: OwnFilter | None = None) -> dict[str, Any]:
    """The settings that can change what a phase computes, apart from its length."""
    built_in_network = settings.filter in ("eln", "secn")
    learns = not settings.supervised and (own.learns if own else built_in_network)
    learns = learns and phase != "pretrain"
    self_trains = phase == "semi" and not settings.supervised
    unread: tuple[str, ...] = (*_NEVER, *_DATA_CHOICE, "steps.", "eln.alpha_scale")
    for applies, names in (
        (learns or self_trains, _FILTER),
        (own, ("filter_options.",)),
        (learns, _FILTER_TRAINING),
        (learns and built_in_network, _FILTER_NETWORK),
        (settings.eln.aux_decoders, ("eln.slices",)),
        (phase == "semi", _STAGE_2),
        (self_trains, _UNLABELED),
        (self_trains and settings.filter == "threshold", ("threshold",)),
        (settings.loss.contra, _CONTRA),
        (settings.loss.pseudo, _PSEUDO),
        (settings.model.backbone == "narrow", ("model.width",)),
        (settings.eln.backbone == "narrow", ("eln.width",)),
    ):
        unread += () if applies else names
    flat = settings.flat() | {"eln.alphas": list(settings.eln.active_alphas)}
    if own:
        flat["filter"] = [settings.filter, own.version]
    read = _without(flat, unread)
    for key in read.keys() & {"model.weights", "eln.weights"}:
        read[key] = _weights_identity(read[key], key)
    return read


def phase_keys(
    settings: Settings,
    replicate: int,
    catalog: Catalog,
    subset: Subset,
    own: OwnFilter | None = None,
) -> tuple[Key, ...]:
    previous: Any = [code_version(), catalog.fingerprint, replicate, subset.labeled]
    keys = []
    for phase in PHASES:
        steps = settings.steps.of(phase)
        parts = [previous, phase, settings_read(settings, phase, own)]
        if phase == "semi":
            parts.append(None if settings.supervised else subset.unlabeled)
            parts.append(None if settings.optim.schedule == "constant" else steps)
        keys.append(previous := Key(digest(*parts), steps))
    return tuple(keys)


def stated_settings(settings: Settings) -> dict[str, Any]:
    """The settings that tell one trial's record from another's: all but paths and hardware."""
    paths = (
        *(name for name in _DATA_CHOICE if name != "data.labeled"),
        "model.weights",
        "eln.weights",
    )
    return _without(settings.flat(), (*_NEVER, *paths))


def chooses_data(key: str) -> bool:
    return not _without({key: None}, _DATA_CHOICE)


@functools.cache
def code_version() -> str:
    """A hash of the training code. Comments, docstrings and formatting play no part."""
    package = Path(__file__).parents[2]
    files = sorted(path for pattern in _TRAINING_CODE for path in package.glob(pattern))
    return digest([_statements(path.read_text(encoding="utf-8")) for path in files])[:12]


def _statements(source: str) -> list[Any]:
    # Spelled out, because ast.dump and ast.unparse differ between versions of Python.
    def spell(node: Any) -> Any:
        if isinstance(node, list):
            return [spell(item) for item in node if not _is_docstring(item)]
        if not isinstance(node, ast.AST):
            return repr(node)
        fields = {k: spell(v) for k, v in ast.iter_fields(node) if v is not None and v != []}
        return [type(node).__name__, fields]

    return list(spell(ast.parse(source).body))


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _weights_identity(source: str | None, setting: str) -> str | None:
    if source is None or source == "imagenet":
        return source
    try:
        status = Path(source).stat()
        return _file_hash(source, status.st_size, status.st_ctime_ns)
    except OSError as error:
        raise InputError(f"{setting}: cannot read {source}: {error.strerror}.", setting) from None


@functools.cache
def _file_hash(path: str, *_stamp: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
