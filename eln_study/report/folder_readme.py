"""The README of a study's folder."""

import shlex
from collections import defaultdict

from eln_study.report.results import Results
from eln_study.version import __version__
from eln_study.workspace.sources import INPUTS, STUDY_FILE, YOURS, Rerun
from eln_study.workspace.workspace import slug

NO_SOURCES = (
    "The folder lacks the study file and any modules, as when an earlier release or another "
    "workspace ran the study. Its author adds them by running the study again, which trains "
    "nothing that is stored."
)


def readme(results: Results, rerun: Rerun | None) -> bytes:
    plan = results.plan
    parts = [
        f"# A study's folder, written by eln-study {__version__}",
        _code([f"study: {plan.study}", f"revision: {plan.revision}", *_versions(results)]),
        "Open `report.html`. `results.csv` has every trial's scores. To rebuild the report with "
        "its `tables/` and `figures/`, run this here. It needs no data, and runs none of the "
        "folder's code.",
        _code(["eln-study report ."]),
        "## Training it again",
        *(_training(plan.study, rerun) if rerun else [NO_SOURCES]),
    ]
    return ("\n\n".join(parts) + "\n").encode(errors="replace")


def _training(study: str, rerun: Rerun) -> list[str]:
    run = ["eln-study", "run", STUDY_FILE, *rerun.arguments]
    commands = [["mkdir", "-p", INPUTS]] if rerun.links else []
    commands += [["ln", "-s", f"{YOURS}/{name}", f"{INPUTS}/{name}"] for name in rerun.links]
    commands.append([*run, "--workspace", f"../{slug(study)}-rerun"])
    lines = list(map(shlex.join, commands))
    text = "Run this here. It runs any Python modules in this folder."
    if any(YOURS in line for line in lines):
        text += f" Replace each `{YOURS}/NAME` with the full path of your copy."
    if any(word.startswith(("precision=", "cache.precision=")) for word in rerun.arguments):
        text += " Without the precisions, your machine chooses its own, and the scores may differ."
    return [text, _code(lines), *(["Note:", _code(rerun.notes)] if rerun.notes else [])]


def _versions(results: Results) -> list[str]:
    values: dict[str, set[str]] = defaultdict(set)
    for trial in results.trials:
        for name, value in trial.made_with.items():
            values[name.removeprefix("version.")].update(value.split(" + "))
    return [f"{name}: {', '.join(sorted(values[name]))}" for name in sorted(values)]


def _code(lines: list[str]) -> str:
    """Indented, so that no name in it is read as Markdown."""
    return "\n".join(f"    {part}" for line in lines for part in line.splitlines())
