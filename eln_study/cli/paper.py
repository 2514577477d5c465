"""`eln-study paper`."""

from __future__ import annotations

import shlex
from pathlib import Path

from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError
from eln_study.paper.document import STUDIES, load_studies, run_options, write_paper


def paper(workspace: Path, tracking_uri: str | None, recipe: str | None, out: Path | None) -> None:
    studies, missing = load_studies(workspace, tracking_uri, recipe)
    words = ["eln-study", "run", *missing, *run_options(workspace, tracking_uri, recipe)]
    command = f"\n\n    {shlex.join(words)}\n"
    if not studies:
        reasons = " ".join(dict.fromkeys(missing.values()))
        raise InputError(
            f"the paper's tables need runs of {', '.join(STUDIES)}. {reasons}\n"
            f"This runs them, and with --dry-run it shows their price first:{command}"
        )
    notes = [f"Missing {name}: {reason}\n" for name, reason in missing.items()]
    notes += [f"This runs what is missing:{command}"] if missing else []
    Terminal().say(write_paper(studies, notes, out or workspace / "paper"))
