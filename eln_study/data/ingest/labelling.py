"""Chooses the class names or colour table for an inventory, and reads its masks with them."""

from __future__ import annotations

from pathlib import Path

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data.ingest.finding.inventory import Inventory, Reason
from eln_study.data.ingest.finding.legends import beside_masks, is_promised, names_among
from eln_study.data.ingest.meaning.census import Census
from eln_study.data.ingest.meaning.legend import Legend, read_colors, read_names
from eln_study.data.ingest.meaning.values import Labels, interpret
from eln_study.data.ingest.tables import as_word
from eln_study.errors import InputError


def label(census: Census, inventory: Inventory, data: Data) -> Labels:
    legend = inventory.legend
    if any(sample.shapes and sample.mask != sample.image for sample in inventory.samples):
        return interpret(census, legend, data.model_copy(update={"void": (*data.void, VOID)}))
    if inventory.colors:
        legend = read_colors(inventory.colors)
        inventory.taken[str(inventory.colors)] = "colour table"
    if data.class_names:
        inventory.taken[data.class_names] = "class names"
        names = read_names(Path(data.class_names))
        ids = {sample.id.rpartition("/")[2] for sample in inventory.samples}
        if ids.issuperset(names.names) and not all(map(str.isdigit, names.names)):
            message = f"{data.class_names} lists images, not classes. Correct data.class_names."
            raise InputError(message, "data.class_names")
        if legend and (inventory.colors or _names_the_same(names, legend, census)):
            names = _renamed(legend, names)
        return interpret(census, names, data)
    files = [file for tree in inventory.trees for file in tree.files]
    found = None if inventory.colors else names_among(files + beside_masks(inventory), inventory)
    if found and legend and _names_the_same(found[0], legend, census):
        inventory.leave(found[1], Reason(f"the names of {legend.source} are used", expected=True))
    elif found:
        try:
            labels = interpret(census, found[0], data)
        except InputError as error:
            # A file such as labels.txt may list anything, so it must not stop a sound reading.
            if is_promised(found[1][0]):
                raise
            try:
                labels = interpret(census, legend, data)
            except InputError:
                raise error from None
            inventory.leave(found[1], Reason("its names do not fit the masks", expected=True))
            inventory.notice(f"The names in {found[1][0]} are not used: {error}")
        else:
            inventory.taken |= dict.fromkeys(found[1][:1], "class names")
            inventory.leave(found[1][1:], Reason("a copy of the class names", expected=True))
        return labels
    if legend and inventory.layout in ("cityscapes", "camvid"):
        _notice_few_values(census, legend, inventory)
    return interpret(census, legend, data)


def _names_the_same(names: Legend, public: Legend, census: Census) -> bool:
    """True if the names are for the classes of the public data set whose folders the data has.

    Then they are mostly its own names, or they are as many and the masks hold its ids.
    """
    shared = set(map(as_word, names.names)).intersection(map(as_word, public.names))
    own_ids = names.ids or range(len(names.names))
    holds_other_ids = any(value not in own_ids and value < VOID for value in census.values)
    count = len(public.names)
    return 2 * len(shared) > count or (len(names.names) == count and holds_other_ids)


def _notice_few_values(census: Census, public: Legend, inventory: Inventory) -> None:
    if 2 * len(census.values) < len(public.names):
        inventory.notice(
            f"By their folders, the masks are read as the {len(public.names)} classes of "
            f"{public.source}, but hold only the values {census.spelled(census.values, 10)}. "
            "If the classes are your own, name them in class_names.txt or data.class_names."
        )


def _renamed(legend: Legend | None, names: Legend) -> Legend:
    """Other names for the classes of a colour table or of a public data set."""
    if not legend or not legend.ids:
        return names
    ids = {value: n for value, n in legend.ids.items() if n < len(names.names) or n == VOID}
    return Legend(names.names, ids, legend.source)
