"""Made-up scores in real plans."""

from support import plan_of

from eln_study.report.results import Results
from eln_study.workspace.records import TrialResult

ARMS = "arms: {threshold: {filter: threshold}, eln: {}, '=secn': {filter: secn}, none: {filter: none}}\n"
SEQUENTIAL = ARMS + "margin: 1\nreplicates: {min: 3, max: 8}\nalso_compare: [[eln, none]]"
BASE = [60, 70, 50, 65, 90, 90, 90, 90]
GAPS = {
    "threshold": [0] * 8,
    "eln": [0.1, -0.1, 0.1, -0.1],
    "=secn": [3, -3] * 4,
    "none": [-5, -5.5, -5, -5.5],
}


def with_scores(plan, scores):
    """`scores` holds each arm's trials in order; `None` stands for one that diverged."""
    trials = [
        TrialResult(arm, r, "finished" if one else "failed", one or {}, "" if one else "diverged")
        for arm, own in scores.items()
        for r, one in (own.items() if isinstance(own, dict) else enumerate(own))
    ]
    plan.trials = trials
    return Results(plan)


def study(tmp_path, text=SEQUENTIAL, gaps=GAPS, metric="miou"):
    def scores(arm, r, gap):
        auroc = 0.5 if arm == "none" else 0.9 - 0.1 * (arm == "eln") + gap / 1000
        return {"miou": 1.0, metric: BASE[r] + gap, "filter/auroc": auroc, "filter/kept": 0.8}

    return with_scores(
        plan_of(tmp_path, text).record(),
        {
            arm: [None if gap is None else scores(arm, r, gap) for r, gap in enumerate(own)]
            for arm, own in gaps.items()
        },
    )


def cells(table):
    return {row[0]: dict(zip(table.columns, map(str, row), strict=True)) for row in table.rows}


COMPONENTS = """margin: 1
replicates: 4
arms: {supervised: {filter: supervised}, pseudo: {loss.contra: 0}, both: {}}
space: {data.labeled: [1/8, 1/4]}
"""


def scored(plan, gains):
    """Four replicates of each arm, `gains[its entry under arms]` above the rest, with some noise."""

    def scores(n, arm, r):
        miou = 50 + 2 * r + gains.get(arm.group, 0) + 0.1 * ((n + r) % 3)
        miou += 20 * arm.params.get("data.labeled", 0)
        return {"miou": miou, "teacher_miou": miou} | {f"iou/{c}": miou + c - 2 for c in range(5)}

    each = {arm.name: [scores(n, arm, r) for r in range(4)] for n, arm in enumerate(plan.arms)}
    return with_scores(plan, each)
