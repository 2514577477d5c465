"""Weights on the Hugging Face hub, named as `hf://OWNER/NAME@REVISION`."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from eln_study.config.backbones import TIMM
from eln_study.errors import InputError, headline

HUB = "hf://"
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


def fetch(address: str, setting: str) -> HubFile:
    """The hub is asked only if its cache lacks the file, so a new revision changes nothing."""
    from huggingface_hub import hf_hub_download

    repository, _, revision = address.removeprefix(HUB).partition("@")
    path = None
    with suppress(OSError, ValueError):
        path = hf_hub_download(repository, _FILE, revision=revision or None, local_files_only=True)
    try:
        path = path or hf_hub_download(repository, _FILE, revision=revision or None)
    except Exception as error:  # the hub's client raises many kinds
        raise InputError(
            f"{address} could not be fetched ({headline(error)}). Download its {_FILE} from the "
            f"Hugging Face hub and set {setting} to that file, or to null for a random start.",
            setting,
        ) from None
    return HubFile(f"{HUB}{repository}@{Path(path).parent.name}", path)
