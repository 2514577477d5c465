"""The training loop: three phases of a method's steps, with their curves and final scores."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import Any, ClassVar, Protocol

import torch
from numpy.typing import NDArray
from torch import Tensor

from eln_study.config.seeds import Streams
from eln_study.config.settings import PHASES, Phase, Settings
from eln_study.data.catalog import Catalog, Sample, Subset
from eln_study.data.loading.batches import Batches, Tensors
from eln_study.data.loading.cached import CachedBatches, CachedSource, Features
from eln_study.data.loading.feed import Feed
from eln_study.data.loading.source import Bytes, Source
from eln_study.scores import Row
from eln_study.training import evaluation
from eln_study.training.counting import Counted, counting
from eln_study.training.devices import choose_device
from eln_study.training.diagnostics import LabelCounts, PseudoLabels
from eln_study.training.features import LiveFeatures
from eln_study.training.networks import Networks


class DivergedError(Exception):
    """A loss or a weight is no longer finite."""


class Steps(Protocol):
    """What the loop needs of a method. `eln_study.Method` provides it."""

    views: ClassVar[tuple[str, ...]]

    @classmethod
    def for_phase(cls, networks: Networks) -> Steps: ...
    def run(self, batch: Tensors, step: int) -> Tensors: ...
    def pseudo_labels(self) -> PseudoLabels | None: ...
    def scoring(self, source: Source, unlabeled: Sequence[Sample]) -> evaluation.Scoring: ...
    def pictures(self, source: Source, unlabeled: Sequence[Sample]) -> dict[str, Bytes]: ...


class Loop:
    """Call `begin(phase)`, then `train_step()` until `done`, for each phase; or just `fit()`."""

    method: Steps
    """That of the current phase."""

    def __init__(
        self,
        method: type[Steps],
        settings: Settings,
        catalog: Catalog,
        subset: Subset,
        replicate: int = 0,
        loader_workers: int = 0,
        features: Features | None = None,
        device: torch.device | None = None,
    ) -> None:
        """`features` is the feature cache, if the settings use it. Without one, they are live."""
        self._method_class, self.settings, self.subset = method, settings, subset
        self.source, batches = Source(catalog, settings.data), Batches
        if settings.cache.enabled:
            features = features or LiveFeatures(catalog, settings)
            self.source, batches = CachedSource(catalog, settings, features), CachedBatches
        self.streams = Streams(settings.seed, replicate)
        device = device or choose_device(settings)
        self.networks = Networks(settings, catalog.classes, self.streams, device)
        self.phase: Phase = "pretrain"
        self.step = 0
        self.rows: list[Row] = []
        self.counts: dict[str, NDArray[Any]] = {}
        """The pixel counts of each image, from the latest scoring."""
        self._window: dict[str, list[Tensor]] = {}  # what was logged since the last row
        self.counted: Counted | None = None
        """The cost of one step of this phase, if this loop has counted it."""
        self._validated: dict[str, float] = {}  # the scores at this step, if it was validated
        self._batches = {
            phase: batches(self.source, subset, settings, self.streams, phase, method.views)
            for phase in PHASES
        }
        self._feed = Feed(self._batches, loader_workers, pin=device.type == "cuda")
        self.notices = self.networks.compiler.notices
        """What the user should be told. Whoever tells them clears it."""

    def fit(self) -> dict[str, float]:
        """Train from the start, and return the final scores."""
        for phase in PHASES:
            self.begin(phase)
            while not self.done:
                self.train_step()
        return self.scores()

    def begin(self, phase: Phase, *, restoring: bool = False) -> None:
        """Start a phase, on the networks as the one before left them."""
        self.phase, self.step, self.rows, self._window = phase, 0, [], {}
        self._validated, self.counted = {}, None
        self.networks.enter(phase, restoring=restoring)
        self.method = self._method_class.for_phase(self.networks)

    @property
    def done(self) -> bool:
        return self.step >= self.settings.steps.of(self.phase)

    @property
    def batches(self) -> Batches:
        return self._batches[self.phase]

    def train_step(self, *, validate: bool = False) -> None:
        """With `validate`, the step is scored although no evaluation is due."""
        batch = self._feed.at(self.phase, self.step)
        # Counting is slow, so one step stands for all: the second, because the first may compile.
        if self.step == min(1, self.settings.steps.of(self.phase) - 1):
            with counting(self.networks) as self.counted:
                logged = self.method.run(batch, self.step)
        else:
            logged = self.method.run(batch, self.step)
        for name, value in logged.items():
            self._window.setdefault(name, []).append(value)
        self.step, self._validated = self.step + 1, {}
        log = self.settings.log
        if validate or self.step % log.evaluate_every == 0:
            self.rows.append(self._averages() | self._diagnosis() | self._validation())
            self._window = {}
        elif self.step % log.every == 0:
            self.rows.append(self._averages() | self._diagnosis())
            self._window = {}

    def close(self) -> None:
        """End the loaders, without waiting for the loop to be collected."""
        self._feed.close()

    def closing_rows(self) -> list[Row]:
        """The curves of a finished phase, ending with a score at its last step.

        The state is left alone, so a longer phase can resume here as if it had never stopped.
        """
        if self.step % self.settings.log.evaluate_every == 0:
            return self.rows
        if self._window or not self.rows:
            return [*self.rows, self._averages() | self._validation()]
        return [*self.rows[:-1], self.rows[-1] | self._validation()]

    def scores(self) -> dict[str, float]:
        """The final scores. `miou` is the student's at the last step."""
        return evaluation.outcome(self.scoring())

    def scoring(self, *, untouched: bool = False) -> Generator[float, None, dict[str, float]]:
        """Yields the share of the images that is done, and returns the final scores.

        `untouched` promises that only the loop has changed the networks. Then a validation at
        the last step is not repeated.
        """
        self.close()
        scores = dict(self._validated) if untouched else {}
        scorings = evaluation.network_scorings(self.networks, self.source, self.counts)
        parts = [part for prefix, part in scorings.items() if f"{prefix}miou" not in scores]
        parts.append(self.method.scoring(self.source, self.batches.unlabeled))
        scores |= yield from evaluation.run_all(parts)
        return {name: value for name, value in scores.items() if math.isfinite(value)}

    def pictures(self) -> dict[str, Bytes]:
        """A few images with their predictions, as `SPLIT/NUMBER/PART`, for figures."""
        own = evaluation.student_pictures(self.networks, self.source)
        return own | self.method.pictures(self.source, self.batches.unlabeled)

    def state_dict(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """All that is needed to resume: tensors, and JSON values. Streams need only the step."""
        tensors = self.networks.state_dict()
        tensors |= {f"window/{name}": torch.stack(v).cpu() for name, v in self._window.items()}
        return tensors, {"phase": self.phase, "step": self.step, "rows": self.rows}

    def load_state_dict(
        self, tensors: dict[str, Tensor], progress: dict[str, Any], *, for_scoring: bool = False
    ) -> None:
        """With `for_scoring`, whatever only training needs may be missing: do not train on."""
        self.begin(progress["phase"], restoring=True)
        self.step, self.rows = progress["step"], progress["rows"]
        self.networks.load_state_dict(tensors, for_scoring=for_scoring)
        self._window = {
            name.removeprefix("window/"): list(values.to(self.networks.device))
            for name, values in tensors.items()
            if name.startswith("window/")
        }

    def _averages(self) -> Row:
        """The means since the last row. Only here does the host wait for logged values."""
        step = self.settings.steps.before(self.phase) + self.step
        row: Row = {"step": step}
        for name, logged in sorted(self._window.items()):
            values = torch.stack(logged).double()
            # Only a loss shows divergence. A user's curve may be a mean over no pixels.
            mean = (values if name.startswith("loss/") else values[values.isfinite()]).mean().item()
            if math.isfinite(mean):
                row[name] = mean
            elif name.startswith("loss/"):
                raise DivergedError(f"diverged: {name} is {mean} by step {step}, in {self.phase}")
        return row

    def _diagnosis(self) -> Row:
        """Of the pseudo labels of the step that has just run. The method never sees these masks."""
        labels = self.method.pseudo_labels()
        if labels is None:
            return {}
        counts = LabelCounts(self.networks.classes)
        counts.add(labels, self.batches.hidden_masks(self.step - 1))
        return {k: v for k, v in counts.summary("pseudo").items() if "class_recall" not in k}

    def _validation(self) -> Row:
        networks = self.networks
        if not all(t.isfinite().all() for t in networks.student.state_dict().values()):
            raise DivergedError(f"diverged: the student's weights are not finite, in {self.phase}")
        scorings = evaluation.network_scorings(networks, self.source, self.counts)
        scorings.pop("test_", None)
        self._validated = evaluation.outcome(evaluation.run_all(list(scorings.values())))
        return {f"val/{prefix}miou": self._validated[f"{prefix}miou"] for prefix in scorings}
