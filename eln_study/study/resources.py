"""What each trial is given where it runs, and how many run at once."""

import math
import platform
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from eln_study.config.overrides import located
from eln_study.config.settings import Settings
from eln_study.errors import InputError
from eln_study.study.hardware import Node, this_machine, wants_cpu
from eln_study.study.plan import Plan
from eln_study.study.trial import Trial
from eln_study.study.tune.cluster import survey

_MOST_CPUS_PER_GPU = 8
_MOST_TRIALS_PER_GPU = 8
_PROCESS_BYTES = 1.5e9  # CUDA's context, the libraries' workspaces, narrow networks, and scoring
_PIXEL_BYTES = 3300  # the paper's step, with ResNet-50 and 21 classes, takes this much a pixel
_ROUNDING = 1e-6
_SURVEY_SECONDS = 2


@dataclass(frozen=True)
class TrialResources:
    """What Ray grants each trial."""

    cpus: float
    gpus: float = 0
    on_gpu: bool = False
    notice: str = ""
    """Why it trains on the CPU although there is a GPU."""

    def fit(self, nodes: Iterable[Node]) -> int:
        """How many trials run at once. None spans two nodes, or two GPUs."""
        return sum(map(self._fit, nodes))

    def _fit(self, node: Node) -> int:
        by_gpu = node.gpus * int(1 / self.gpus + _ROUNDING) if self.gpus else math.inf
        return int(min(node.cpus / self.cpus + _ROUNDING, by_gpu))

    def __str__(self) -> str:
        return amount(self.cpus, self.gpus)


def amount(cpus: float, gpus: float) -> str:
    text = f"{cpus:g} CPU" if 0 < cpus <= 1 else f"{cpus:g} CPUs"
    if not gpus:
        return text
    return f"{text} and {gpus:.2g} {'GPUs' if gpus > 1 else 'GPU'}"


def share_of(
    settings: Settings,
    nodes: Sequence[Node],
    *,
    gpu_bytes: float = math.inf,
    at_once: float = math.inf,
    may_grow: bool = False,
) -> TrialResources:
    """For up to `at_once` trials of `gpu_bytes` each. If `may_grow`, no node need fit one yet."""
    runtime, hosts = settings.runtime, [node for node in nodes if node.gpus and node.cpus]
    notice = "" if wants_cpu(settings) else _unusable(settings, hosts)
    asked = settings.device == "cuda" or bool(runtime.gpus)
    on_gpu = not (wants_cpu(settings) or notice) and (asked or bool(hosts))
    if settings.device == "cuda" and runtime.gpus == 0:
        message = "device is cuda, but runtime.gpus is 0. Set device=cpu, or unset runtime.gpus."
        raise InputError(message, "device", "runtime.gpus")
    if asked and not (hosts or may_grow):
        message = "a GPU was asked for, but there is none. Set device=cpu, and unset runtime.gpus."
        raise InputError(message, "device", "runtime.gpus")
    gpus = runtime.gpus or 0
    if on_gpu and not gpus:
        together = _together(hosts, runtime.cpus or 1, gpu_bytes, at_once)
        gpus = math.floor(1e4 / together) / 1e4  # Ray counts in ten-thousandths
    spare = min((node.cpus * gpus / node.gpus for node in hosts), default=1) if gpus else 1
    cpus = runtime.cpus or min(_MOST_CPUS_PER_GPU, math.floor(spare + 0.01) or spare)
    share = TrialResources(cpus, gpus, on_gpu, notice)
    if not (share.fit(nodes) or may_grow):
        most = max(node.cpus for node in nodes)
        raise InputError(f"runtime.cpus is {cpus:g}, but there are only {most:g}.", "runtime.cpus")
    return share


def _unusable(settings: Settings, hosts: Sequence[Node]) -> str:
    """The notice for `device: auto` if no GPU works. Trials never land on one that does not."""
    broken = [(node, card) for node in hosts for card in node.cards if card.problem]
    if not broken:
        return ""
    node, card = broken[0]
    problem = f"the {card.name} of {node.name} cannot be used: {card.problem}"
    if any(not card.problem for node in hosts for card in node.cards):
        raise InputError(f"{problem}. Or leave it out, with CUDA_VISIBLE_DEVICES.", "device")
    if settings.device == "cuda":
        raise InputError(f"{problem}. Or set device=cpu.", "device")
    return f"Training on the CPU, because {problem}. With device=cpu, no GPU is tried."


def _together(hosts: Sequence[Node], cpus: float, gpu_bytes: float, at_once: float) -> int:
    """How many trials share a GPU: each has its memory and its cores, and no other GPU idles."""
    if not hosts or not all(node.cards for node in hosts):
        return 1
    by_memory = min(card.free for node in hosts for card in node.cards) / gpu_bytes
    by_cores = min(node.cpus / node.gpus for node in hosts) / cpus
    needed = math.ceil(min(_MOST_TRIALS_PER_GPU, at_once / sum(node.gpus for node in hosts)))
    return max(1, int(min(by_memory, by_cores, needed)))


def gpu_bytes(trial: Trial) -> float:
    """A generous guess for narrow networks. Larger ones keep a GPU busy alone, so they get one."""
    settings = trial.arm.settings
    networks = (settings.model, settings.eln)
    usual = settings.model.head == "deeplab" and settings.method == "eln"
    if not usual or any(network.backbone != "narrow" for network in networks):
        return math.inf
    size = max(
        1, trial.catalog.classes / 21, *(max(n.width / 32, n.channels / 256) for n in networks)
    )
    images = settings.batch.labeled + settings.batch.unlabeled
    return _PROCESS_BYTES + _PIXEL_BYTES * size * images * math.prod(settings.data.crop)


def share_for(
    plan: Plan, nodes: Sequence[Node], parallel: int | None, *, joined: bool
) -> TrialResources:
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


class ResourcePlan:
    """Of this machine, or if `joined`, of the running Ray's nodes, which may come and go."""

    def __init__(
        self, plans: Mapping[Plan, Callable[[str], None]], parallel: int | None, *, joined: bool
    ) -> None:
        self.parallel, self.joined = parallel, joined
        try_gpus = not all(wants_cpu(plan.settings) for plan in plans)
        self.nodes = survey(try_gpus=try_gpus) if joined else [this_machine(try_gpus=try_gpus)]
        self._surveyed = time.monotonic()
        self.shares = {plan: share_for(plan, self.nodes, parallel, joined=joined) for plan in plans}
        for plan, share in self.shares.items():
            if share.notice:
                plans[plan](share.notice)

    def at_once(self, plan: Plan) -> int:
        """One trial is started even if none fits: an autoscaler goes by what is asked for."""
        self._refresh()
        return self.parallel or max(1, self.shares[plan].fit(self.nodes))

    def devices(self) -> list[str]:
        """A line for each way in which the studies train."""
        return list(dict.fromkeys(map(self._device, self.shares)))

    def awaited(self, plan: Plan) -> str:
        """What a study waits for, when Ray gives it no worker."""
        self._refresh()
        share = self.shares[plan]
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

    def _device(self, plan: Plan) -> str:
        share, count = self.shares[plan], self.at_once(plan)
        if share.on_gpu:
            hosts = [node for node in self.nodes if node.gpus]
            names = [card.name for node in hosts for card in node.cards]
            names += [f"{node.model or 'GPU'} (not yet tried)" for node in hosts if not node.cards]
            device = " + ".join(dict.fromkeys(names)) or "GPU (none there yet)"
        else:
            apple = (platform.system(), platform.machine()) == ("Darwin", "arm64")
            device = "CPU (Apple's GPU is not used)" if apple else "CPU"
        precisions = sorted({trial.precision for trial in plan.probes})
        trials = f"{count} trials at a time, each" if count > 1 else "1 trial at a time,"
        return f"Device: {device}, {' and '.join(precisions)}; {trials} with {share}"
