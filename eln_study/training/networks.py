"""The networks of one training, each with its own optimiser and its own initial weights."""

import copy
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from eln_study.config.seeds import Streams
from eln_study.config.settings import Phase, Settings
from eln_study.models.encoders import Encoder
from eln_study.models.encoders.frozen import Frozen
from eln_study.models.pretrained import load_pretrained
from eln_study.models.segmenter import Segmenter
from eln_study.models.side_effects import seed_generators
from eln_study.models.state import load_whole_state, whole_state
from eln_study.training.compile import Compiler
from eln_study.training.devices import autocast
from eln_study.training.optimizer import Optimizer, learning_rate

M = TypeVar("M", bound=nn.Module)


class Networks:
    """Holds the student and whatever the method adds, from phase to phase."""

    def __init__(
        self, settings: Settings, classes: int, streams: Streams, device: torch.device
    ) -> None:
        self.settings, self.classes, self.streams, self.device = settings, classes, streams, device
        self.phase: Phase = "pretrain"
        self.restoring = False
        """Stored weights are about to be loaded, so pretrained ones need not be."""
        self.stepping = False
        self.modules: dict[str, nn.Module] = {}
        self.optimizers: dict[str, Optimizer] = {}
        self.scored: set[str] = set()
        """The networks that a final score may read, which are kept for scoring again."""
        self.compiler = Compiler(settings.runtime.compile, device)
        self.autocast = autocast(settings, device)
        self.teacher: Segmenter | None = None
        self.student = self.add("student", lambda: Segmenter(settings.model, classes))
        encoder = self.student.encoder
        if isinstance(encoder, Frozen):
            encoder.encoder.to(device)
            encoder.cached_size = settings.data.resize if settings.cache.enabled else None

    def enter(self, phase: Phase, *, restoring: bool = False) -> None:
        self.phase, self.restoring = phase, restoring
        if phase == "pretrain" and not (restoring or self.settings.model.frozen):
            load_pretrained(self.student.encoder, self.settings.model, "model.weights")

    def seed(self, *name: str | int) -> None:
        """Point the global random generators at a stream."""
        seed_generators(self.streams(*name), self.device)

    def add(
        self,
        name: str,
        build: Callable[[], M],
        *,
        learns: bool = True,
        scored: bool = True,
        stream: tuple[str | int, ...] = (),
    ) -> M:
        """The network of this name. Unless an earlier phase has it, `build` makes it.

        It is put on the device, saved with the trial, and optimised if it `learns`. Its initial
        weights depend on the replicate and its name (or `stream`) alone.
        """
        if name not in self.modules:
            if not re.fullmatch(r"[\w-]+", name) or name == "window":
                raise ValueError(f"a network cannot be called '{name}'")
            if self.stepping:
                raise ValueError(
                    f"add '{name}' in __init__: a step cannot, as resuming would lose it"
                )
            self.seed("init", *stream or (name,))
            module = self.modules[name] = build()
            module.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
            for part in module.modules():
                if isinstance(part, Segmenter) and self.settings.model.frozen and name != "student":
                    part.encoder = self.student.encoder  # which is given the cached maps
                if isinstance(part, Encoder):
                    part.set_recompute(self.settings.runtime.recompute)
            if learns and any(p.requires_grad for p in module.parameters()):
                self.optimizers[name] = Optimizer(module, self.settings.optim)
            if scored:
                self.scored.add(name)
        return cast(M, self.modules[name])

    def add_teacher(self) -> Segmenter:
        """A copy of the student in eval mode, which follows it after every step."""
        if self.teacher is None:
            self.teacher = self.add("teacher", lambda: copy.deepcopy(self.student), learns=False)
            self.teacher.requires_grad_(False).eval()
            self._of_teacher, self._of_student = _Floats(self.teacher), _Floats(self.student)
        return self.teacher

    def call(self, function: Callable[..., Any], *given: Any) -> Any:
        """Run a network or a function of networks, compiled and in mixed precision if asked."""
        with self.autocast:
            return self.compiler.call(function, *given)

    def provide_maps(self, batch: dict[str, Tensor]) -> None:
        """Tell a frozen encoder the cached maps, `NAME/map0` and so on, of each `NAME`."""
        encoder = self.student.encoder
        if isinstance(encoder, Frozen):
            levels = range(len(encoder.channels))
            encoder.provide(
                (images, [batch[f"{name}/map{n}"].permute(0, 3, 1, 2).float() for n in levels])
                for name, images in batch.items()
                if f"{name}/map0" in batch
            )

    def optimize(self, step: int, *names: str) -> None:
        """Apply and clear the gradients of these networks, or else of all."""
        rate = learning_rate(self.settings, self.phase, step)
        for name, optimizer in self.optimizers.items():
            if name in names or not names:
                optimizer.step(rate)

    @torch.no_grad()
    def update_teacher(self, beta: float) -> None:
        """Eq. 8, over weights and BatchNorm statistics."""
        torch._foreach_lerp_(self._of_teacher.get(), self._of_student.get(), 1 - beta)

    @torch.no_grad()
    def reset_student(self) -> None:
        torch._foreach_copy_(self._of_student.get(), self._of_teacher.get())

    def state_dict(self) -> dict[str, Tensor]:
        """Weights as `NETWORK/KEY`, and the optimisers' state as `NETWORK.OPTIMISER/KEY`."""
        states = {name: whole_state(module) for name, module in self.modules.items()}
        states |= {name: one.state_dict() for name, one in self._named_optimizers().items()}
        return {
            f"{prefix}/{key}": value.cpu().clone(memory_format=torch.contiguous_format)
            for prefix, state in states.items()
            for key, value in state.items()
        }

    def load_state_dict(self, state: dict[str, Tensor], *, for_scoring: bool = False) -> None:
        """`for_scoring` accepts a state without the networks that only training needs."""

        def part(prefix: str) -> dict[str, Tensor]:
            return {k.partition("/")[2]: v for k, v in state.items() if k.startswith(f"{prefix}/")}

        for name, module in self.modules.items():
            if name in self.scored or not for_scoring:
                load_whole_state(module, part(name), self.device)
        if not for_scoring:
            for name, optimizer in self._named_optimizers().items():
                optimizer.load_state_dict(part(name))

    def _named_optimizers(self) -> dict[str, Optimizer]:
        return {f"{name}.{self.settings.optim.name}": o for name, o in self.optimizers.items()}


class _Floats:
    """A network's weights and statistics, without a walk through its layers at every step."""

    def __init__(self, network: nn.Module) -> None:
        self._weights: list[Tensor] = [p for p in network.parameters() if p.is_floating_point()]
        self._statistics = [
            (layer, name)
            for layer in network.modules()
            for name, buffer in layer.named_buffers(recurse=False)
            if buffer.is_floating_point()
        ]

    def get(self) -> list[Tensor]:
        # Buffers are looked up anew, because a layer may replace its own.
        return self._weights + [getattr(layer, name) for layer, name in self._statistics]
