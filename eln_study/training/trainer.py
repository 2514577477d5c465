"""The two-stage trainer: three phases of steps, with their curves and final scores."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any

import torch
from torch import Tensor

from eln_study.config.background import background_class
from eln_study.config.seeds import Streams
from eln_study.config.settings import PHASES, Phase, Settings
from eln_study.curves import Row
from eln_study.data.catalog import Catalog, Subset
from eln_study.data.loading.batches import Batches, Tensors
from eln_study.data.loading.feed import Feed
from eln_study.data.loading.source import Bytes, Source
from eln_study.training import evaluation
from eln_study.training.devices import choose_device
from eln_study.training.metrics import DiceScores, class_iou, mean_iou
from eln_study.training.networks import Networks
from eln_study.training.step import Step


class DivergedError(Exception):
    """A loss or a weight is no longer finite."""


class Trainer:
    """Call `begin(phase)`, then `train_step()` until `done`, for each phase; or just `fit()`."""

    def __init__(
        self,
        settings: Settings,
        catalog: Catalog,
        subset: Subset,
        replicate: int = 0,
        *,
        loader_workers: int = 0,
    ) -> None:
        self.settings, self.subset = settings, subset
        self.source = Source(catalog, settings.data)
        self.streams = Streams(settings.seed, replicate)
        self.networks = Networks(settings, catalog.classes, self.streams, choose_device(settings))
        self.phase: Phase = "pretrain"
        self.step = 0
        self.rows: list[Row] = []
        self._window: list[Tensors] = []
        self._batches = {
            phase: Batches(self.source, subset, settings, self.streams, phase) for phase in PHASES
        }
        self._feed = Feed(self._batches, loader_workers, pin=self.networks.device.type == "cuda")
        self.notices = self.networks.compiler.notices
        """What the user should be told. Whoever tells them clears it."""

    def fit(self) -> dict[str, float]:
        """Train from the start, and return the final scores."""
        for phase in PHASES:
            self.begin(phase)
            while not self.done:
                self.train_step()
        return self.scores()

    def begin(self, phase: Phase) -> None:
        """Start a phase, on the networks as the one before left them."""
        self.phase, self.step, self.rows, self._window = phase, 0, [], []
        self.networks.prepare(phase)
        if phase != "semi":
            self.networks.load_pretrained("student" if phase == "pretrain" else "filter")

    @property
    def done(self) -> bool:
        return self.step >= self.settings.steps.of(self.phase)

    def train_step(self) -> None:
        batch = self._feed.at(self.phase, self.step)
        self._window.append(Step(self.networks, batch, self.phase, self.step).run())
        self.step += 1
        log = self.settings.log
        if self.step % log.evaluate_every == 0:
            self.rows.append(self._averages() | self._validation())
            self._window = []
        elif self.step % log.every == 0:
            self.rows.append(self._averages())
            self._window = []

    def close(self) -> None:
        """End the loaders, without waiting for the trainer to be collected."""
        self._feed.close()

    def closing_rows(self) -> list[Row]:
        """The curves of a finished phase, ending with a score at its last step.

        The state is left alone, so a longer phase can go on from here as if it had never stopped.
        """
        if self.step % self.settings.log.evaluate_every == 0:
            return self.rows
        if self._window:
            return [*self.rows, self._averages() | self._validation()]
        return [*self.rows[:-1], self.rows[-1] | self._validation()]

    def scores(self) -> dict[str, float]:
        """The final scores. `miou` is the student's at the last step."""
        return evaluation.outcome(self.scoring())

    def scoring(self) -> Generator[float, None, dict[str, float]]:
        """Yields the share of the images that is done, and returns the final scores."""
        self.close()
        networks, catalog = self.networks, self.source.catalog
        parts = [("", networks.student, catalog.val), ("test_", networks.student, catalog.test)]
        hidden = []
        if networks.teacher is not None:
            parts.append(("teacher_", networks.teacher, catalog.val))
            hidden = [sample for sample in self.batches.unlabeled if sample.mask is not None]
        tally = evaluation.Tally(len(hidden) + sum(len(samples) for *_, samples in parts))
        scores: dict[str, float] = {}
        background = background_class(self.settings.evaluation.background, catalog.class_names)
        for prefix, network, samples in (part for part in parts if part[2]):
            dice = DiceScores(background)
            matrix = yield from evaluation.evaluating(
                networks, network, self.source, samples, tally, dice
            )
            scores |= {f"{prefix}miou": mean_iou(matrix), f"{prefix}dice": dice.mean()}
            if not prefix:
                scores |= {f"iou/{c}": value for c, value in class_iou(matrix).items()}
                scores |= {f"dice/{c}": value for c, value in dice.by_class().items()}
        if networks.teacher is not None:
            scores |= yield from evaluation.scoring_filter(networks, self.source, hidden, tally)
        return {name: value for name, value in scores.items() if math.isfinite(value)}

    def pictures(self) -> dict[str, Bytes]:
        return evaluation.pictures(self.networks, self.source, self.batches.unlabeled)

    def state_dict(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """All that is needed to go on: tensors, and JSON values. Streams need only the step."""
        tensors = self.networks.state_dict()
        for name in self._window[0] if self._window else ():
            tensors[f"window/{name}"] = torch.stack([one[name] for one in self._window]).cpu()
        return tensors, {"phase": self.phase, "step": self.step, "rows": self.rows}

    def load_state_dict(
        self, tensors: dict[str, Tensor], progress: dict[str, Any], *, for_scoring: bool = False
    ) -> None:
        """With `for_scoring`, optimisers and auxiliary decoders may be missing: do not train on."""
        self.phase, self.step, self.rows = progress["phase"], progress["step"], progress["rows"]
        self.networks.prepare(self.phase)
        self.networks.load_state_dict(tensors, for_scoring=for_scoring)
        window = {
            k.removeprefix("window/"): v for k, v in tensors.items() if k.startswith("window/")
        }
        columns = (values.to(self.networks.device) for values in window.values())
        self._window = [dict(zip(window, one, strict=True)) for one in zip(*columns, strict=True)]

    @property
    def batches(self) -> Batches:
        return self._batches[self.phase]

    def _averages(self) -> Row:
        """The means since the last row. Only here does the host wait for logged values."""
        step = self.settings.steps.before(self.phase) + self.step
        row = {
            name: torch.stack([one[name] for one in self._window]).double().mean().item()
            for name in sorted(self._window[0])
        }
        for name, value in row.items():
            if not math.isfinite(value):
                raise DivergedError(f"diverged: {name} is {value} by step {step}, in {self.phase}")
        return {"step": step} | row

    def _validation(self) -> Row:
        networks, row = self.networks, {}
        if not all(t.isfinite().all() for t in networks.student.state_dict().values()):
            raise DivergedError(f"diverged: the student's weights are not finite, in {self.phase}")
        for name, network in (
            ("val/miou", networks.student),
            ("val/teacher_miou", networks.teacher),
        ):
            if network is not None:
                matrix = evaluation.evaluate(
                    networks, network, self.source, self.source.catalog.val
                )
                row[name] = mean_iou(matrix)
        return row
