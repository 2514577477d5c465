"""Weights on the Hugging Face hub, named as `hf://OWNER/NAME` or `hf://OWNER/NAME@REVISION`."""

import functools
import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from eln_study.config.network_settings import HUB, TIMM
from eln_study.errors import InputError, headline

_FILE = "model.safetensors"


class HubFile(NamedTuple):
    address: str
    """With the commit as its revision, so it means the same file on every machine."""
    path: str


def published_address(backbone: str) -> str | None:
    """Where timm publishes a model's weights. A few models have a fixed URL instead."""
    import timm

    published = timm.get_pretrained_cfg(backbone.removeprefix(TIMM))
    return HUB + published.hf_hub_id if published and published.hf_hub_id else None


@functools.cache  # a plan asks for each trial
def normalization(backbone: str, weights: str = "") -> tuple[tuple[float, ...], ...]:
    """The mean and std of the tag whose address `weights` is, or else of the backbone's."""
    import timm

    name, address = backbone.removeprefix(TIMM), weights.partition("@")[0]
    tags = timm.list_pretrained([name.partition(".")[0] + ".*", address.removeprefix(HUB + TIMM)])
    name = next((tag for tag in tags if published_address(tag) == address), name)
    published = timm.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    return tuple(published.mean), tuple(published.std)


def is_pinned(address: str) -> bool:
    return re.search(r"@[0-9a-f]{40}$", address) is not None


def fetch(address: str, setting: str, *, download: bool = True) -> HubFile:
    """The hub is asked only if its cache lacks the file, so a new revision changes nothing."""
    from huggingface_hub import hf_hub_download

    repository, _, revision = address.removeprefix(HUB).partition("@")
    path = None
    with suppress(OSError, ValueError):
        path = hf_hub_download(repository, _FILE, revision=revision or None, local_files_only=True)
    if path is None and not download:
        raise InputError(
            f"this machine's Hugging Face cache lacks {address}, and workers download nothing. "
            f"Give every node the same HF_HOME, or set {setting} to a file that they all reach",
            setting,
        )
    if path is None:
        logging.getLogger("eln_study").warning(f"Downloading {address}. Later runs use the copy.")
        try:
            path = hf_hub_download(repository, _FILE, revision=revision or None)
        except Exception as error:  # the hub's client raises many kinds
            raise InputError(
                f"{address} could not be fetched ({headline(error)}). Download its {_FILE} from "
                f"the Hugging Face hub and set {setting} to that file, or to null for a random "
                "start.",
                setting,
            ) from None
    return HubFile(f"{HUB}{repository}@{Path(path).parent.name}", path)
