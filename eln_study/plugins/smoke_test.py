"""Runs a user's class once on a small random batch, so that no trial finds its faults."""

import copy
import io
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from eln_study.config.methods import MethodTraits
from eln_study.config.settings import PHASES, Settings
from eln_study.config.training_settings import Runtime
from eln_study.config.value_types import import_class
from eln_study.methods import method_class, random_inputs
from eln_study.methods.base import Method
from eln_study.methods.curves import check_name
from eln_study.methods.filters import Prediction, build_filter, select
from eln_study.methods.filters.paper import NetworkFilter, input_channels
from eln_study.methods.self_training import SelfTraining
from eln_study.methods.views import Loss, build_term, call_term
from eln_study.models.encoders import build_encoder
from eln_study.models.segmenter import Segmenter
from eln_study.models.side_effects import seeded

Shown = tuple[dict[str, Any], list[str]]
"""The fields of `Traits` that a class sets, and notices about it."""
_LONGEST_SIDE = 64
_BATCH_PARTS = ("images", "truth", "clean", "inside", "hidden")


def smoke_test(kind: str, setting: str, settings: Settings, classes: int) -> Shown:
    tries = {
        "encoder": _encoder,
        "head": _head,
        "filter": _filter,
        "loss": _loss,
        "method": _method,
    }
    plain = settings.changed(model={"weights": None}, runtime=Runtime(), precision="float32")
    sees_small_copies = settings.cache.enabled and kind not in ("encoder", "head")
    real = settings.small_size if sees_small_copies else settings.data.crop

    def attempt(size: Sequence[int]) -> Shown:
        with seeded(0):
            return tries[kind](setting, plain.changed(data={"crop": size}), classes)

    if max(real) > _LONGEST_SIDE:
        with suppress(Exception):  # a class may take only some sizes, so the real one decides
            return attempt([min(side, _LONGEST_SIDE) for side in real])
    return attempt(real)


def silent_smoke_test(kind: str, setting: str, settings: Settings, classes: int) -> Shown:
    """For `eln-study try`, where output, breakpoints and errors belong to the real batches."""
    with (
        mock.patch("sys.breakpointhook"),
        mock.patch("pdb.set_trace"),
        redirect_stdout(io.StringIO()),
        suppress(Exception),
    ):
        if kind != "loss":
            return smoke_test(kind, setting, settings, classes)
        # No phase of stage 1 depends on a loss, so it only has to show what it imports.
        import_class(settings.loss.terms[setting.split(".")[2]].reference, Loss)
    # With these traits, no stored phase is taken in which the class may have a part.
    unknown: dict[str, dict[str, Any]] = {
        "filter": {"filter_learns": True},
        "method": {"method": MethodTraits(first_phase="pretrain")},
    }
    return unknown.get(kind, {}), []


def _encoder(setting: str, settings: Settings, classes: int) -> Shown:
    of_eln = setting == "eln.backbone"
    inputs = input_channels(classes) if of_eln else 3
    encoder = build_encoder(settings.eln if of_eln else settings.model, inputs)
    maps = encoder.to(memory_format=torch.channels_last)(random_inputs.images(settings, inputs))
    if not isinstance(maps, list | tuple) or not maps or not all(map(_is_map, maps)):
        raise TypeError("forward should return a list of maps, each (B, channels, h, w)")
    channels = tuple(one.shape[1] for one in maps)
    if channels != encoder.channels:
        raise ValueError(f"its maps have {channels} channels, but it declares {encoder.channels}")
    if not (of_eln or settings.model.frozen):
        copy.deepcopy(encoder)  # as for a teacher
    return {}, []


def _head(setting: str, settings: Settings, classes: int) -> Shown:
    student, images = Segmenter(settings.model, classes), random_inputs.images(settings)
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
    images = random_inputs.images(settings)

    @torch.no_grad()
    def maps() -> list[Tensor]:
        return list(Segmenter(settings.model, classes).encoder(images))

    prediction = Prediction(images, random_inputs.images(settings, classes), _maps=maps)
    score = select(built, prediction).score
    if built.learns():
        built.train().loss(prediction, random_inputs.labels(settings, classes)).backward()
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
    method = Method(random_inputs.networks(settings, classes))
    view = random_inputs.view(method)
    loss = build_term(term, classes, method.student.decoder.width)
    value = call_term(loss, view, progress=0.5)
    if value.requires_grad:
        value.backward()
        view.labeled.backward()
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
    kind, networks = method_class(settings), random_inputs.networks(settings, classes)
    _check_views(kind.views)
    batch = random_inputs.batch(networks, kind.views)
    labeled = {name: batch[name] for name in batch if name.startswith(("images", "truth"))}
    for phase in PHASES[PHASES.index(kind.first_phase()) :]:
        networks.enter(phase, restoring=True)  # which loads no pretrained weights
        method = kind.for_phase(networks)
        logged = method.run(batch if phase == "semi" else labeled, 0)
        for name in logged:
            check_name(name)
    scores = list(method.scores(lambda _: 0.0))
    for name in scores:
        check_name(name, "score")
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
    if not isinstance(views, tuple | list) or len({*views} - {*_BATCH_PARTS}) < len(views):
        raise ValueError(f"views should be a tuple of different names, none of {_BATCH_PARTS}")


def _is_map(one: object) -> bool:
    return isinstance(one, Tensor) and one.ndim == 4 and len(one) == random_inputs.IMAGES
