"""The names of `eln_study.paper.figures`."""

from eln_study.paper.figures import *  # noqa: F403
