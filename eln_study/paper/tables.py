"""Tables 1 to 6 in the paper's layout. A published value never stands in a measured cell."""

from __future__ import annotations

from eln_study.paper import published
from eln_study.paper.claims import fdr_note, gap_text
from eln_study.report import (
    Cell,
    Results,
    Table,
    data_note,
    number,
    shared_note,
    spread,
    verdict_text,
)
from eln_study.report.tables.table import MISSING
from eln_study.report.text.formatting import truth_note

FILTERS = {"eln": "ELN", "secn": "s-ECN", "threshold": "Threshold"}
LOSSES = {
    "threshold_pseudo": "Threshold, pseudo",
    "threshold_both": "Threshold, both",
    "pseudo": "Pseudo",
    "contra": "Contra",
    "both": "Pseudo + contra",
}
NOT_RUN = "not run"
KEEP_EVERYTHING = "Keep everything"
METHODS: dict[str, dict[str, object]] = {
    "Baseline": {"filter": "supervised", "augment.perturb_labeled": False},
    "Augmented": {"filter": "supervised", "augment.perturb_labeled": True},
    "ELN": {"filter": "eln"},
}


def arm_with(results: Results, settings: dict[str, object]) -> str | None:
    def has(arm: str, key: str, value: object) -> bool:
        own = results.setting(arm, key)
        return bool(own == value) or (own is None and value is False)  # stored before that switch

    return next((a for a in results.arms if all(has(a, *one) for one in settings.items())), None)


def measured(results: Results, arm: str | None, score: str = "miou", spec: str = ".2f") -> str:
    if arm is None or arm not in results.arms:
        return NOT_RUN
    scores = results.shared_scores(arm, score)
    trials = (t for t in results.by_arm[arm] if results.comparisons.is_shared(t.replicate))
    lost = sum(not trial.scores for trial in trials)
    count = f"n={len(scores)}, {lost} not finished" if lost else f"n={len(scores)}"
    return f"{spread(scores, spec)} ({count})"


def _notes(results: Results, *more: str) -> list[str]:
    cells = f"Measured cells: mean ± SD over replicates, from the study {results.plan.study}."
    return [data_note(results), cells, truth_note(results), shared_note(results), *more]


def _joined(values: list[float | None], spec: str = ".2f") -> str:
    return " / ".join(str(number(value, spec)) for value in values)


def _by_ratio(
    results: Results, n: int, source: str, paper: dict[str, dict[str, dict[int, float]]]
) -> Table:
    ratios = list(paper["resnet50"]["Baseline"])
    backbones = dict.fromkeys(results.setting(arm, "model.backbone") for arm in results.arms)
    rows: list[list[Cell]] = []
    for backbone in backbones:
        reference = backbone if backbone in paper else "resnet50"
        arms = {
            method: [
                arm_with(results, settings | {"model.backbone": backbone, "data.labeled": 1 / r})
                for r in ratios
            ]
            for method, settings in METHODS.items()
        }
        for method, names in arms.items():
            theirs = MISSING
            if values := paper[reference].get(method):
                theirs = f"{_joined([values.get(ratio) for ratio in ratios])} ({reference})"
            rows.append([method, backbone, *(measured(results, arm) for arm in names), theirs])
        gains = (_gain(results, *pair) for pair in zip(arms["ELN"], arms["Augmented"], strict=True))
        rows.append(["ELN over augmented", backbone, *gains, MISSING])
    columns = ["Method", "Backbone", *(f"1/{r}" if r > 1 else "Full" for r in ratios), source]
    notes = _notes(
        results,
        "The baseline is supervised training for as many steps. 'Augmented' adds the student's "
        "perturbation to it, so what ELN gains over that comes from the unlabelled images. "
        "Each gain shows both means over its own pairs.",
        fdr_note([results]),
    )
    return Table(f"table{n}", f"Table {n}: mIoU by share of labelled images.", columns, rows, notes)


def _gain(results: Results, arm: str | None, control: str | None) -> str:
    if arm is None or control is None:
        return NOT_RUN
    margin = results.plan.margin if results.plan.metric == "miou" else None
    one = results.comparisons.between(arm, control, "miou", margin)
    if one.why_not or one.identical:
        return verdict_text(one)
    return gap_text(one, "+.2f")


def table1(results: Results) -> Table:
    return _by_ratio(results, 1, published.VOC, published.TABLE_1)


def table2(results: Results) -> Table:
    return _by_ratio(results, 2, published.CITYSCAPES, published.TABLE_2)


def table3(results: Results) -> Table:
    theirs = _joined([published.TABLE_3[arm] for arm in FILTERS])
    row: list[Cell] = ["mIoU", *(measured(results, arm) for arm in FILTERS), theirs]
    columns = ["Method", *FILTERS.values(), published.VOC]
    return Table("table3", "Table 3: mIoU by filter.", columns, [row], _notes(results))


def table4(results: Results) -> Table:
    rows: list[list[Cell]] = [
        [
            name.capitalize(),
            *(measured(results, arm, f"filter/{name}", ".3f") for arm in (*FILTERS, "none")),
            _joined([theirs[arm] for arm in FILTERS], ".4f"),
        ]
        for name, theirs in published.TABLE_4.items()
    ]
    notes = _notes(
        results,
        "Averaged per unlabelled image, with 'the pixel is right' as positive. Each arm judges its "
        f"own teacher; '{KEEP_EVERYTHING}' is the arm without a filter, and is not in the paper.",
    )
    if not any(results.scores(arm, "filter/f1") for arm in results.arms):
        notes.append("There are no values, because the unlabelled images have no masks.")
    columns = ["Method", *FILTERS.values(), KEEP_EVERYTHING, published.VOC]
    return Table("table4", "Table 4: how well each filter finds errors.", columns, rows, notes)


def table5(results: Results) -> Table:
    arms = [arm_with(results, {"eln.aux_decoders": k}) for k in published.TABLE_5]
    alphas = [
        ",".join(f"{a:g}" for a in results.alphas(arm)) or MISSING if arm else NOT_RUN
        for arm in arms
    ]
    theirs = " / ".join(
        ",".join(map(str, published.TABLE_5_ALPHAS[:k])) or MISSING for k in published.TABLE_5
    )
    rows: list[list[Cell]] = [
        ["α", *alphas, theirs],
        [
            "mIoU",
            *(measured(results, arm) for arm in arms),
            _joined(list(published.TABLE_5.values())),
        ],
    ]
    columns = ["Aux. decoders", *map(str, published.TABLE_5), published.VOC]
    return Table(
        "table5", "Table 5: mIoU by number of auxiliary decoders.", columns, rows, _notes(results)
    )


def table6(results: Results) -> Table:
    row: list[Cell] = [
        *(measured(results, arm) for arm in LOSSES),
        _joined(list(published.TABLE_6.values())),
    ]
    notes = _notes(
        results,
        "The paper has one Threshold column, which can be read either way; its values are for "
        "threshold, pseudo, contra and both.",
    )
    return Table(
        "table6",
        "Table 6: mIoU by unlabelled loss.",
        [*LOSSES.values(), published.VOC],
        [row],
        notes,
    )
