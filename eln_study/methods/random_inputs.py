"""Random inputs at the size of `data.crop`, on which users' classes are tried and tested."""

import torch
from torch import Tensor

from eln_study.config.seeds import Streams
from eln_study.config.settings import Settings
from eln_study.data.loading.batches import Tensors
from eln_study.methods.base import Method
from eln_study.methods.views import Labeled, Targets, View
from eln_study.training.networks import Networks

IMAGES = 2


def images(settings: Settings, channels: int = 3) -> Tensor:
    return torch.randn(IMAGES, channels, *settings.data.crop)


def labels(settings: Settings, classes: int) -> Tensor:
    return images(settings, classes).argmax(dim=1)


def networks(settings: Settings, classes: int) -> Networks:
    return Networks(settings, classes, Streams(0, 0), torch.device("cpu"))


def batch(networks: Networks, views: tuple[str, ...]) -> Tensors:
    settings = networks.settings
    names, layout = ("images", "clean", *views), torch.channels_last
    batch = {name: images(settings).contiguous(memory_format=layout) for name in names}
    for name in names if settings.cache.enabled else ():
        for level, channels in enumerate(networks.student.encoder.channels):
            batch[f"{name}/map{level}"] = torch.randn(IMAGES, 4, 4, channels)
    batch["truth"] = labels(settings, networks.classes)
    batch["inside"] = torch.ones_like(batch["truth"], dtype=torch.bool)
    return batch | ({"hidden": batch["truth"]} if settings.filter == "oracle" else {})


def view(method: Method) -> View:
    """The student has no gradients yet."""
    given, student = batch(method.networks, ("view",)), method.student
    method.networks.provide_maps(given)
    with torch.no_grad():
        clean = method.forward(student, given["clean"])
    keep = torch.rand(given["inside"].shape) < 0.8
    taught = labels(method.settings, method.networks.classes)
    view = method.view(given, "view", Targets(taught, keep, clean.features, clean.coarse_logits))
    view.labeled = Labeled(
        given["images"], given["truth"], method.forward(student, given["images"])
    )
    return view
