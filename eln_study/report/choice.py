"""What `--arm` and `--name` mean, for a table and for a figure alike."""

from collections.abc import Callable, Iterable, Sequence

from eln_study.errors import InputError, suggest
from eln_study.report.results import Results
from eln_study.report.text.formatting import named, parts, title


class Names:
    """Display names, from `OLD=NEW`. Both sides may hold `=` themselves."""

    def __init__(self, given: Iterable[str], arms: Iterable[str]) -> None:
        self._given, self._asked = list(given), dict[str, None]()
        self._arms = [arm for arm in arms if "=" in arm]

    def __call__(self, *old: str) -> str:
        """The name given to any of these, or else the last of them."""
        self._asked |= dict.fromkeys(old)
        found = (g[len(o) + 1 :] for o in old for g in self._given[::-1] if self._renames(g, o))
        return next(found, old[-1])

    def _renames(self, text: str, old: str) -> bool:
        """`tau=1=hot` renames the arm `tau=1`, and not the setting."""
        longer = (arm for arm in self._arms if len(arm) > len(old))
        return text.startswith(f"{old}=") and not any(text.startswith(f"{a}=") for a in longer)

    def of_arm(
        self, results: Results, arm: str, hidden: Callable[[str], bool] = lambda key: False
    ) -> str:
        """As "eln, K = 2", without the `hidden` settings."""
        group, point = parts(results, arm)
        if point and self(arm) != arm:
            return self(arm)
        values = [f"{self(k, title(k))} = {self(v)}" for k, v in point.items() if not hidden(k)]
        return ", ".join(filter(None, [group and self(group), *values]))

    def refuse_unused(self) -> None:
        for text in self._given:
            if "=" not in text:
                raise InputError(f"--name {text}: should be OLD=NEW, such as secn=s-ECN.")
            if not any(self._renames(text, old) for old in self._asked):
                old = text.rpartition("=")[0]
                hint = suggest(old, self._asked) or f" It has: {', '.join(self._asked)}."
                raise InputError(f"--name {text}: nothing here is called '{old}'.{hint}")


def chosen(arms: Sequence[tuple[Results, str]], only: Sequence[str]) -> list[int]:
    """The positions of the arms that `only` names, in its order; or of all.

    The name of an entry under `arms` chooses all its points.
    """
    called = [(arm, parts(results, arm).group) for results, arm in arms]
    positions: dict[int, None] = {}
    for name in only:
        found = [n for n, own in enumerate(called) if name in own]
        if not found:
            known = list(dict.fromkeys(group or arm for arm, group in called))
            hint = suggest(name, known) or f" The arms are {named(known)}."
            raise InputError(f"--arm: '{name}' is not an arm.{hint}")
        positions |= dict.fromkeys(found)
    return list(positions or range(len(arms)))
