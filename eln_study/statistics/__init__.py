"""Paired comparisons and their verdicts: pure functions, for studies and reports alike."""

from eln_study.statistics.comparison import Comparison, Scores, judge, summarize
from eln_study.statistics.family import Pair, holm, judge_family
from eln_study.statistics.rule import Rule

__all__ = ["Comparison", "Pair", "Rule", "Scores", "holm", "judge", "judge_family", "summarize"]
