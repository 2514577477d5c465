"""The names of `eln_study.paper.tables`."""

from eln_study.paper.tables import *  # noqa: F403
