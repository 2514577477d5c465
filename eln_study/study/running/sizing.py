"""What each study's trials are given where they run, and how many of them run at once."""

from __future__ import annotations

import platform
import time
from collections import Counter
from collections.abc import Mapping, Sequence

from eln_study.config.overrides import located
from eln_study.study.hardware import Node, this_machine, wants_cpu
from eln_study.study.plan import Plan
from eln_study.study.resources import Share, amount, gpu_bytes, share_of
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.tune.cluster import survey

_SURVEY_SECONDS = 2


def share_for(plan: Plan, nodes: Sequence[Node], parallel: int | None, *, joined: bool) -> Share:
    """What each of the plan's trials is given. Raises `InputError` if the nodes cannot give it."""
    search = plan.study.search
    trials = search.trials * search.replicates * len(plan.spaces) if search else len(plan.trials)
    with located(plan.base):
        return share_of(
            plan.settings,
            nodes,
            gpu_bytes=max(map(gpu_bytes, plan.probes)),
            at_once=min(trials, parallel or trials),
            may_grow=joined,
        )


class Sizing:
    """Of this machine, or if `joined`, of the running Ray's nodes, which may come and go."""

    def __init__(
        self, plans: Mapping[Dispatcher, Plan], parallel: int | None, *, joined: bool
    ) -> None:
        self.plans, self.parallel, self.joined = plans, parallel, joined
        try_gpus = not all(wants_cpu(plan.settings) for plan in plans.values())
        self.nodes = survey(try_gpus=try_gpus) if joined else [this_machine(try_gpus=try_gpus)]
        self._surveyed = time.monotonic()
        self.shares = {
            dispatcher: share_for(plan, self.nodes, parallel, joined=joined)
            for dispatcher, plan in plans.items()
        }
        for dispatcher, share in self.shares.items():
            if share.notice:
                dispatcher.notify(share.notice)

    def at_once(self, dispatcher: Dispatcher) -> int:
        """One trial is started even if none fits: an autoscaler goes by what is asked for."""
        self._refresh()
        return self.parallel or max(1, self.shares[dispatcher].fit(self.nodes))

    def devices(self) -> list[str]:
        """A line for each way in which the studies train."""
        return list(dict.fromkeys(map(self._device, self.plans)))

    def awaited(self, dispatcher: Dispatcher) -> str:
        """What a study waits for, when Ray gives it no worker."""
        self._refresh()
        share = self.shares[dispatcher]
        if share.fit(self.nodes):
            return f"Waiting for {share} to come free on one node. Other work is using them."
        kinds = Counter(amount(node.cpus, node.gpus) for node in self.nodes)
        there = "; ".join(f"{count} with {kind}" for kind, count in kinds.items())
        return (
            f"Waiting for a node with {share}. The cluster's nodes: {there}. If it does not scale "
            "up, stop with Ctrl-C and change device, runtime.cpus or runtime.gpus."
        )

    def _refresh(self) -> None:
        if self.joined and time.monotonic() > self._surveyed + _SURVEY_SECONDS:
            self.nodes, self._surveyed = survey(try_gpus=False), time.monotonic()

    def _device(self, dispatcher: Dispatcher) -> str:
        share, count = self.shares[dispatcher], self.at_once(dispatcher)
        if share.on_gpu:
            hosts = [node for node in self.nodes if node.gpus]
            names = [card.name for node in hosts for card in node.cards]
            names += [f"{node.model or 'GPU'} (not yet tried)" for node in hosts if not node.cards]
            device = " + ".join(dict.fromkeys(names)) or "GPU (none there yet)"
        else:
            apple = (platform.system(), platform.machine()) == ("Darwin", "arm64")
            device = "CPU (Apple's GPU is not used)" if apple else "CPU"
        precisions = sorted({trial.basis.precision for trial in self.plans[dispatcher].probes})
        trials = f"{count} trials at a time, each" if count > 1 else "1 trial at a time,"
        return f"Device: {device}, {' and '.join(precisions)}; {trials} with {share}"
