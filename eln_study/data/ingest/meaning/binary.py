"""Masks that show one kind of object: 0/255, instance ids, and soft or JPEG edges."""

from __future__ import annotations

from collections.abc import Collection

from eln_study.data.ingest.meaning.census import WHITE, Census
from eln_study.data.ingest.wording import readings, to_paste
from eln_study.errors import InputError

_BRIGHT = 32
"""Below this, edges cannot be told from ids."""
_LARGE_SHARE = 0.75
_IMPLAUSIBLE_SHARE = 0.9


def stated(census: Census, void: Collection[int], notices: list[str]) -> dict[int, int]:
    """For `data.binary=true`: every value but 0 is the object, unless the edges are soft."""
    values = [value for value in census.values if value not in void]
    top, lossy = max(values, default=0), any(facts.lossy for _, facts in census.masks)
    if lossy and top < _BRIGHT:
        raise InputError(
            f"the masks are JPEG files with values up to {top}, in which noise cannot be told from "
            "the object. Export them again as PNG.",
            "data.binary",
        )
    soft = lossy or _is_soft(census, values, top)
    least = top // 2 + 1 if soft else 1
    if soft:
        notices.append(
            f"The masks have soft edges or noise, so values from {least} up are read as the "
            "object, and lower ones as background. To cut elsewhere, set data.values."
        )
    elif len(found := [value for value in values if value > 0]) > 1:
        notices.append(f"The values {census.spelled(found)} are all read as the object.")
    # A negative value marks a gap more often than an object, so it is left to be named.
    return {value: int(value >= least) for value in values if value >= 0}


def check_share(
    census: Census, ids: dict[int, int], names: tuple[str, ...] | None, *, is_stated: bool = False
) -> list[str]:
    """A notice if the object fills the masks, as a background that is not black would.

    Raises instead if `data.binary=true` leaves no background, or merges it with the object.
    """
    values = [value for value, number in ids.items() if number == 1]
    share = census.total(values) / max(1, census.total(ids))
    if share < _LARGE_SHARE:
        return []
    ground, thing = names or ("background", "object")
    commonest = max(values, key=census.pixels.__getitem__)
    was_cut = any(value > 0 and number == 0 for value, number in ids.items())
    span = f"{min(values)}-{max(values)}" if was_cut else commonest
    keep: dict[str, object] = {"binary": "true"} if is_stated else {}
    swapped = keep | {"values": {span: ground, "other": thing}}
    merges = not was_cut and len(values) > 1 and 2 * census.pixels[commonest] > census.total(ids)
    if is_stated and (share == 1 or (share >= _IMPLAUSIBLE_SHARE and merges)):
        choices = [(f"the commonest value or brightness, {span}, is background", swapped)]
        if share < 1:
            choices.append(
                ("the object is that large", keep | {"values": {0: ground, "other": thing}})
            )
        raise InputError(
            f"data.binary=true makes {share:.0%} of the pixels the object, since it takes only 0, "
            "or black, as background. If the masks show several classes, unset it, and give "
            f"data.colors or data.values. Otherwise choose a reading:{readings(*choices)}",
            "data.binary",
        )
    return [
        f"{share:.0%} of the pixels are read as the object. Look at the overlays. If the value or "
        f"brightness {span} is the background: {to_paste(swapped)}"
    ]


def _is_soft(census: Census, values: list[int], top: int) -> bool:
    low = [value for value in values if 0 < value <= top // 2]
    if top < _BRIGHT or not low:
        return False
    # Thin objects stored as 1 are no edge: their masks hold nothing brighter.
    alone = sum(facts.counts[-1] for _, facts in census.masks if facts.values == [0, 1])
    if alone > max(8, census.total(low) / 2):
        return False
    # Instance ids are spread evenly. Soft masks are mostly at their brightest.
    peak = census.total(value for value in values if value >= 0.9 * top)
    peaked = 3 * peak >= census.total(value for value in values if value > top // 2)
    return census.solidity(low) < 0.3 and (peaked or any(facts.noisy for _, facts in census.masks))


def guessed(census: Census, void: Collection[int], count: int) -> bool:
    """True if the masks hold only 0 and white. Refuses masks with a few other pixels too."""
    deep = [facts for _, facts in census.masks if not facts.bilevel]
    values = {value for facts in deep for value in facts.values}
    white = (values & WHITE).difference(void)
    if count not in (0, 2) or not white:
        return False
    others = sorted(values.difference({0}, white, void))
    if not others:
        return True
    holding = [facts for facts in deep if white.intersection(facts.values)]
    pure = sum(set(facts.values) <= {0, *white} for facts in holding)
    share, solid = census.total(others) / census.total(white), census.solidity(others) > 0
    counting = solid and others == list(range(1, len(others) + 1))
    # Stray values are few, and either in a minority of the masks or mere specks.
    stray = (share < 0.05 and pure >= len(holding) / 2) or (share < 0.01 and not solid)
    mixed = others == [1] and pure == len(holding)
    if (stray and not counting) or mixed:
        cause = "0 and 1 in other files" if mixed else "a few stray pixels of other values"
        raise InputError(
            f"the masks hold 0 and {max(white)}, and {cause}. Correct these files:"
            f"{census.holders(others)}\nOr choose a reading:"
            + readings(
                (f"{max(white)} is the object", {"binary": "true"}),
                (f"{max(white)} is void, and the others are classes", {"binary": "false"}),
            ),
            "data.root",
        )
    return False
