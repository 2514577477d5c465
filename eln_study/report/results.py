"""A study's results: its arms and trials, their scores, and the comparisons between them."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eln_study.config.settings import FILTERS
from eln_study.errors import InputError
from eln_study.report.comparisons import Comparisons
from eln_study.report.recount import corrected
from eln_study.scores import Metric, describe
from eln_study.workspace import records as r
from eln_study.workspace.records import Records, TrialResult, scores_by_replicate
from eln_study.workspace.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd

_NO_DECODERS = set(FILTERS) - {"eln", "secn"}


@dataclass
class Results:
    """One revision of a study."""

    plan: r.PlanRecord
    latest: bool = True
    test: bool = False
    """Whether the comparisons are judged on the test split too."""
    test_asked: str = ""
    """When that was first asked for, of any revision."""
    afterwards: list[str] = field(default_factory=list)
    """What to tell a reader, if the metric or margin is not the one that the study ran with."""
    workspace: Workspace | None = None
    """The one that it ran in, unless it was read from its folder or a results.csv."""
    read_from: Path | None = None
    """That folder."""

    def __post_init__(self) -> None:
        self.plan = corrected(self.plan)

    @property
    def trials(self) -> list[TrialResult]:
        return self.plan.trials

    @property
    def folder(self) -> Path | None:
        """Where its report is."""
        if self.workspace is None:
            return self.read_from
        folder = self.workspace.study_folder(self.plan.study)
        return folder if self.latest else folder / "revisions" / self.plan.revision

    @cached_property
    def arms(self) -> dict[str, r.ArmRecord]:
        return {arm.name: arm for arm in self.plan.arms}

    @cached_property
    def by_arm(self) -> dict[str, list[TrialResult]]:
        groups: dict[str, list[TrialResult]] = {name: [] for name in self.arms}
        for trial in self.trials:
            groups[trial.arm].append(trial)
        return groups

    @property
    def compared(self) -> list[str]:
        """The arms that the statistics are about. A search's points are not among them."""
        return [arm.name for arm in self.plan.arms if arm.role != "search"]

    @cached_property
    def comparisons(self) -> Comparisons:
        return Comparisons(self.plan, self.by_arm, test=self.test)

    def metric(self, name: str | None = None) -> Metric:
        """How a score is named and written. By default, the one that the study judges."""
        names = {tuple(self.data(arm).class_names) for arm in self.arms}
        shared = () if len(names) > 1 else self.plan.data.class_names
        return describe(name or self.plan.metric, shared)

    def data(self, arm: str) -> r.DataRecord:
        """The arm's own data set, with its class names."""
        return self.plan.data_of(self.arms[arm])

    def by_truth(self, arms: Iterable[str], metric: str = "") -> list[list[str]]:
        """The arms, in groups that are scored against the same masks."""
        groups = defaultdict(list)
        for arm in arms:
            groups[self.plan.truth_of(self.arms[arm], metric)].append(arm)
        return list(groups.values())

    def setting(self, arm: str, key: str) -> Any:
        own = self.arms[arm]
        return None if key in own.lacks else own.settings.get(key, self.plan.settings.get(key))

    def alphas(self, arm: str) -> list[float]:
        """One for each auxiliary decoder that the arm trains."""
        # A results.csv holds only the settings that were varied.
        if self.setting(arm, "filter") in _NO_DECODERS or not self.plan.settings:
            return []
        alphas = self.setting(arm, "eln.alphas")[: self.setting(arm, "eln.aux_decoders")]
        return [alpha * self.setting(arm, "eln.alpha_scale") for alpha in alphas]

    def is_oracle(self, arm: str) -> bool:
        return bool(self.setting(arm, "filter") == "oracle")

    def label(self, arm: str, name: str | None = None) -> str:
        """An arm's name, or another for it, with the mark that an oracle always carries."""
        name = name or arm
        return f"{name} (ceiling)" if self.is_oracle(arm) else name

    def scores(self, arm: str, name: str = "miou") -> dict[int, float]:
        """By replicate, for the arm's finished trials."""
        return scores_by_replicate(self.by_arm[arm], name)

    def shared_scores(self, arm: str, name: str = "miou") -> dict[int, float]:
        """Those on the replicates that every arm runs: for means that stand side by side."""
        return {r: v for r, v in self.scores(arm, name).items() if self.comparisons.is_shared(r)}

    def frame(self) -> pd.DataFrame:
        """One row a trial, with all that its study's verdicts follow from."""
        import pandas as pd

        plan = self.plan
        varied = list(dict.fromkeys(key for arm in plan.arms for key in arm.params))
        fewest, most = plan.looks or (None, None)
        rule = {"metric": plan.metric, "goal": plan.goal, "margin": plan.margin}
        rule |= {"min_replicates": fewest, "max_replicates": most, "correction": plan.correction}
        further = defaultdict(list)
        for arm, baseline in plan.also_compare:
            further[arm].append(baseline)
        also = {arm: json.dumps(names, ensure_ascii=False) for arm, names in further.items()}
        truths = {
            arm.name: {"truth": plan.truth_of(arm), "truth_test": plan.truth_of(arm, "test_miou")}
            for arm in plan.arms
        }
        rows = [
            {"study": plan.study, "arm": t.arm, "replicate": t.replicate}
            | {key: self.setting(t.arm, key) for key in varied}
            | {"status": t.status, "miou": float("nan")}
            | dict(sorted(t.scores.items()))
            | {
                "baseline": self.arms[t.arm].versus,
                "role": self.arms[t.arm].role,
                "recipe": plan.recipe,
                "data": self.data(t.arm).name,
            }
            | {"error": t.error, "run_id": t.run_id}
            | {"filter": self.setting(t.arm, "filter"), "also_against": also.get(t.arm)}
            | rule
            | truths[t.arm]
            for t in self.trials
        ]
        return pd.DataFrame(rows)

    def curve(self, trial: TrialResult, metric: str) -> dict[int, float]:
        return {int(step): float(value) for step, value in trial.read("curves").get(metric, ())}

    def pictures(self, arm: str) -> dict[str, Any]:
        """Sample images of the arm's first finished trial, as `SPLIT/NUMBER/PART`."""
        trial = next((t for t in self.by_arm[arm] if t.status == "finished"), None)
        return trial.read("pictures") if trial else {}


def read_results(
    records: Records, study: str, revision: str | None = None, recipe: str | None = None
) -> Results:
    """The latest revision (on `recipe`, if that is given), unless another is named."""
    latest, known = records.latest(study), records.revisions(study)
    if revision and revision not in known:
        raise InputError(f"'{study}' has no revision {revision}. Stored: {', '.join(known)}.")
    plans = (records.read(study, one) for one in ([revision] if revision else known))
    plan = next((one for one in plans if revision or not recipe or one.recipe == recipe), None)
    if plan is None:
        raise InputError(f"'{study}' has not been run on the recipe {recipe}.")
    asked = records.test_asked(study)
    return Results(plan, plan.revision == latest, test_asked=asked, workspace=records.workspace)
