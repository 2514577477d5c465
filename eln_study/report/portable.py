"""A study's results as others may see them: without this machine's paths, and without secrets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from eln_study.report.results import Results
from eln_study.workspace.masking import Mask
from eln_study.workspace.records import ArmRecord, PlanRecord


def portable(results: Results) -> Results:
    """The workspace's own records keep the paths, and so do `--json` and the frames."""
    if results.read_from:
        return results
    plan = results.plan
    settings = [*plan.settings.items(), *(pair for a in plan.arms for pair in a.settings.items())]
    mask = Mask(settings, [path for arm in plan.arms for path in arm.files])
    names = mask.distinct([*(a.group for a in plan.arms), *plan.spaces, *results.arms])
    points = mask.distinct(value for arm in plan.arms for value in arm.point.values())

    def flat(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: mask.setting(key, value) for key, value in values.items()}

    def arm_of(arm: ArmRecord) -> dict[str, Any]:
        return arm.model_dump() | {
            "name": names[arm.name],
            "group": names[arm.group],
            "versus": arm.versus and names[arm.versus],
            "point": {key: points[value] for key, value in arm.point.items()},
            "params": flat(arm.params),
            "settings": flat(arm.settings),
            "files": {mask.text(path): content for path, content in arm.files.items()},
        }

    def space_of(space: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
        return {
            key: {"values": mask.setting(key, spec["values"])} if "values" in spec else spec
            for key, spec in space.items()
        }

    search = plan.search and plan.search | {"space": space_of(plan.search["space"])}
    if search and "arms" in search:
        search["arms"] = {names[name]: space_of(own) for name, own in search["arms"].items()}
    changes = {
        "description": mask.text(plan.description),
        "settings": flat(plan.settings),
        "search": search,
        "notices": list(map(mask.text, plan.notices)),
        "arms": list(map(arm_of, plan.arms)),
        "trials": [replace(t, arm=names[t.arm], error=mask.text(t.error)) for t in plan.trials],
        "also_compare": [(names[arm], names[baseline]) for arm, baseline in plan.also_compare],
    }
    return replace(results, plan=PlanRecord.model_validate(vars(plan) | changes))
