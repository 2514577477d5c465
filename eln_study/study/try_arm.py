"""A few steps of one arm in this process, to debug a user's class. Nothing is stored."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from eln_study.checksums import DamagedError
from eln_study.config.phases import PHASES, Phase
from eln_study.data.catalog import Sample
from eln_study.data.loading.cached import Encoded
from eln_study.methods import Method, method_class
from eln_study.models.encoders import Encoder
from eln_study.study.trial import Trial
from eln_study.study.tune.feature_cache import FeatureCache
from eln_study.training.loop import Loop
from eln_study.workspace.store import PhaseStore


class Step(NamedTuple):
    phase: Phase
    number: int
    values: dict[str, float]
    """All that was logged."""
    gradient_norms: dict[str, float]
    """Of each loss as it was logged, over all the weights that learn."""


def try_trial(
    trial: Trial, store: PhaseStore, steps: int, say: Callable[[str], None]
) -> Iterator[Step]:
    """Start after the last stored phase of stage 1, and take some steps of each later phase."""
    with trial.plugins.installed():
        loop = _make_loop(trial, store)
        stored = _load_stage_1(loop, trial, store, say)
        if stored < 2:
            say(f"{' and '.join(PHASES[stored:2])}: not stored, so only tried. A run stores them.")
        for phase in PHASES[stored:]:
            loop.begin(phase)
            method = cast(Method, loop.method)
            for step in range(min(steps, loop.settings.steps.of(phase))):
                gradients = _Gradients(method)
                method.on_log = gradients.add
                logged = method.run(loop.batches.packed(step), step)
                values = {name: value.item() for name, value in logged.items()}
                yield Step(phase, step + 1, values, gradients.norms())


def _make_loop(trial: Trial, store: PhaseStore) -> Loop:
    settings, features = trial.pinned_settings.changed(runtime={"compile": False}), None
    if trial.frozen and trial.frozen.views:
        features = _StoredOrLive(store.storage, trial.frozen.views, trial.catalog, settings)
        maps = features.get(trial.catalog.val[0], 0).maps
        stand_in = {
            "backbone": f"{__name__}:CachedEncoder",
            "backbone_options": {"channels": [one.shape[-1] for one in maps]},
            "weights": None,
        }
        settings = settings.changed(model=stand_in)
    method = method_class(settings)
    return Loop(method, settings, trial.catalog, trial.subset, trial.replicate, 0, features)


def _load_stage_1(loop: Loop, trial: Trial, store: PhaseStore, say: Callable[[str], None]) -> int:
    """Returns how many phases that covers."""
    for count in (2, 1):
        key = trial.keys[count - 1]
        try:
            stored = store.load(key, "state") if store.trained(key) else None
        except DamagedError as error:
            say(f"{error.problem} It is left out.")
            continue
        if stored:
            arrays, progress = stored
            loop.load_state_dict({k: torch.from_numpy(v) for k, v in arrays.items()}, progress)
            say(f"{' and '.join(PHASES[:count])}: from the store.")
            return count
    return 0


class CachedEncoder(Encoder):
    """With the feature cache the encoder never runs, and building the real one takes seconds."""

    def __init__(self, inputs: int, channels: list[int]) -> None:
        super().__init__(channels)


class _StoredOrLive(FeatureCache):
    """What the cache lacks is encoded when it is asked for, and not kept."""

    def get(self, sample: Sample, view: int) -> Encoded:
        if view < len(self._views) and sample.content not in self._views[view]:
            self._views[view].refresh()
        if view < len(self._views) and sample.content in self._views[view]:
            return super().get(sample, view)
        return self._live.get(sample, view)


class _Gradients:
    """Each loss's own gradient in one step. It takes a backward pass, which changes no `grad`."""

    def __init__(self, method: Method) -> None:
        self._method = method
        networks = nn.ModuleList(method.networks.modules.values())
        self._weights: list[Tensor] = [p for p in networks.parameters() if p.requires_grad]
        self._sums: dict[str, dict[Tensor, Tensor]] = {}

    def add(self, name: str, value: Tensor) -> None:
        if not name.startswith("loss/"):
            return
        sums = self._sums.setdefault(name, {})
        if not value.requires_grad:
            return
        links = dict(link for _, one in self._method.labeled_passes for link in one.links())
        found = _gradients([value], [torch.ones_like(value)], [*self._weights, *links])
        outputs = {links[leaf]: found.pop(leaf) for leaf in links if leaf in found}
        through_labeled = _gradients(list(outputs), list(outputs.values()), self._weights)
        for weight, gradient in (*found.items(), *through_labeled.items()):
            sums[weight] = sums.get(weight, 0) + gradient

    def norms(self) -> dict[str, float]:
        return {
            name: torch.nn.utils.get_total_norm(list(sums.values())).item()
            for name, sums in self._sums.items()
        }


def _gradients(
    outputs: list[Tensor], seeds: list[Tensor], inputs: list[Tensor]
) -> dict[Tensor, Tensor]:
    if not outputs:
        return {}
    found = torch.autograd.grad(outputs, inputs, seeds, retain_graph=True, allow_unused=True)
    return {one: grad for one, grad in zip(inputs, found, strict=True) if grad is not None}
