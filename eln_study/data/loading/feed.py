"""Making batches ahead of the step that needs them."""

import math
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

from torch.utils.data import DataLoader, Dataset

from eln_study.config.settings import PHASES, Phase
from eln_study.data.loading.batches import Batches, Tensors

Position = tuple[Phase, int]
_AHEAD = 2  # batches for each loader
_RUN_PIXELS = 2**17  # small batches take half the time in a run, as a step empties the CPU's caches


class Feed:
    """Gives the packed batches of one training. Its loaders start once, and serve every phase.

    They are threads if the data sits in memory, and processes if files have to be decoded.
    """

    def __init__(self, batches: Mapping[Phase, Batches], loaders: int, *, pin: bool) -> None:
        self._batches, self._loaders, self._pin = _Packed(batches), loaders, pin
        self._stream: Generator[Tensors, None, None] | None = None
        self._due: Iterator[Position] = iter(())

    def at(self, phase: Phase, step: int) -> Tensors:
        if self._stream is None or next(self._due, None) != (phase, step):
            self.close()
            self._stream = self._batches.stream((phase, step), self._loaders, self._pin)
            self._due = self._batches.positions((phase, step))
            next(self._due)
        return next(self._stream)

    def close(self) -> None:
        """End the loaders. A later `at` starts them again."""
        if self._stream is not None:
            self._stream.close()
        self._stream = None


class _Packed(Dataset[Tensors]):
    def __init__(self, batches: Mapping[Phase, Batches]) -> None:
        self.batches = batches

    def __getitem__(self, position: Position) -> Tensors:
        return self.batches[position[0]].packed(position[1])

    def positions(self, start: Position) -> Iterator[Position]:
        """`start`, and every step after it."""
        yield start
        first = start[1] + 1
        for phase in PHASES[PHASES.index(start[0]) :]:
            steps = self.batches[phase].settings.steps.of(phase)
            yield from ((phase, step) for step in range(first, steps))
            first = 0

    def stream(self, start: Position, loaders: int, pin: bool) -> Generator[Tensors, None, None]:
        positions = self.positions(start)
        if not loaders:
            settings = self.batches[start[0]].settings
            images = settings.batch.labeled + settings.batch.unlabeled
            count = max(1, _RUN_PIXELS // (images * math.prod(settings.data.crop)))
            while run := [self._load(position, pin) for position in islice(positions, count)]:
                yield from run
        elif self.batches[start[0]].source.in_memory():
            yield from self._from_threads(positions, loaders, pin)
        else:
            yield from DataLoader(
                self,
                batch_size=None,
                sampler=positions,
                num_workers=loaders,
                pin_memory=pin,
                prefetch_factor=_AHEAD,
                multiprocessing_context="spawn",
            )

    def _from_threads(
        self, positions: Iterator[Position], loaders: int, pin: bool
    ) -> Iterator[Tensors]:
        with ThreadPoolExecutor(loaders, "loader") as pool:
            ahead: deque[Future[Tensors]] = deque()
            for position in positions:
                ahead.append(pool.submit(self._load, position, pin))
                if len(ahead) > _AHEAD * loaders:
                    yield ahead.popleft().result()
            yield from (future.result() for future in ahead)

    def _load(self, position: Position, pin: bool) -> Tensors:
        batch = self[position]
        return {name: value.pin_memory() for name, value in batch.items()} if pin else batch
