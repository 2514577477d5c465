"""The names of `eln_study.paper.claims`."""

from eln_study.paper.claims import *  # noqa: F403
