"""`eln-study logs`."""

from __future__ import annotations

import re
from collections.abc import Callable

from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError, listed, suggest
from eln_study.study.running.logs import read_log
from eln_study.study.tracking.trial_log import printed
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.records import LOG, PlanRecord, TrialRecord
from eln_study.workspace.workspace import Workspace

_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")
Reader = Callable[[TrialRecord], str]


def show(
    study: str,
    arm: str | None,
    replicate: int | None,
    revision: str | None,
    workspace: Workspace,
    tracking_uri: str | None,
) -> None:
    """The workspace answers at once, and also while MLflow is away. MLflow knows other machines."""
    plans = [plan for plan in workspace.plans(study) if revision in (None, plan.revision)]
    if plans and not tracking_uri:
        plan, read = plans[0], _from_workspace(workspace, study)
    else:
        plan, read = _from_mlflow(Connection(workspace, tracking_uri), study, revision)
    terminal, trials, silent = Terminal(), _choose(plan, arm, replicate), 0
    for trial in trials:
        if text := read(trial):
            terminal.say(f"== {trial.arm} / r{trial.replicate}", "bold")
            terminal.say(_ESCAPES.sub("", re.sub(r"\r\n?", "\n", text)).rstrip("\n") + "\n")
        else:
            silent += 1
    if silent:
        terminal.errors.print(f"{silent} of {len(trials)} trial(s) have printed nothing.")


def _choose(plan: PlanRecord, arm: str | None, replicate: int | None) -> list[TrialRecord]:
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


def _from_workspace(workspace: Workspace, study: str) -> Reader:
    return lambda trial: read_log(workspace, study, trial.id)


def _from_mlflow(
    connection: Connection, study: str, revision: str | None
) -> tuple[PlanRecord, Reader]:
    from eln_study.report.results import read_results

    results = read_results(connection, study, revision)
    runs = {(trial.arm, trial.replicate): trial.run_id for trial in results.trials}

    def read(trial: TrialRecord) -> str:
        if text := read_log(connection.workspace, study, trial.id):
            return text
        run = runs[trial.arm, trial.replicate]
        stored = connection.artifacts.find(run, LOG) if run else None
        return printed((stored or b"").decode(errors="replace"))

    return results.plan, read
