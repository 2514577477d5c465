"""The price of a study: FLOPs and disk counted on meta tensors, and time from a short probe."""

from __future__ import annotations

import heapq
import statistics
import time
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from eln_study.config.seeds import digest
from eln_study.config.settings import Phase, Settings
from eln_study.data.catalog import Sample
from eln_study.study.dry_run import PhaseTree
from eln_study.study.hardware import this_machine, wants_cpu
from eln_study.study.keys import images_of_view
from eln_study.study.resources import gpu_bytes, share_of
from eln_study.study.trial import Trial
from eln_study.workspace.features import StoredView
from eln_study.workspace.store import Key, PhaseStore

if TYPE_CHECKING:
    from eln_study.data.loading.cached import Encoded, Features
    from eln_study.training.counting import Counted

_FREE = (
    "seed",
    "tau",
    "beta",
    "threshold",
    "optim.lr",
    "optim.momentum",
    "optim.backbone_scale",
    "optim.weight_decay",
    "optim.semi_scale",
    "eln.cutoff",
    "loss.pseudo",
    "loss.contra",
    "eln.alphas",
)
"""Settings whose values do not change what a step costs."""
_PROBE_SECONDS, _FEWEST_STEPS, _WARM_UP = 0.4, 3, 2
_MOST_PROBES = 16
_PROBE_FLOPS = 1e11  # on a CPU, a larger step is timed on a smaller crop and scaled up
_PROBE_IMAGES = 32
_ENCODED_IMAGES = 4
_START_IN_IMPORTS = 6
"""Starting Ray, MLflow and the workers and writing the report, in units of importing torch."""


@dataclass(frozen=True)
class Cost:
    flops: float
    """Of one step, with every gate open."""
    seconds: float
    image_seconds: float
    """To evaluate one image."""
    state_bytes: int
    kept_bytes: int
    """Of the student, the teacher and the filter."""
    memory: int


@dataclass(frozen=True)
class Estimate:
    seconds: float
    flops: float
    disk: int
    parallel: int
    memory: int = 0
    """The peak of one trial's tensors, in float32."""
    views_to_encode: int = 0


def estimate(
    trees: Sequence[PhaseTree], settings: Settings, parallel: int | None
) -> list[Estimate]:
    start = time.perf_counter()
    import torch

    import eln_study.methods  # noqa: F401 (timed, as each worker has to do it)

    overhead = _START_IN_IMPORTS * (time.perf_counter() - start)
    nodes, jobs = [this_machine(try_gpus=not wants_cpu(settings))], [t.jobs() for t in trees]
    trials = max(sum(phase == "semi" for _, phase, _ in some) for some in jobs)
    need = max(gpu_bytes(trial) for some in jobs for trial, _, _ in some)
    if not nodes[0].gpus and (settings.device == "cuda" or settings.runtime.gpus):
        # The study is for a cluster's GPUs, but it is timed here.
        settings = settings.changed(device="cpu", runtime={"gpus": 0, "cpus": 1})
    share = share_of(settings, nodes, gpu_bytes=need, at_once=min(trials, parallel or trials))
    torch.set_num_threads(max(1, int(share.cpus)))
    prices = Prices(settings.runtime.loaders(share.cpus, share.gpus * share.on_gpu))
    at_once, store = parallel or share.fit(nodes), trees[0].store
    return [_total(some, prices, overhead, at_once, store) for some in jobs]


def _total(
    jobs: list[tuple[Trial, Phase, int]],
    prices: Prices,
    overhead: float,
    parallel: int,
    store: PhaseStore,
) -> Estimate:
    flops, disk, cores, durations = 0.0, 0, [0.0] * parallel, []
    memory = 0
    chains: dict[Trial, dict[Phase, float]] = defaultdict(dict)
    for trial, phase, steps in jobs:
        cost, images = prices.of(trial, phase), _images_scored(trial, phase, steps)
        durations.append(steps * cost.seconds + images * cost.image_seconds)
        chains[trial][phase] = durations[-1]
        memory = max(memory, cost.memory)
        flops += steps * cost.flops
        disk += cost.state_bytes + cost.kept_bytes * (phase == "semi")
    for duration in sorted(durations, reverse=True):
        heapq.heapreplace(cores, cores[0] + duration)
    # One trial's phases cannot run side by side, however many cores there are.
    longest = max((sum(chain.values()) for chain in chains.values()), default=0)
    encoding = price_encoding(chains, store, prices)
    seconds = (
        overhead + encoding.seconds / min(parallel, max(1, len(chains))) + max(*cores, longest)
    )
    return Estimate(
        seconds, flops + encoding.flops, disk + encoding.disk, len(cores), memory, encoding.views
    )


def _images_scored(trial: Trial, phase: Phase, steps: int) -> int:
    settings, catalog, method = trial.arm.settings, trial.catalog, trial.traits.method
    networks = 2 if phase == "semi" and method.has_teacher else 1
    images = -(-steps // settings.log.evaluate_every) * len(catalog.val) * networks
    if phase == "semi":
        images += len(catalog.test)
    if phase == "semi" and method.has_filter:
        images += 3 * len(trial.subset.unlabeled)  # teacher, filter and ranking
    return images


class Prices:
    """Times each kind of work once, so that both ends of a range rest on the same timing."""

    def __init__(self, loaders: int) -> None:
        self._loaders = loaders
        self._known: dict[str, Cost] = {}
        self._last: dict[Phase, tuple[Trial, Cost]] = {}
        self._views: dict[Hashable, Encoding] = {}

    def of_view(self, trial: Trial) -> Encoding:
        if trial.frozen not in self._views:
            self._views[trial.frozen] = _cost_of_one(trial)
        return self._views[trial.frozen]

    def of(self, trial: Trial, phase: Phase) -> Cost:
        read = trial.read[phase]
        shape = {k: bool(v) if k.startswith(_FREE) else v for k, v in read.items()}
        if (name := digest(shape)) not in self._known:
            if len(self._known) < _MOST_PROBES or phase not in self._last:
                from eln_study.models.side_effects import generators_kept

                with trial.plugins.installed(), generators_kept():
                    self._last[phase] = trial, _probe(trial, phase, self._loaders)
            other, cost = self._last[phase]
            scale = trial.step_cost(phase) / other.step_cost(phase)
            self._known[name] = replace(
                cost, flops=cost.flops * scale, seconds=cost.seconds * scale
            )
        return self._known[name]


def _probe(trial: Trial, phase: Phase, loaders: int) -> Cost:
    import torch

    from eln_study.methods import method_class
    from eln_study.training import evaluation
    from eln_study.training.devices import choose_device
    from eln_study.training.loop import Loop

    settings = trial.pinned_settings.changed(
        model={"weights": None},
        eln={"weights": None, "alpha_scale": 1e-9},
        steps={phase: 10**6},
        runtime={"compile": False},
    )
    if not torch.cuda.is_available():
        settings = settings.changed(device="cpu")
    features = _SameFeatures(trial, settings) if settings.cache.enabled else None
    counted = _count(trial, settings, phase, features)
    flops, scale = counted.flops, 1.0
    if flops > _PROBE_FLOPS and not features and choose_device(settings).type == "cpu":
        shrink = (_PROBE_FLOPS / flops) ** 0.5
        crop = tuple(max(32, int(side * shrink)) for side in settings.data.crop)
        settings = settings.changed(data={"crop": crop})
        scale = flops / _count(trial, settings, phase, features).flops
    # Few images, so that decoding is over after the warm-up if a real run decodes only once.
    few = replace(
        trial.subset, labeled=trial.subset.labeled[:8], unlabeled=trial.subset.unlabeled[:8]
    )
    loop = Loop(method_class(settings), settings, trial.catalog, few, trial.replicate, 0, features)
    loop.begin(phase)
    times: list[tuple[float, float]] = []
    while len(times) < _WARM_UP + _FEWEST_STEPS or sum(map(sum, times[_WARM_UP:])) < _PROBE_SECONDS:
        start = time.perf_counter()
        batch = loop.batches.packed(len(times))
        loaded = time.perf_counter()
        loop.method.run(batch, len(times))
        next(loop.networks.student.parameters()).sum().item()  # waits for a GPU
        times.append((loaded - start, time.perf_counter() - loaded))
    loading, computing = map(statistics.fmean, zip(*times[_WARM_UP:], strict=True))
    images = trial.catalog.val[: _PROBE_IMAGES if flops < _PROBE_FLOPS else 1]
    for _ in range(2):
        start = time.perf_counter()
        evaluation.evaluate(loop.networks, loop.networks.student, loop.source, images)
    per_image = (time.perf_counter() - start) / len(images)
    seconds = step_seconds(loading, scale * computing, loaders)
    return Cost(flops, seconds, per_image, counted.state_bytes, counted.kept_bytes, counted.memory)


def _count(trial: Trial, settings: Settings, phase: Phase, features: Features | None) -> Counted:
    import torch

    from eln_study.methods import method_class
    from eln_study.training.counting import counting
    from eln_study.training.loop import Loop

    # A user's class may need real values, and a frozen encoder is shared with the timed steps.
    device = torch.device("cpu" if trial.plugins or settings.model.frozen else "meta")
    loop = Loop(
        method_class(settings), settings, trial.catalog, trial.subset, 0, 0, features, device
    )
    loop.begin(phase, restoring=True)
    with counting(loop.networks) as counted:
        loop.method.run(loop.batches[0], 0)
    return counted


def step_seconds(loading: float, computing: float, loaders: int) -> float:
    """Loaders work beside the step, so then the slower of the two sets the pace."""
    return max(loading / loaders, computing) if loaders else loading + computing


class Encoding(NamedTuple):
    views: int
    seconds: float
    """Of one worker."""
    flops: float
    disk: int


class _SameFeatures:
    """Gives one image's features for all, so that a step can be timed as if the cache were full."""

    def __init__(self, trial: Trial, settings: Settings) -> None:
        from eln_study.training.features import LiveFeatures

        self._encoded = LiveFeatures(trial.catalog, settings).get(trial.catalog.train[0], 0)

    def get(self, sample: Sample, view: int) -> Encoded:
        return self._encoded


def price_encoding(trials: Iterable[Trial], store: PhaseStore, prices: Prices) -> Encoding:
    """For the views that these trials need and the store lacks."""
    missing: dict[Key, set[str]] = {}
    examples: dict[Key, Trial] = {}
    for trial in {(one.frozen, one.data): one for one in trials}.values():
        for number, key in enumerate(trial.frozen.views if trial.frozen else ()):
            stored = StoredView(store.storage, key)
            stored.refresh(verify=False)
            lacked = {one for one in images_of_view(trial.catalog, number) if one not in stored}
            missing[key], examples[key] = missing.get(key, set()) | lacked, trial
    each = [
        (len(images), prices.of_view(examples[key])) for key, images in missing.items() if images
    ]
    return Encoding(
        sum(count for count, _ in each),
        sum(count * one.seconds for count, one in each),
        sum(count * one.flops for count, one in each),
        sum(count * one.disk for count, one in each),
    )


def _cost_of_one(trial: Trial) -> Encoding:
    from torch.utils.flop_counter import FlopCounterMode

    from eln_study.training.features import LiveFeatures

    settings = trial.pinned_settings.changed(model={"weights": None}, device="auto")
    samples = trial.catalog.train[:_ENCODED_IMAGES]
    with trial.plugins.installed():
        live = LiveFeatures(trial.catalog, settings)
        with FlopCounterMode(display=False) as counter:  # which is the warm-up too
            image, maps = live.get(samples[0], 0)
        start = time.perf_counter()
        for sample in samples:
            live.get(sample, 0)
    seconds = (time.perf_counter() - start) / len(samples)
    size = image.nbytes + sum(one.nbytes for one in maps)
    return Encoding(1, seconds, counter.get_total_flops(), size)
