"""Fills the tables of the docs from the per-trial CSVs in analysis/trials/DATA/STUDY.csv.

It rewrites what stands between `<!-- table: NAME -->` and `<!-- end -->`. NAME is a study,
`claims DATA`, `auroc STUDY`, `seeds STUDY`, `filter_quality STUDY`, `headline`, `decoders`,
`frozen` or `dice STUDY`.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from pathlib import Path

from analysis.claims import CLAIMS, claims_table, gap_text
from analysis.tables import KEEP_EVERYTHING, NOT_RUN
from eln_study.report import Cell, Comparison, Results, Table, read_results_csv, spread

TRIALS = Path(__file__).parent / "trials"
PAGE = Path(__file__).parents[1] / "docs" / "results.md"
DATA = {
    "demo": "demo (generated)",
    "horses": "horses",
    "camvid": "CamVid",
    "acdc": "ACDC",
    "suim": "SUIM",
}

_read = functools.cache(read_results_csv)


def runs(study: str) -> dict[str, Results]:
    """By data set, for those that the study was run on."""
    folders = dict.fromkeys([*DATA, *sorted(path.name for path in TRIALS.glob("*"))])
    paths = {data: TRIALS / data / f"{study}.csv" for data in folders}
    return {data: _read(path) for data, path in paths.items() if path.is_file()}


def _title(data: str) -> str:
    return DATA.get(data, data)


def _mean(results: Results, arm: str, score: str | None = None) -> str:
    if arm not in results.compared:
        return NOT_RUN
    scores = results.shared_scores(arm, score or results.plan.metric)
    return spread(scores, results.metric(score).spec)


def _count(results: Results, arm: str) -> int:
    return len(results.shared_scores(arm, results.plan.metric)) if arm in results.arms else 0


def _gap(results: Results, arm: str, baseline: str) -> str:
    if not {arm, baseline} <= set(results.compared):
        return NOT_RUN
    one = results.comparisons.between(arm, baseline, results.plan.metric, results.plan.margin)
    return gap_text(one, results.metric().signed)


def _joined(name: str, heading: str, cells: dict[str, dict[str, str]]) -> Table:
    """From each row's cells by column. The data sets need not have the same arms."""
    columns = list(dict.fromkeys(column for row in cells.values() for column in row))
    rows: list[list[Cell]] = [[k, *(row.get(c, "") for c in columns)] for k, row in cells.items()]
    return Table(name, "", [heading, *columns], rows)


def study_table(study: str) -> Table:
    arms: dict[str, dict[str, str]] = {}
    further: dict[str, dict[str, str]] = {}
    for data, results in runs(study).items():
        own, gap = f"{results.metric().title} on {_title(data)}", f"Difference on {data}"
        found: dict[tuple[str, str | None], Comparison] = {
            (one.arm, one.baseline): one.comparison for one in results.comparisons.main
        }
        baselines = {results.arms[arm].versus for arm in results.compared}
        for arm in results.compared:
            versus = results.arms[arm].versus
            scores = results.paired_scores(arm, found.get((arm, versus)), results.plan.metric)
            arms.setdefault(results.label(arm), {}).update({
                own: f"{spread(scores, results.metric().spec)} (n={len(scores)})",
                gap: _gap(results, arm, versus) if versus else "baseline" * (arm in baselines),
            })  # fmt: skip
        for arm, baseline in results.plan.also_compare:
            name = f"{results.label(arm)} against {results.label(baseline)}"
            further.setdefault(name, {})[gap] = _gap(results, arm, baseline)
    return _joined(study, "Arm", arms | further)


def auroc(study: str = "filters") -> Table:
    cells: dict[str, dict[str, str]] = {}
    for data, results in runs(study).items():
        for arm, baseline, metric, one in results.comparisons.on_auroc:
            text = gap_text(one, results.metric(metric).signed)
            cells.setdefault(f"{arm} against {baseline}", {})[_title(data)] = text
    return _joined("auroc", "AUROC", cells)


def claims(data: str) -> Table:
    found = {claim.study: runs(claim.study).get(data) for claim in CLAIMS}
    whole = claims_table({study: results for study, results in found.items() if results}, "")
    return Table("claims", "", whole.columns, whole.rows)


def headline() -> Table:
    """From the two checks of a recipe, in analysis/checks."""
    cells: dict[str, dict[str, str]] = {}
    for data, results in runs("headroom").items():
        cells[_title(data)] = {
            "Augmented": _mean(results, "augmented"),
            "Self-training − augmented": _gap(results, "none", "augmented"),
            "Oracle (ceiling) − self-training": _gap(results, "oracle", "none"),
        }
    for data, results in runs("noise").items():
        sd = results.comparisons.main[0].comparison.sd
        row = {"ELN − threshold": _gap(results, "eln", "threshold"), "Its SD": f"{sd:.2f}"}
        cells.setdefault(_title(data), {}).update(row)
    return _joined("headline", "Data", cells)


def seeds(study: str) -> Table:
    """A study that was run again under other seeds, as STUDY_seedN.csv."""
    again = sorted({path.stem for path in TRIALS.glob(f"*/{study}_seed*.csv")})
    cells: dict[str, dict[str, str]] = {}
    for name in (study, *again):
        column = f"Seed {name.rpartition('_seed')[2] if name in again else 0}"
        for data, results in runs(name).items():
            for arm, baseline, metric, one in (
                *results.comparisons.main,
                *results.comparisons.on_auroc,
            ):
                shown = results.metric(metric)
                row = f"{shown.title} on {data}: {arm} − {baseline}".replace(
                    "eln.aux_decoders", "K"
                )
                cells.setdefault(row, {})[column] = gap_text(one, shown.signed)
    return _joined("seeds", "Difference", cells)


def filter_quality(study: str = "filters") -> Table:
    scores = [f"filter/{name}" for name in ("kept", "precision", "recall", "f1", "auroc")]
    scores.append("confidence/auroc")
    filters = ("eln", "secn", "threshold", "freematch", "softmatch", "entropy")
    arms = {name: name for name in filters} | {"none": KEEP_EVERYTHING.lower()}
    rows: list[list[Cell]] = [
        [_title(data), name, *(_mean(results, arm, score) for score in scores)]
        for data, results in runs(study).items()
        for arm, name in arms.items()
        if arm in results.arms
    ]
    columns = ["Data", "Filter", "Kept", "Precision", "Recall", "F1", "AUROC"]
    return Table("quality", "", [*columns, "AUROC of confidence"], rows)


def decoders() -> Table:
    arm, shown = "eln.aux_decoders=3", ("gate", "accuracy")
    rows: list[list[Cell]] = [
        [_title(data), name, *(_mean(results, arm, f"mean/{name}/{one}") for one in shown)]
        for data, results in runs("aux_decoders").items()
        for name in ("main", "aux1", "aux2", "aux3")
    ]
    return Table("decoders", "", ["Data", "Decoder", "Gate open", "Accuracy"], rows)


def frozen() -> Table:
    """From the two checks of the recipe, in analysis/checks."""
    score, room = runs("frozen")["suim"], runs("frozen_headroom")["suim"]
    rows: list[list[Cell]] = [
        ["1/20, threshold filter: validation mIoU", _mean(score, "default")],
        ["1/20, threshold filter: test mIoU", _mean(score, "default", "test_miou")],
        [
            "1/50, colour perturbation alone: oracle (ceiling) − no filter",
            _gap(room, "oracle", "none"),
        ],
    ]
    return Table(
        "frozen", "", ["Share of labels, and score", f"SUIM, n={_count(score, 'default')}"], rows
    )


def dice(study: str) -> Table:
    columns = {"Validation Dice": "dice", "Its RV": "dice/1", "Myocardium": "dice/2"}
    columns |= {"LV": "dice/3", "Test Dice": "test_dice"}
    results = runs(study)["acdc"]
    cells = {
        f"{arm} (n={_count(results, arm)})": {
            title: _mean(results, arm, score)
            for title, score in columns.items()
            if results.shared_scores(arm, score)
        }
        for arm in results.compared
    }
    return _joined("dice", "Arm", cells)


_SPECIAL: dict[str, Callable[..., Table]] = {
    build.__name__: build
    for build in (auroc, claims, headline, seeds, filter_quality, decoders, frozen, dice)
}


def table(name: str) -> Table:
    kind, *arguments = name.split()
    return _SPECIAL[kind](*arguments) if kind in _SPECIAL else study_table(kind)


def filled(page: str) -> str:
    def fill(match: re.Match[str]) -> str:
        built = table(match[1])
        body = built.markdown() if built.rows else "There are no runs for this table.\n"
        return f"<!-- table: {match[1]} -->\n{body}<!-- end -->"

    return re.sub(r"<!-- table: (.+?) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in (PAGE, PAGE.parents[1] / "README.md"):
        path.write_text(filled(path.read_text(encoding="utf-8")), encoding="utf-8")
