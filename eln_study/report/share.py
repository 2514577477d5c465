"""A study's folder that is safe to send. What may name a data file is left out, not searched."""

import re
from dataclasses import replace
from pathlib import Path

from eln_study.errors import InputError, listed
from eln_study.report.folder import Notify, folder_files, record_in, sources_of
from eln_study.report.redact import Redactor, all_settings, redacted, redacted_plan, texts_in
from eln_study.report.results import Results
from eln_study.workspace.own_files import OwnFiles
from eln_study.workspace.record_folder import STUDY_FILE, Rerun, RerunFiles
from eln_study.workspace.records import PlanRecord, TrialResult

_LACKS = "Ask the author for the data, the files that settings name, and any value shown as ***."


def write_shared(results: Results, out: Path, notify: Notify, *, with_images: bool) -> None:
    if results.folder is None:
        raise InputError("a results.csv holds too little to share. Give the study or its folder.")
    there, holds_it = record_in(out), results.folder.resolve().is_relative_to(out.resolve())
    if holds_it or (there and there.plan.study != results.plan.study):
        raise InputError(f"{out} holds a study's own folder. Give another --out.")
    shown = redacted(results)
    sources, names = sources_of(shown, record_in(results.folder)), _data_files(shown.plan)
    plan = redacted_plan(shown.plan, secrets=names)
    if count := len(plan.notices):
        plan.notices = [f"The run's notices ({count}) are left out, since they may name files."]
    plan.trials = [_trial(trial, with_images) for trial in plan.trials]
    for arm in plan.arms:
        arm.files = {}
    sent = _sources(sources, Redactor([], secrets=names, paths=False))
    files, arrays = folder_files(replace(shown, plan=plan), sent)
    own = OwnFiles(out)
    own.write(files | arrays)

    for note in sources.rerun.notes if sources.rerun else ():
        notify(note)
    if lacking := sorted(sources.files.keys() - sent.files.keys()):
        notify(f"These may name data files. For a rerun, send them with the data:{listed(lacking)}")
    found = {str(path.relative_to(out)) for path in out.rglob("*") if not path.is_dir()}
    if others := sorted(found - {*files, *arrays, own.listing.name, ".lock"}):
        notify(f"{out} also holds these files, which nobody has checked:{listed(others)}")


def _data_files(plan: PlanRecord) -> list[str]:
    """Where a setting names one file of images or masks, or how the names of some begin."""
    spaces = (pair for space in plan.spaces.values() for pair in space.items())
    given = [
        p for p in (*all_settings(plan), *spaces) if re.match(r"data\.\w*(image|mask)s$", p[0])
    ]
    ends = (text.rpartition("/")[2] for pair in given for _, text in texts_in(*pair))
    return [end for end in ends if re.match(r"[^*]+[.*?[]", end)]


def _trial(trial: TrialResult, with_images: bool) -> TrialResult:
    error = "diverged" if "diverged" in trial.error else trial.error and "the cause is left out"
    hidden = () if with_images else ("pictures",)
    return replace(trial, error=error, read=lambda name: {} if name in hidden else trial.read(name))


def _sources(sources: RerunFiles, redactor: Redactor) -> RerunFiles:
    """Without lists and other inputs, which belong with the data."""
    files = {name: content for name, content in sources.files.items() if name.endswith(".py")}
    for name, content in sources.files.items():
        if name == STUDY_FILE or name.startswith("recipe/"):
            files[name] = redactor.text(content.decode()).encode()
    if sources.rerun is None:
        return RerunFiles(files=files)
    arguments = list(map(redactor.text, sources.rerun.arguments))
    links = list(map(redactor.text, sources.rerun.links))
    notes = [note for note in sources.rerun.notes if note.startswith("The folder lacks the ")]
    return RerunFiles(
        files=files, rerun=Rerun(arguments=arguments, links=links, notes=[*notes, _LACKS])
    )
