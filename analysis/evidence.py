"""Fills the tables of docs/results.md from the per-trial CSVs in analysis/trials/.

It rewrites what stands between `<!-- table: NAME -->` and `<!-- end -->`.
"""

from __future__ import annotations

import functools
import re
from pathlib import Path

import pandas as pd

from analysis.claims import claims_table
from eln_study.report import Cell, Comparison, Table, compare, interval_text, spread, summarize

TRIALS = Path(__file__).parent / "trials"
PAGE = Path(__file__).parents[1] / "docs" / "results.md"
DATA = {"demo": "demo (generated)", "horses": "horses", "camvid": "CamVid"}


@functools.cache
def trials(data: str, study: str) -> pd.DataFrame:
    return pd.read_csv(TRIALS / data / f"{study}.csv").query("role != 'search'")


def run_on(study: str) -> list[str]:
    return [data for data in DATA if (TRIALS / data / f"{study}.csv").is_file()]


def scores(data: str, study: str, arm: str, score: str = "miou") -> dict[int, float]:
    frame = trials(data, study)
    chosen = frame[(frame["arm"] == arm) & (frame["status"] == "finished")]
    return dict(chosen.set_index("replicate")[score].dropna()) if score in frame else {}


def _against_baseline(data: str, study: str) -> dict[str, Comparison]:
    pairs = trials(data, study)[["arm", "baseline"]].dropna().drop_duplicates().to_numpy()
    return compare({arm: (scores(data, study, arm), scores(data, study, b)) for arm, b in pairs})


def _gap(one: Comparison) -> str:
    return f"{one.difference:+.2f} {interval_text(one)}"


def _label(arm: str) -> str:
    return f"{arm} (ceiling)" if arm == "oracle" else arm


def study_table(study: str) -> Table:
    arms = list(trials(run_on(study)[0], study)["arm"].unique())
    columns: dict[str, list[Cell]] = {"Arm": list(map(_label, arms))}
    for data in run_on(study):
        found, own = _against_baseline(data, study), [scores(data, study, arm) for arm in arms]
        baselines = set(trials(data, study)["baseline"])
        columns[DATA[data]] = [f"{spread(values)} (n={len(values)})" for values in own]
        columns[f"Difference on {data}"] = [
            f"{_gap(found[arm])} {found[arm].verdict}"
            if arm in found
            else "baseline" * (arm in baselines)
            for arm in arms
        ]
    return Table(
        study, "", list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
    )


def headline() -> Table:
    rows: list[list[Cell]] = []
    for data in run_on("filters"):
        of = functools.partial(scores, data, "filters")
        pairs = (("eln", "supervised"), ("eln", "threshold"), ("oracle", "none"))
        gaps = compare({pair: (of(pair[0]), of(pair[1])) for pair in pairs}).values()
        rows.append(
            [
                DATA[data],
                str(len(of("eln"))),
                spread(of("supervised")),
                spread(of("eln")),
                *map(_gap, gaps),
            ]
        )
    columns = ["Data", "n", "Supervised", "ELN", "ELN − supervised", "ELN − threshold"]
    return Table("headline", "", [*columns, "Oracle (ceiling) − none"], rows)


def filter_quality() -> Table:
    names = {
        "kept": "Kept",
        "precision": "Precision",
        "recall": "Recall",
        "f1": "F1",
        "auroc": "AUROC",
    }
    shown = (*(f"filter/{name}" for name in names), "confidence/auroc")
    rows: list[list[Cell]] = [
        [DATA[data], arm, *(spread(scores(data, "filters", arm, one), ".3f") for one in shown)]
        for data in run_on("filters")
        for arm in ("eln", "secn", "threshold")
    ]
    return Table("quality", "", ["Data", "Filter", *names.values(), "AUROC of confidence"], rows)


def decoders() -> Table:
    rows: list[list[Cell]] = []
    for data in run_on("aux_decoders"):
        of = functools.partial(scores, data, "aux_decoders", "eln.aux_decoders=3")
        for name in ("main", "aux1", "aux2", "aux3"):
            rows.append(
                [
                    DATA[data],
                    name,
                    *(spread(of(f"mean/{name}/{s}"), ".3f") for s in ("gate", "accuracy")),
                ]
            )
    return Table("decoders", "", ["Data", "Decoder", "Gate open", "Accuracy"], rows)


def tuning() -> Table:
    cells: dict[str, dict[str, str]] = {}
    for data in run_on("tune_learned"):
        for study in ("tune_learned", "tune_threshold"):
            found = _against_baseline(data, study)
            for arm in trials(data, study)["arm"].unique():
                change, _, name = arm.partition(", filter=")
                mean = summarize(scores(data, study, arm)).mean
                text = f"{found[arm].difference:+.1f}" if arm in found else f"{mean:.1f}"
                cells.setdefault(change, {})[f"{name or 'threshold'} on {DATA[data]}"] = text
    columns = list(cells["start"])
    rows: list[list[Cell]] = [
        [c, *(row.get(name, "") for name in columns)] for c, row in cells.items()
    ]
    return Table("tuning", "", ["Change", *columns], rows)


def table(name: str) -> Table:
    kind, _, argument = name.partition(" ")
    if kind == "claims":
        claims = claims_table(functools.partial(scores, argument), "")
        return Table(kind, "", claims.columns, claims.rows)
    special = {build.__name__: build for build in (headline, filter_quality, decoders, tuning)}
    return special[kind]() if kind in special else study_table(kind)


def filled(page: str) -> str:
    def fill(match: re.Match[str]) -> str:
        return f"<!-- table: {match[1]} -->\n{table(match[1]).markdown()}<!-- end -->"

    return re.sub(r"<!-- table: (.+?) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in (PAGE, PAGE.parents[1] / "README.md"):
        path.write_text(filled(path.read_text(encoding="utf-8")), encoding="utf-8")
