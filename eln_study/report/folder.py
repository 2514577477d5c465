"""Writes a study's folder, which stands alone: its report, its results, and what a rerun needs."""

import re
import shlex
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from eln_study.config.yaml_file import to_yaml
from eln_study.errors import InputError
from eln_study.report import folder_format as stored
from eln_study.report.redact import looks_private, redacted
from eln_study.report.results import Results
from eln_study.version import __version__
from eln_study.workspace.record_folder import (
    INPUTS,
    STUDY_FILE,
    YOURS,
    Rerun,
    RerunFiles,
    load_rerun_files,
)
from eln_study.workspace.report_folder import OTHER_SCORES, RECORD, ReportFolder
from eln_study.workspace.workspace import slug

Notify = Callable[[str], None]
Files = dict[str, bytes]
NO_SOURCES = (
    "The folder lacks the study file and any modules, as when an earlier release or another "
    "workspace ran the study. Its author adds them by running the study again, which trains "
    "nothing that is stored."
)


def write_folder(results: Results, notify: Notify) -> Path:
    """Returns the report's HTML file."""
    assert results.folder is not None
    own, before, shown = ReportFolder(results.folder), record_in(results.folder), redacted(results)
    if before and not shown.test_asked:  # `report FOLDER --test` records it only there
        shown = replace(shown, test_asked=before.test_asked)
    sources = sources_of(shown, before)
    files, arrays = folder_files(shown, sources)
    with own.lock():
        own.move_aside(arrays, notify)
        page = own.update(files | arrays, notify)
        if before and before.plan.revision != results.plan.revision:
            for folder in results.folder.glob(f"{OTHER_SCORES}/*/"):
                ReportFolder(folder).remove()
    for note in sources.rerun.notes if sources.rerun else [NO_SOURCES]:
        notify(f"For sharing: {note}")
    return page


def rebuild(results: Results, notify: Notify) -> Path:
    """The report of a folder, from that folder. It removes nothing."""
    from eln_study.report.html import report_files

    folder = results.folder
    assert folder is not None
    files, own = report_files(results), ReportFolder(folder)
    with own.lock():
        page = own.update(files, notify, keep=True)
    there = (path for part in ("tables", "figures") for path in folder.glob(f"{part}/*"))
    names = (str(path.relative_to(folder)) for path in there)
    if kept := sorted(name for name in names if name.replace(".new.", ".") not in files):
        notify(f"Not made again, and left as they were: {', '.join(kept)}.")
    return page


def write_other_score(results: Results, folder: Path, notify: Notify) -> Path:
    """Beside the study's own report, which stays as it is here and in MLflow."""
    from eln_study.report.html import write_report

    name = re.sub(r"\W", "_", results.plan.metric, flags=re.ASCII)
    return write_report(redacted(results), folder / OTHER_SCORES / name, notify)


def note_test(folder: Path, asked: str, *, shown: bool = False) -> None:
    """Record the first request for the test split, and whether the report now shows that split."""
    own = ReportFolder(folder)
    with own.lock():
        if record := record_in(folder):
            changes = {"test_asked": record.test_asked or asked, "test": record.test or shown}
            own.write({RECORD: record.model_copy(update=changes).as_bytes()}, force=True, keep=True)


def folder_files(results: Results, sources: RerunFiles) -> tuple[Files, Files]:
    """Those for people, and those that the results are read back from."""
    from eln_study.report.html import report_files

    files = sources.files | report_files(results) | {"README.md": _readme(results, sources.rerun)}
    return files, stored.result_files(results, sources.files, sources.rerun)


def record_in(folder: Path) -> stored.FolderRecord | None:
    with suppress(InputError):
        return stored.read_record(folder)
    return None


def sources_of(results: Results, before: stored.FolderRecord | None) -> RerunFiles:
    """What a rerun needs, less the modules that seem to hold an absolute path or a secret."""
    sources = _stored_sources(results, before)
    for name, content in list(sources.files.items()):
        if name.endswith(".py") and looks_private(content.decode(errors="replace"), code=True):
            del sources.files[name]
            if sources.rerun:
                sources.rerun.notes.append(
                    f"The folder lacks the module {name}, which seems to hold an absolute path or "
                    "a secret. Read that from an option or the environment to share it."
                )
    return sources


def _stored_sources(results: Results, before: stored.FolderRecord | None) -> RerunFiles:
    """Those of the workspace, or else those in the folder, or else the plan's settings."""
    assert results.folder is not None
    if found := results.workspace and load_rerun_files(results.workspace, results.plan):
        return found
    if before and before.rerun and before.plan.revision == results.plan.revision:
        own = ReportFolder(results.folder).read()
        names = set(before.files) - {stored.COUNTS, stored.PICTURES}
        return RerunFiles(files={n: own[n] for n in own if n in names}, rerun=before.rerun)
    recipe = to_yaml(results.plan.settings, "All settings of the first arm. Paths are cut short.")
    return RerunFiles(files={f"recipe/{Path(results.plan.recipe).name}.yaml": recipe})


def _readme(results: Results, rerun: Rerun | None) -> bytes:
    plan = results.plan
    parts = [
        f"# A study's folder, written by eln-study {__version__}",
        _code([f"study: {plan.study}", f"revision: {plan.revision}", *_versions(results)]),
        "Open `report.html`. `results.csv` has every trial's scores. To rebuild the report with "
        "its `tables/` and `figures/`, run this here. It needs no data, and runs none of the "
        "folder's code.",
        _code(["eln-study report ."]),
        "To pass the study on without images or names of data files, use `eln-study share`.",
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
