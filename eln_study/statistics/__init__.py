"""Paired comparisons and their verdicts: pure functions, for studies and reports alike."""

from eln_study.statistics.comparison import Comparison, Scores, Summary, Verdict, judge, summarize
from eln_study.statistics.family import Pair, judge_family
from eln_study.statistics.rule import Rule

__all__ = [
    "Comparison",
    "Pair",
    "Rule",
    "Scores",
    "Summary",
    "Verdict",
    "judge",
    "judge_family",
    "summarize",
]
