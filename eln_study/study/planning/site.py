"""What a plan has to know of the place where it will run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from eln_study.config.settings import Settings
from eln_study.study.hardware import on_this_machine
from eln_study.study.legacy import Adoption
from eln_study.workspace.records import PlanRecord


@dataclass(frozen=True)
class Site:
    adoption: Adoption | None = None
    earlier: Sequence[PlanRecord] = ()
    """The study's stored revisions, the latest first."""
    auto_precision: Callable[[Settings], str] = lambda _: on_this_machine()
