"""Writes a study's folder, which stands alone: its report, its results, and what a rerun needs."""

import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from eln_study.config.yaml_file import to_yaml
from eln_study.errors import InputError
from eln_study.report import folder_format as stored
from eln_study.report.folder_readme import NO_SOURCES, readme
from eln_study.report.portable import portable
from eln_study.report.results import Results
from eln_study.workspace.sources import RerunFiles, load_rerun_files
from eln_study.workspace.storage import write_atomically, write_together

OTHER_SCORES = "other-scores"
Notify = Callable[[str], None]


def write_folder(results: Results, notify: Notify) -> Path:
    """Returns the report's HTML file."""
    from eln_study.report.html import write_report

    plan, folder, workspace = results.plan, results.folder, results.workspace
    assert folder is not None and workspace is not None
    before, shown = _record_in(folder), portable(results)
    if before and not shown.test_asked:  # `report FOLDER --test` records it only there
        shown = replace(shown, test_asked=before.test_asked)
    sources = load_rerun_files(workspace, plan) or _left(shown, folder, before)
    page = write_report(shown, folder)
    files = stored.result_files(shown, sources.files, sources.rerun)
    files["README.md"] = readme(shown, sources.rerun)
    with _lock(folder):
        write_together({folder / name: content for name, content in files.items()})
        for name in _unchanged(folder, before).keys() - files.keys():
            (folder / name).unlink()
        if before and before.plan.revision != plan.revision:
            shutil.rmtree(folder / OTHER_SCORES, ignore_errors=True)
    for note in sources.rerun.notes if sources.rerun else [NO_SOURCES]:
        notify(f"For sharing: {note}")
    return page


def rebuild(results: Results, notify: Notify) -> Path:
    """The report of a folder, from that folder. It removes nothing."""
    from eln_study.report.html import report_files

    folder = results.folder
    assert folder is not None
    files = {folder / path: content for path, content in report_files(results).items()}
    with _lock(folder):
        write_together(files)
    there = (*folder.glob("tables/*"), *folder.glob("figures/*"))
    if kept := sorted(str(path.relative_to(folder)) for path in there if path not in files):
        notify(f"Not made again, and left as they were: {', '.join(kept)}.")
    return folder / "report.html"


def write_other_score(results: Results, folder: Path) -> Path:
    """Beside the study's own report, which stays as it is here and in MLflow."""
    from eln_study.report.html import write_report

    name = re.sub(r"\W", "_", results.plan.metric, flags=re.ASCII)
    return write_report(portable(results), folder / OTHER_SCORES / name)


def note_test(folder: Path, asked: str, *, shown: bool = False) -> None:
    """Record the first request for the test split, and whether the report now shows that split."""
    with _lock(folder):
        if record := _record_in(folder):
            changes = {"test_asked": record.test_asked or asked, "test": record.test or shown}
            write_atomically(folder / stored.RECORD, record.model_copy(update=changes).as_bytes())


def _lock(folder: Path) -> FileLock:
    return FileLock(folder / ".lock")


def _record_in(folder: Path) -> stored.FolderRecord | None:
    with suppress(InputError):
        return stored.read_record(folder)
    return None


def _unchanged(folder: Path, record: stored.FolderRecord | None) -> dict[str, bytes]:
    """The files that were written with this record, and that nobody has edited since."""
    found = {}
    for name, checksum in record.files.items() if record else ():
        with suppress(OSError):
            inside = (folder / name).resolve().is_relative_to(folder.resolve())
            if inside and stored.checksum(content := (folder / name).read_bytes()) == checksum:
                found[name] = content
    return found


def _left(results: Results, folder: Path, before: stored.FolderRecord | None) -> RerunFiles:
    """Where the workspace has no sources: those in the folder, or else the plan's settings."""
    if before and before.rerun and before.plan.revision == results.plan.revision:
        return RerunFiles(files=_unchanged(folder, before), rerun=before.rerun)
    recipe = to_yaml(results.plan.settings, "All settings of the first arm. Paths are cut short.")
    return RerunFiles(files={f"recipe/{Path(results.plan.recipe).name}.yaml": recipe})
