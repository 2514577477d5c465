"""What `precision: auto` comes to. It is settled when a study is planned, and workers are told."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from eln_study.config.settings import Settings
from eln_study.study.hardware.machine import Node, cards_here

_BEFORE_AMPERE = re.compile(r"\b([KMP]\d+|G?V100\w*|T4G?|GTX|TITAN|Quadro|RTX[ -]20[678]0)\b")


def wants_cpu(settings: Settings) -> bool:
    return settings.device == "cpu" or settings.runtime.gpus == 0


def on_this_machine() -> str:
    cards = cards_here()
    native = cards and all(card.bfloat16 and not card.problem for card in cards)
    return "bfloat16" if native else "float32"


def on_cluster(settings: Settings, nodes: Sequence[Node]) -> str:
    """One GPU without bfloat16 puts all trials in float32."""
    if not (any(node.gpus for node in nodes) or settings.device == "cuda" or settings.runtime.gpus):
        return "float32"
    tried = [card.bfloat16 and not card.problem for node in nodes for card in node.cards]
    named = [on_gpu_model(node.model) == "bfloat16" for node in nodes if not node.cards]
    return "bfloat16" if all(tried + named) else "float32"


def on_gpu_model(name: str) -> str:
    return "float32" if _BEFORE_AMPERE.search(name) else "bfloat16"


def of_encoding(settings: Settings, of_training: str) -> str:
    """What `cache.precision` comes to. The driver's CPU stands for those of a cluster."""
    if settings.cache.precision != "auto":
        return settings.cache.precision
    return "bfloat16" if of_training == "bfloat16" or _cpu_has_bfloat16() else "float32"


@functools.cache
def _cpu_has_bfloat16() -> bool:
    with suppress(OSError):
        return bool(re.search(r"\b(avx512_bf16|amx_bf16)\b", Path("/proc/cpuinfo").read_text()))
    return False
