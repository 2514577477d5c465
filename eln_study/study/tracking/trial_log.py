"""The `log.txt` of a trial's MLflow run: a summary, and then whatever the trial printed."""

from __future__ import annotations

from eln_study.config.phases import PHASES
from eln_study.study.running.state import TrialState

_OUTPUT = "\n--- What the trial printed ---\n"


def trial_log(state: TrialState) -> str:
    trial, subset = state.trial, state.trial.subset
    lines = [
        f"{trial.name}: {state.status}",
        *filter(None, [state.error]),
        f"Data: {trial.catalog.name}; {len(subset.labeled)} labelled, {len(subset.unlabeled)} "
        f"unlabelled and {len(trial.catalog.val)} validation images",
    ]
    if state.started and state.stopped:
        lines.append(f"Time: {(state.stopped - state.started) / 1000:,.0f} s in its latest run")
    if made := [f"{k} {v}" for k, v in state.made_with.items() if not k.startswith("version.")]:
        lines.append("Made with: " + ", ".join(made))
    lines += ["", *_phases(state)]
    if state.status == "finished":
        scores = (f"{n} {state.scores[n]:.2f}" for n in ("miou", "dice") if n in state.scores)
        lines += ["", "Validation scores: " + ", ".join(scores)]
    return "\n".join(lines) + "\n" + _OUTPUT + state.log


def printed(log: str) -> str:
    """Without the summary, which logs of earlier releases do not have."""
    summary, mark, output = log.partition(_OUTPUT)
    return output if mark else summary


def _phases(state: TrialState) -> list[str]:
    """A line for each phase that has begun, with the last value of its main curves."""
    steps, lines = state.trial.arm.settings.steps, []
    for phase in PHASES:
        start = steps.before(phase)
        rows = [row for row in list(state.rows) if 0 < row["step"] - start <= steps.of(phase)]
        if rows:
            last = {name: value for row in rows for name, value in row.items()}
            shown = (n for n in sorted(last) if n.startswith("loss/") or n in ("kept", "val/miou"))
            values = ", ".join(f"{name} {last[name]:.4g}" for name in shown)
            lines.append(f"{phase}, step {last['step'] - start:.0f} of {steps.of(phase)}: {values}")
    return lines
