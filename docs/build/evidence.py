"""Fills the tables of the docs from the per-trial CSVs in analysis/trials/DATA/STUDY.csv.

A study's second seed is in DATA/seed_1/STUDY.csv.

It rewrites what stands between `<!-- table: KIND ... -->` and `<!-- end -->`. KIND is one of
the functions in `_KINDS`, and the other words are its arguments.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path

from analysis import published
from analysis.claims import CLAIMS, claims_table
from analysis.runs import TRIALS
from eln_study.report import Cell, Results, Table, difference_text, read_results_csv, spread
from eln_study.report.tables.table import number
from eln_study.report.text.formatting import gap_with_interval, verdict_text

PAGE = Path(__file__).parents[1] / "results.md"
PAGES = (PAGE, PAGE.parents[1] / "README.md", TRIALS.parent / "tuning" / "README.md")
_DATA = {"suim": "SUIM", "camvid": "CamVid"}
_VOC = published.TABLE_1["resnet50"]
_PUBLISHED = {
    **published.TABLE_3,
    **published.TABLE_6,
    **{f"eln.aux_decoders={k}": score for k, score in published.TABLE_5.items()},
    **{f"eln, data.labeled=1/{part}": score for part, score in _VOC["ELN"].items()},
    **{f"augmented, data.labeled=1/{part}": score for part, score in _VOC["Baseline"].items()},
    "eln_at_0.5": published.TABLE_3["eln"],
    "augmented": _VOC["Baseline"][20],
}
"""By arm. The paper's only control stands in for `augmented`."""


def read(data: str, study: str) -> Results:
    return read_results_csv(TRIALS / data / f"{study}.csv")


def differences(*sources: str) -> Table:
    """A row for each comparison. A source is `DATA/STUDY`, `DATA/STUDY:ARM,ARM` for only those
    arms' rows, and with `@BASELINE` at its end for only the rows against that one."""
    rows = [row for source in sources for row in _compared(source)]
    columns = [title for title in rows[0] if any(row[title] for row in rows)]
    if len({row["Data"] for row in rows}) == 1:
        columns.remove("Data")
    return Table("", "", columns, [[row[title] for title in columns] for row in rows])


def _compared(source: str) -> Iterator[dict[str, Cell]]:
    source, _, against = source.partition("@")
    source, _, only = source.partition(":")
    data, study = source.split("/")
    results, again = read(data, study), {}
    if (TRIALS / data / "seed_1" / f"{study}.csv").is_file():
        again = {
            (arm, baseline): difference_text(one)
            for arm, baseline, _, one in read(data, f"seed_1/{study}").comparisons.main
        }
    for arm, baseline, _, one in results.comparisons.main:
        wanted = not only or arm.partition(",")[0] in only.split(",")  # as in "eln, tau=1"
        if wanted and against in ("", baseline):
            yield {
                "Data": _DATA.get(data, data),
                "Arm": results.label(arm),
                "Against": baseline,
                "Published (VOC)": _published_gap(arm, baseline),
                "Difference [95% interval]": gap_with_interval(one),
                "n": number(one.pairs, "d"),
                "Verdict": verdict_text(one),
                "Second seed": again.get((arm, baseline), ""),
            }


def _published_gap(arm: str, baseline: str) -> str:
    if arm not in _PUBLISHED or baseline not in _PUBLISHED:
        return ""
    return f"{_PUBLISHED[arm] - _PUBLISHED[baseline]:+.2f}"


def means(data: str, studies: str, *scores: str) -> Table:
    """A row for each arm that has the first score. `SCORE=TITLE` names a column. `studies` has
    commas between them, and the only arm of a study takes the study's name."""
    rows: list[list[Cell]] = []
    for study in studies.split(","):
        results = read(data, study)
        named = (score.partition("=") for score in scores)
        titles = {score: title or results.metric(score).title for score, _, title in named}
        for arm in results.compared:
            if count := len(results.shared_scores(arm, next(iter(titles)))):
                cells = [
                    spread(results.shared_scores(arm, s), results.metric(s).spec) for s in titles
                ]
                name = results.label(arm) if len(results.compared) > 1 else study
                rows.append([name, *cells, number(count, "d")])
    return Table("", "", ["Arm", *titles.values(), "n"], rows)


def claims(*sets: str) -> Table:
    """Only the verdicts, as the studies' own tables give the figures."""
    rows: list[list[Cell]] = [[claim.text] for claim in CLAIMS]
    for data in sets:
        run = {c.study for c in CLAIMS if (TRIALS / data / f"{c.study}.csv").is_file()}
        whole = claims_table({study: read(data, study) for study in run}, "")
        for claim, row, judged in zip(CLAIMS, rows, whole.rows, strict=True):
            row.append(judged[1] if claim.study in run else "not run")
    return Table("", "", ["The paper's claim", *(_DATA[data] for data in sets)], rows)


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
