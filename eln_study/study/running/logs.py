"""Keeps each trial's output in the workspace, for `eln-study logs`."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from eln_study.study.running.state import TrialState
from eln_study.workspace.storage import write_atomically
from eln_study.workspace.workspace import Workspace

FAILED = "Failed: "
"""Begins the line with which a failed trial's log ends."""


def read_log(workspace: Workspace, study: str, trial_id: str) -> str:
    try:
        return workspace.log_file(study, trial_id).read_bytes().decode(errors="replace")
    except OSError:
        return ""


class Logs:
    """`keep` listens to a dispatcher. A trial's log continues that of its earlier runs."""

    def __init__(self, workspace: Workspace, study: str, notify: Callable[[str], None]) -> None:
        self.workspace, self.study, self.notify = workspace, study, notify
        self._written: dict[TrialState, str] = {}
        self._pointed_to: set[str] = set()

    def keep(self, state: TrialState) -> None:
        trial = state.trial
        if state not in self._written:
            earlier = self._written[state] = read_log(self.workspace, self.study, trial.id)
            state.failed_before = f"\n{FAILED}" in f"\n{earlier}"
            state.log = earlier
        if state.log != self._written[state]:
            with suppress(OSError):  # on a full disk, the trial's error says more
                path = self.workspace.log_file(self.study, trial.id)
                write_atomically(path, state.log.encode(errors="replace"))
                self._written[state] = state.log
        if state.status == "failed" and state.started and state.error not in self._pointed_to:
            self._pointed_to.add(state.error)
            self.notify(
                f"{trial.name} failed. For its output and traceback: {self._command(state)}"
            )

    def _command(self, state: TrialState) -> str:
        trial, root = state.trial, self.workspace.root
        words = ["--arm", trial.arm.name, "--replicate", str(trial.replicate)]
        if root != Path.cwd():
            words += ["--workspace", str(root)]
        words = [*words, "--", self.study] if self.study.startswith("-") else [self.study, *words]
        return shlex.join(["eln-study", "logs", *words])
