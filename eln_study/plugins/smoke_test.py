"""Runs a user's class once on a small random batch, so that no trial finds its faults."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from eln_study.config.methods import MethodTraits
from eln_study.config.seeds import Streams
from eln_study.config.settings import PHASES, Settings
from eln_study.config.training_settings import Runtime
from eln_study.data.loading.batches import Tensors
from eln_study.methods import method_class
from eln_study.methods.base import Method
from eln_study.methods.filters import Prediction, build_filter, select
from eln_study.methods.filters.paper import NetworkFilter, input_channels
from eln_study.methods.self_training import SelfTraining
from eln_study.methods.views import Targets, build_term, call_term
from eln_study.models.encoders import build_encoder
from eln_study.models.segmenter import Segmenter
from eln_study.scores import SCORES
from eln_study.training.networks import Networks

Shown = tuple[dict[str, Any], list[str]]
"""The fields of `Traits` that a class sets, and notices about it."""
_IMAGES, _LONGEST_SIDE = 2, 64
_NAME = re.compile(r"\w[\w-]*(/\w[\w-]*)*", re.ASCII)
_NOT_A_CURVE = ("step", "val/", "pseudo/", *SCORES)
_BATCH_PARTS = ("images", "truth", "clean", "inside", "hidden")


def smoke_test(kind: str, setting: str, settings: Settings, classes: int) -> Shown:
    tries = {
        "encoder": _encoder,
        "head": _head,
        "filter": _filter,
        "loss": _loss,
        "method": _method,
    }
    model = settings.model.model_copy(update={"weights": None})
    plain = settings.model_copy(
        update={"model": model, "runtime": Runtime(), "precision": "float32"}
    )
    sees_small_copies = settings.cache.enabled and kind not in ("encoder", "head")
    real = settings.small_size if sees_small_copies else settings.data.crop

    def attempt(size: Sequence[int]) -> Shown:
        sized = plain.model_copy(update={"data": plain.data.model_copy(update={"crop": size})})
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return tries[kind](setting, sized, classes)

    if max(real) > _LONGEST_SIDE:
        with suppress(Exception):  # a class may take only some sizes, so the real one decides
            return attempt([min(side, _LONGEST_SIDE) for side in real])
    return attempt(real)


def _encoder(setting: str, settings: Settings, classes: int) -> Shown:
    of_eln = setting == "eln.backbone"
    inputs = input_channels(classes) if of_eln else 3
    encoder = build_encoder(settings.eln if of_eln else settings.model, inputs)
    maps = encoder.to(memory_format=torch.channels_last)(_random(settings, inputs))
    if not isinstance(maps, list | tuple) or not maps or not all(map(_is_map, maps)):
        raise TypeError("forward should return a list of maps, each (B, channels, h, w)")
    channels = tuple(one.shape[1] for one in maps)
    if channels != encoder.channels:
        raise ValueError(f"its maps have {channels} channels, but it declares {encoder.channels}")
    if not (of_eln or settings.model.frozen):
        copy.deepcopy(encoder)  # as for a teacher
    return {}, []


def _head(setting: str, settings: Settings, classes: int) -> Shown:
    student, images = Segmenter(settings.model, classes), _random(settings, 3)
    answer = student.decoder(student.encoder(images), images.shape[-2:])
    if not isinstance(answer, list | tuple) or len(answer) != 2 or not all(map(_is_map, answer)):
        raise TypeError("forward should return logits and features, each (B, channels, h, w)")
    logits, features = answer
    if logits.shape[1] != classes:
        raise ValueError(f"its logits have {logits.shape[1]} channels for {classes} classes")
    width = student.decoder.width
    if features.shape[1] != width:
        raise ValueError(
            f"its features have {features.shape[1]} channels, but its width is {width}"
        )
    logits.square().mean().backward()
    copy.deepcopy(student)  # as for a teacher
    return {}, []


def _filter(setting: str, settings: Settings, classes: int) -> Shown:
    built = build_filter(settings, classes).to(memory_format=torch.channels_last)
    images = _random(settings, 3)

    @torch.no_grad()
    def maps() -> list[Tensor]:
        return list(Segmenter(settings.model, classes).encoder(images))

    prediction = Prediction(images, _random(settings, classes), _maps=maps)
    score = select(built, prediction).score
    if built.learns():
        built.train().loss(prediction, _labels(settings, classes)).backward()
    ranks = score is None or not score.isnan().all()
    shown = {
        "filter_learns": bool(built.learns()),
        "loads_eln_weights": isinstance(built, NetworkFilter),
        "filter_ranks": ranks,
    }
    notices = [] if ranks else [f"The filter {settings.filter} scored NaN, which gives no AUROC."]
    return shown | ({"scheduled": True} if built.scheduled else {}), notices


def _loss(setting: str, settings: Settings, classes: int) -> Shown:
    term = settings.loss.terms[setting.split(".")[2]]
    networks = _networks(settings, classes)
    method, batch = Method(networks), _batch(networks, ("view",))
    networks.provide_maps(batch)
    loss = build_term(term, classes, method.student.decoder.width)
    with torch.no_grad():
        output = method.forward(method.student, batch["clean"])
    keep = torch.rand(batch["inside"].shape) < 0.8
    targets = Targets(_labels(settings, classes), keep, output.features, output.coarse_logits)
    value = call_term(loss, method.view(batch, "view", targets), progress=0.5)
    if value.requires_grad:
        value.backward()
    resumed = build_term(term, classes, method.student.decoder.width)
    resumed.load_state_dict(loss.state_dict())
    notices = []
    if not any(p.grad is not None and p.grad.any() for p in method.student.parameters()):
        notices.append(
            f"The loss {term.reference} sent no gradient to the student when it was tried, so it "
            "may change no score. Compute it from view.logits or view.features, without detach()."
        )
    return {"scheduled": True} if loss.scheduled else {}, notices


def _method(setting: str, settings: Settings, classes: int) -> Shown:
    kind, networks = method_class(settings), _networks(settings, classes)
    _check_views(kind.views)
    batch = _batch(networks, kind.views)
    labeled = {name: batch[name] for name in batch if name.startswith(("images", "truth"))}
    for phase in PHASES[PHASES.index(kind.first_phase()) :]:
        networks.enter(phase, restoring=True)  # which loads no pretrained weights
        method = kind.for_phase(networks)
        logged = method.run(batch if phase == "semi" else labeled, 0)
        _check_names(list(logged), "curve", _NOT_A_CURVE)
    scores = list(method.scores(lambda _: 0.0))
    _check_names(scores, "score")
    notices = [
        f"The method {settings.method} sent no gradient to '{name}' when it was tried. A step has "
        "to call backward() on its losses."
        for name, optimizer in networks.optimizers.items()
        if name in networks.scored and not optimizer.state_dict()
    ]
    notices += [
        f"The method {settings.method} never called view_loss(), so the term {name} is unused."
        for name in settings.loss.active_terms
        if f"loss/{name}" not in logged
    ]
    traits = MethodTraits(
        first_phase=kind.first_phase(),
        views=len(kind.views),
        has_filter=issubclass(kind, SelfTraining),
        has_teacher=networks.teacher is not None,
        scores=tuple(f"method/{name}" for name in scores),
    )
    return {"method": traits, "scheduled": True}, notices


def _check_views(views: object) -> None:
    if not isinstance(views, tuple | list) or len({*views, *_BATCH_PARTS}) < len(views) + len(
        _BATCH_PARTS
    ):
        raise ValueError(f"views should be a tuple of different names, none of {_BATCH_PARTS}")


def _check_names(names: list[str], what: str, reserved: tuple[str, ...] = ()) -> None:
    for name in names:
        if not _NAME.fullmatch(name) or name.startswith(reserved):
            raise ValueError(f"MLflow cannot take '{name}' as a {what}. Name it as in 'my/value'")


def _networks(settings: Settings, classes: int) -> Networks:
    return Networks(settings, classes, Streams(0, 0), torch.device("cpu"))


def _batch(networks: Networks, views: tuple[str, ...]) -> Tensors:
    settings, classes = networks.settings, networks.classes
    names, layout = ("images", "clean", *views), torch.channels_last
    batch = {name: _random(settings, 3).contiguous(memory_format=layout) for name in names}
    for name in list(batch) if settings.cache.enabled else ():
        for level, channels in enumerate(networks.student.encoder.channels):
            batch[f"{name}/map{level}"] = torch.randn(_IMAGES, 4, 4, channels)
    batch["truth"] = _labels(settings, classes)
    batch["inside"] = torch.ones_like(batch["truth"], dtype=torch.bool)
    return batch | ({"hidden": batch["truth"]} if settings.filter == "oracle" else {})


def _random(settings: Settings, channels: int) -> Tensor:
    return torch.randn(_IMAGES, channels, *settings.data.crop)


def _labels(settings: Settings, classes: int) -> Tensor:
    return _random(settings, classes).argmax(dim=1)


def _is_map(one: object) -> bool:
    return isinstance(one, Tensor) and one.ndim == 4 and len(one) == _IMAGES
