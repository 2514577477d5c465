"""Table 1: ELN against supervised training, at the shares of labels that the paper has for VOC."""

from __future__ import annotations

from eln_study.report import Cell, Results, Table, difference_text

from . import published
from .cells import NO_VALUE, NOT_RUN, arm_with, fdr_note, measured, notes, quoted
from .runs import PaperTable

METHODS: dict[str, dict[str, object]] = {
    "Baseline": {"filter": "supervised", "augment.perturb_labeled": False},
    "Augmented": {"filter": "supervised", "augment.perturb_labeled": True},
    "ELN": {"filter": "eln"},
}


def table(results: Results) -> Table:
    return by_ratio(results, 1, published.TABLE_1, "VOC at full size")


def by_ratio(results: Results, number: int, paper: published.ByRatio, published_on: str) -> Table:
    ratios = list(paper["resnet50"]["Baseline"])
    rows: list[list[Cell]] = []
    for backbone in dict.fromkeys(results.setting(a, "model.backbone") for a in results.compared):
        cells = zip(*(_column(results, backbone, ratio) for ratio in ratios), strict=True)
        for name, row in zip([*METHODS, "ELN over augmented"], cells, strict=True):
            rows.append([name, backbone or NO_VALUE, *row])
    first_published = len(rows)
    for backbone, methods in paper.items():
        for method, scores in methods.items():
            rows.append([f"Published: {method}", backbone, *quoted(map(scores.get, ratios))])
    columns = ["Method", "Backbone", *(f"1/{r}" if r > 1 else "Full" for r in ratios)]
    more = (
        "The baseline is supervised training for as many steps. 'Augmented' adds the student's "
        "perturbation to it, so what ELN gains over that comes from the unlabelled images."
    )
    title = f"Table {number}: mIoU by share of labelled images."
    said = notes(results, published_on, more, fdr_note([results]))
    return Table(f"table{number}", title, columns, rows, said, rules=[first_published], lead=2)


def _column(results: Results, backbone: str | None, ratio: int) -> list[str]:
    at: dict[str, object] = {"model.backbone": backbone, "data.labeled": 1 / ratio}
    baseline, augmented, eln = (arm_with(results, own | at) for own in METHODS.values())
    if ratio == 1:  # no image is unlabelled
        return [measured(results, baseline), NO_VALUE, NO_VALUE, NO_VALUE]
    means = [measured(results, arm) for arm in (baseline, augmented, eln)]
    return [*means, gain(results, eln, augmented)]


def gain(results: Results, arm: str | None, control: str | None) -> str:
    if arm is None or control is None:
        return NOT_RUN
    margin = results.plan.margin if results.plan.metric == "miou" else None
    return difference_text(results.comparisons.between(arm, control, "miou", margin))


TABLE = PaperTable("label_ratios", table)

if __name__ == "__main__":
    TABLE.main(__doc__)
