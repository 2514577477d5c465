"""The networks of one training, each with its own optimiser and its own initial weights."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from eln_study.config.seeds import Streams
from eln_study.config.settings import Phase, Settings
from eln_study.models.deeplab import Decoder, Segmenter
from eln_study.models.encoders import Encoder
from eln_study.models.pretrained import load_pretrained
from eln_study.training.adamw import AdamW
from eln_study.training.compiling import Compiler
from eln_study.training.filters import NetworkFilter, build_filter
from eln_study.training.selection import Filter

_POLY_POWER = 0.9


class Networks:
    """Holds what the phases so far have needed; `prepare` adds what the next one needs."""

    def __init__(
        self, settings: Settings, classes: int, streams: Streams, device: torch.device
    ) -> None:
        self.settings, self.classes, self.streams, self.device = settings, classes, streams, device
        self.modules: dict[str, nn.Module] = {}
        self.optimizers: dict[str, AdamW] = {}
        self.compiler = Compiler(settings.runtime.compile, device)
        self.aux: list[Decoder] = []
        self.filter: Filter | None = None
        self.teacher: Segmenter | None = None
        self.seed("init", "student")
        self.student = Segmenter(settings.model, classes)
        self._add("student", self.student)

    def seed(self, *name: str | int) -> None:
        """Point torch's generators, which initialisation and dropout draw from, at a stream."""
        torch.default_generator.manual_seed(self.streams(*name))
        if self.device.type == "cuda":
            torch.cuda.manual_seed(self.streams(*name))

    def prepare(self, phase: Phase) -> None:
        settings = self.settings
        if phase == "pretrain" or settings.supervised:
            return
        if self.filter is None:
            self.seed("init", "filter")
            chooser = build_filter(settings, self.classes)
            # A fixed filter plays no part in stage 1, whose state all such filters then share.
            if chooser.learns() or phase == "semi":
                self.filter = chooser
                self._add("filter", chooser, learns=chooser.learns())
            for k in range(1, settings.eln.aux_decoders + 1) if chooser.learns() else ():
                self.seed("init", "aux", k)
                self.aux.append(Decoder(self.student.encoder, settings.model, self.classes))
                self._add(f"aux{k}", self.aux[-1])
        if phase == "semi" and self.teacher is None:
            self.teacher = copy.deepcopy(self.student).requires_grad_(False).eval()
            self._add("teacher", self.teacher, learns=False)
            self._pairs = [
                [tensor for tensor in network.state_dict().values() if tensor.is_floating_point()]
                for network in (self.teacher, self.student)
            ]

    def load_pretrained(self, name: str) -> None:
        """Give the `student` or the `filter` the encoder weights that the settings ask for."""
        if name == "student":
            load_pretrained(self.student.encoder, self.settings.model, "model.weights")
        elif isinstance(self.filter, NetworkFilter):
            load_pretrained(self.filter.network.encoder, self.settings.eln, "eln.weights")

    def _add(self, name: str, module: nn.Module, *, learns: bool = True) -> None:
        module.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.modules[name] = module
        encoders = [part for part in module.modules() if isinstance(part, Encoder)]
        for encoder in encoders:
            encoder.set_recompute(self.settings.runtime.recompute)
        if learns:
            optim = self.settings.optim
            scales: dict[Tensor, float] = dict.fromkeys(module.parameters(), 1.0)
            scales |= {p: optim.backbone_scale for part in encoders for p in part.parameters()}
            self.optimizers[name] = AdamW(scales, optim.weight_decay)

    def optimize(self, name: str, phase: Phase, step: int) -> None:
        """Apply and clear one network's gradients."""
        optim = self.settings.optim
        rate = optim.lr
        if phase == "semi":
            rate *= optim.semi_scale
            if optim.schedule == "poly":
                rate *= (1 - step / self.settings.steps.semi) ** _POLY_POWER
        self.optimizers[name].step(rate)

    def update_teacher(self) -> None:
        """Eq. 8, over weights and BatchNorm statistics."""
        teacher, student = self._pairs
        torch._foreach_lerp_(teacher, student, 1 - self.settings.beta)

    def reset_student(self) -> None:
        teacher, student = self._pairs
        torch._foreach_copy_(student, teacher)

    def state_dict(self) -> dict[str, Tensor]:
        """Weights, statistics and optimiser moments, as `NETWORK/KEY` and `NETWORK.adamw/...`."""
        state = {
            f"{name}/{key}": value
            for name, module in self.modules.items()
            for key, value in module.state_dict().items()
        }
        for prefix, optimizer, parameter in self._parameters():
            state |= {f"{prefix}/{k}": v for k, v in optimizer.state.get(parameter, {}).items()}
        return {
            key: value.cpu().clone(memory_format=torch.contiguous_format)
            for key, value in state.items()
        }

    def load_state_dict(self, state: dict[str, Tensor], *, for_scoring: bool = False) -> None:
        """Scores read no auxiliary decoder, so `for_scoring` accepts a state without them."""
        for name, module in self.modules.items():
            if for_scoring and module in self.aux:
                continue
            own = {k.partition("/")[2]: v for k, v in state.items() if k.startswith(f"{name}/")}
            module.load_state_dict(own)
        for prefix, optimizer, parameter in self._parameters():
            if f"{prefix}/step" in state:
                names = ("step", "exp_avg", "exp_avg_sq")
                optimizer.restore(parameter, {key: state[f"{prefix}/{key}"] for key in names})

    def _parameters(self) -> Iterator[tuple[str, AdamW, Tensor]]:
        for name, optimizer in self.optimizers.items():
            for key, parameter in self.modules[name].named_parameters():
                yield f"{name}.adamw/{key}", optimizer, parameter
