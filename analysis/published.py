"""The names of `eln_study.paper.published`."""

from eln_study.paper.published import *  # noqa: F403
