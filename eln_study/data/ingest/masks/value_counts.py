"""The values of all masks, counted, and which files hold them."""

from collections import Counter
from collections.abc import Collection, Iterable

from eln_study.data.decode.masks import TRANSPARENT
from eln_study.data.decode.summary import Summary
from eln_study.errors import listed

WHITE = frozenset((255, 0xFFFF))


class ValueCounts:
    def __init__(self, masks: Iterable[tuple[str, Summary]], by_color: bool = False) -> None:
        self.masks, self.by_color = list(masks), by_color
        self.pixels: Counter[int] = Counter()
        self.inner: Counter[int] = Counter()
        for _, facts in self.masks:
            self.pixels.update(dict(zip(facts.values, facts.counts, strict=True)))
            self.inner.update(dict(zip(facts.values, facts.inner, strict=True)))
        self.values = sorted(self.pixels)
        self.void: set[int] = set()
        """The values that settings or tags mark as void. `interpret` fills it."""

    def total(self, values: Iterable[int]) -> int:
        return sum(self.pixels[value] for value in values)

    def solidity(self, values: Collection[int]) -> float:
        """The share of these values' pixels that lie inside a region. Edges and noise have none."""
        return sum(self.inner[value] for value in values) / max(1, self.total(values))

    def spelled(self, values: Iterable[int], most: int = 6) -> str:
        words = [color_text(value) if self.by_color else str(value) for value in values]
        return ", ".join(words if len(words) <= most else [*words[:most], "..."])

    def holders(self, values: Collection[int], most: int = 8) -> str:
        """A line for each file that holds any of the values."""
        wanted, held = set(values), dict[str, set[int]]()
        for path, facts in self.masks:
            if found := wanted.intersection(facts.values):
                held.setdefault(path, set()).update(found)
        return listed(
            [f"{path}: {self.spelled(sorted(found))}" for path, found in held.items()], most
        )


def color_text(color: int) -> str:
    return (
        "transparent"
        if color == TRANSPARENT
        else f"({color >> 16},{color >> 8 & 255},{color & 255})"
    )
