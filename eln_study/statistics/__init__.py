"""Paired comparisons and their verdicts: pure functions, for studies and reports alike."""

from eln_study.statistics.comparison import Comparison, Scores, Summary, Verdict, judge, summarize
from eln_study.statistics.rule import Rule

__all__ = ["Comparison", "Rule", "Scores", "Summary", "Verdict", "judge", "summarize"]
