"""The revisions of a study, as the tags of its report run list them."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, NamedTuple

from eln_study.workspace.records import TAG_REVISION, TAG_STARTED

if TYPE_CHECKING:
    from mlflow.entities import Run


class Revision(NamedTuple):
    id: str
    time: float
    """When it was last started, by the clock of the machine that started it."""
    recipe: str
    data: str
    order: float
    """Larger for a later start, whatever the clocks said."""


def revisions_of(report: Run) -> list[Revision]:
    """The latest first."""
    found, tags = [], report.data.tags
    for tag, value in tags.items():
        if tag.startswith(TAG_REVISION):
            name, start = tag.removeprefix(TAG_REVISION), json.loads(value)
            time = float(tags.get(TAG_STARTED + name, start["time"]))
            found.append(Revision(name, time, start["recipe"], start["data"], start["time"]))
    return sorted(found, key=lambda revision: -revision.order)
