"""The nodes of the Ray cluster that this process has joined."""

from __future__ import annotations

import subprocess
import sys
from contextlib import suppress
from typing import Any

from eln_study.study.hardware.machine import TRY_SECONDS, Node, read_cards, try_arguments
from eln_study.training.gpus import Card

_MODEL = "accelerator_type:"
_tried: dict[str, tuple[Card, ...]] = {}
"""By node id. A study joins its cluster twice, and asks each node once."""


def survey(*, try_gpus: bool) -> list[Node]:
    import ray

    alive = [node for node in ray.nodes() if node["Alive"]]
    if try_gpus:
        _try([node["NodeID"] for node in alive if node["Resources"].get("GPU")])
    return [_node(node) for node in alive]


def _node(node: dict[str, Any]) -> Node:
    has = node["Resources"]
    model = next((name.removeprefix(_MODEL) for name in has if name.startswith(_MODEL)), "")
    cards, name = _tried.get(node["NodeID"], ()), f"the node {node['NodeManagerHostname']}"
    return Node(has.get("CPU", 0), has.get("GPU", 0), cards, model, name)


def _try(node_ids: list[str]) -> None:
    """Try one GPU of each node that has one free. The others are tried by their first trial."""
    if not (node_ids := [one for one in node_ids if one not in _tried]):
        return
    import ray
    from ray._private.state import available_resources_per_node
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    def run(arguments: list[str]) -> subprocess.CompletedProcess[str]:  # nested, so sent by value
        return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)

    task, free = ray.remote(run), available_resources_per_node()
    asked = {
        task.options(
            num_cpus=0,
            num_gpus=0.01,
            scheduling_strategy=NodeAffinitySchedulingStrategy(one, False),
        ).remote(try_arguments(at_least=1)): one
        for one in node_ids
        if free.get(one, {}).get("GPU", 0) >= 0.01
    }
    done, late = ray.wait(list(asked), num_returns=len(asked), timeout=TRY_SECONDS)
    for answer in late:
        ray.cancel(answer, force=True)
    for answer in done:
        with suppress(ray.exceptions.RayError):  # the node has gone
            _tried[asked[answer]] = read_cards(ray.get(answer))
