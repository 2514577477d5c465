"""`eln-study logs`."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Annotated

from typer import Option

from eln_study.cli.options import HERE, Folder, Revision, Study, Tracking, open_workspace
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError, listed, suggest

if TYPE_CHECKING:
    from eln_study.workspace.records import PlanRecord, TrialResult

_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def logs(
    study: Study,
    arm: Annotated[str | None, Option(help="Default: every arm.")] = None,
    replicate: Annotated[int | None, Option(help="Default: every replicate.")] = None,
    revision: Revision = None,
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
) -> None:
    """Show what a study's trials have printed, with their warnings and tracebacks."""
    from eln_study.api import study_name
    from eln_study.report.results import read_results

    records, _ = open_workspace(workspace, tracking_uri, None)
    plan = read_results(records, study_name(study), revision).plan
    terminal, trials, silent = Terminal(), _choose(plan, arm, replicate), 0
    for trial in trials:
        text = records.log(plan.study, trial)
        if text:
            terminal.say(f"== {trial.arm} / r{trial.replicate}", "bold")
            terminal.say(_ESCAPES.sub("", re.sub(r"\r\n?", "\n", text)).rstrip("\n") + "\n")
        else:
            silent += 1
    if silent:
        terminal.errors.print(f"{silent} of {len(trials)} trial(s) have printed nothing.")


def _choose(plan: PlanRecord, arm: str | None, replicate: int | None) -> list[TrialResult]:
    names = [one.name for one in plan.arms]
    if arm not in (None, *names):
        hint = suggest(str(arm), names) or listed(names)
        raise InputError(f"'{plan.study}' has no arm '{arm}'.{hint}")
    trials = [trial for trial in plan.trials if arm in (None, trial.arm)]
    numbers = sorted({trial.replicate for trial in trials})
    if replicate not in (None, *numbers):
        known = ", ".join(map(str, numbers))
        raise InputError(f"'{arm or plan.study}' has no replicate {replicate}. It has: {known}.")
    return [trial for trial in trials if replicate in (None, trial.replicate)]
