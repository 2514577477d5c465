"""Fills the tables of the docs from the per-trial CSVs in analysis/trials/DATA/STUDY.csv.

It rewrites what stands between `<!-- table: KIND DATA ... -->` and `<!-- end -->`. KIND is one of
the functions in `_KINDS`, and the other words are its arguments.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable
from pathlib import Path

from analysis.claims import CLAIMS, claims_table
from analysis.runs import TRIALS
from eln_study.report import Cell, Results, Table, read_results_csv, spread
from eln_study.report.tables.table import number
from eln_study.report.text.formatting import gap_with_interval, verdict_text

PAGE = Path(__file__).parents[1] / "results.md"
PAGES = (PAGE, PAGE.parents[1] / "README.md", TRIALS.parent / "tuning" / "README.md")


def read(data: str, study: str) -> Results:
    return read_results_csv(TRIALS / data / f"{study}.csv")


def differences(data: str, study: str, against: str = "") -> Table:
    """A row for each comparison. `STUDY:ARM,ARM` keeps only the rows of those arms."""
    study, _, only = study.partition(":")
    results = read(data, study)
    rows: list[list[Cell]] = []
    for arm, baseline, _, one in results.comparisons.main:
        wanted = not only or arm.partition(",")[0] in only.split(",")  # as in "eln, tau=1"
        if wanted and against in ("", baseline):
            gap, count = gap_with_interval(one), number(one.pairs, "d")
            rows.append([results.label(arm), baseline, gap, count, verdict_text(one)])
    return Table("", "", ["Arm", "Against", "Difference [95% interval]", "n", "Verdict"], rows)


def means(data: str, study: str, *scores: str) -> Table:
    """A row for each arm that has the first score. `SCORE=TITLE` names a column."""
    results = read(data, study)
    named = (score.partition("=") for score in scores)
    titles = {score: title or results.metric(score).title for score, _, title in named}
    rows: list[list[Cell]] = []
    for arm in results.compared:
        if count := len(results.shared_scores(arm, next(iter(titles)))):
            cells = [spread(results.shared_scores(arm, s), results.metric(s).spec) for s in titles]
            rows.append([results.label(arm), *cells, number(count, "d")])
    return Table("", "", ["Arm", *titles.values(), "n"], rows)


def claims(data: str) -> Table:
    """Only the verdicts, as the studies' own tables give the figures."""
    run = {c.study for c in CLAIMS if (TRIALS / data / f"{c.study}.csv").is_file()}
    whole = claims_table({study: read(data, study) for study in run}, "")
    rows: list[list[Cell]] = [
        [claim.text, row[1] if claim.study in run else "not run"]
        for claim, row in zip(CLAIMS, whole.rows, strict=True)
    ]
    return Table("", "", ["The paper's claim", "Here"], rows)


_KINDS: dict[str, Callable[..., Table]] = {
    kind.__name__: kind for kind in (differences, means, claims)
}


def filled(page: str) -> str:
    def fill(match: re.Match[str]) -> str:
        kind, *arguments = shlex.split(match[1])
        return f"<!-- table: {match[1]} -->\n{_KINDS[kind](*arguments).markdown()}<!-- end -->"

    return re.sub(r"<!-- table: (.+?) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(filled(path.read_text(encoding="utf-8")), encoding="utf-8")
