"""Finds the trials that the tables show: your runs, or else those committed in `trials/`."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from eln_study import InputError, load_study
from eln_study.cli.terminal import outlive_readers
from eln_study.report import Results, Table, read_results_csv

TRIALS = Path(__file__).parent / "trials"
_NEED_DATA = ("small", "frozen", "finetune", "acdc", "voc", "cityscapes")


class Runs(NamedTuple):
    """One run of your own is enough to hide the committed trials: no paper should mix the two."""

    own: dict[str, Results]
    missing: str
    """Names each study that has not been run, and the command that runs it."""

    def get(self, study: str) -> Results | None:
        if self.own:
            return self.own.get(study)
        return read_results_csv(TRIALS / "suim" / f"{study}.csv")

    def origin(self) -> str:
        if self.own:
            return "From your own runs."
        return "From the trials committed in analysis/trials/suim, not from your runs."


class PaperTable(NamedTuple):
    study: str
    build: Callable[[Results], Table]

    def of(self, runs: Runs) -> Table | None:
        results = runs.get(self.study)
        if results is None:
            return None
        table = self.build(results)
        table.notes.insert(0, runs.origin())
        return table

    def main(self, description: str | None) -> None:
        with command_line(f"python -m analysis.{Path(sys.argv[0]).stem}", description) as parser:
            runs = load_runs([self.study], **vars(parser.parse_args()))
            table = self.of(runs)
            assert table is not None
            print(runs.missing, end="", file=sys.stderr)
            print(table.markdown(), end="")


def load_runs(
    studies: Sequence[str],
    folders: Sequence[Path] = (),
    workspace: Path = Path(),
    tracking_uri: str | None = None,
    recipe: str | None = None,
) -> Runs:
    """From `folders`, which may also be results.csv files. Without any, from the workspace."""
    own, reasons = {}, {}
    for folder in folders:
        results = load_study(folder.resolve(), recipe=recipe)
        name = results.plan.study
        if name in own:
            raise InputError(f"{folder} holds '{name}' too. Give each study once.")
        if name not in studies:
            raise InputError(f"{folder} holds '{name}', and not {' or '.join(studies)}.")
        own[name] = results
    for name in () if folders else studies:
        try:
            own[name] = load_study(
                name, workspace=workspace, tracking_uri=tracking_uri, recipe=recipe
            )
        except InputError as error:
            reasons[name] = str(error)
    absent = [name for name in studies if name not in own]
    if not absent:
        return Runs(own, "")
    words = ["eln-study", "run", *absent, *_run_options(workspace, tracking_uri, recipe)]
    missing = (
        f"Missing: {', '.join(absent)}. {' '.join(dict.fromkeys(reasons.values()))}\n\n"
        "This runs what is missing, and with --dry-run it shows the price first:\n\n"
        f"    {shlex.join(words)}\n\n"
    )
    if not own and (recipe or tracking_uri):  # the committed trials are not what was asked for
        raise InputError(f"there are no runs to show.\n\n{missing.rstrip()}")
    return Runs(own, missing)


def _run_options(workspace: Path, tracking_uri: str | None, recipe: str | None) -> list[str]:
    words = ["--recipe", recipe] if recipe else []
    words += ["--set", "data.root=DIR"] if (recipe or "").partition("_")[0] in _NEED_DATA else []
    words += ["--workspace", str(workspace)] if workspace != Path() else []
    return words + (["--tracking-uri", "URI"] if tracking_uri else [])  # it may hold a password


@contextmanager
def command_line(name: str, description: str | None) -> Iterator[argparse.ArgumentParser]:
    """Gives the options of `load_runs`, and ends with a message on bad input."""
    parser = argparse.ArgumentParser(prog=name, description=description)
    parser.add_argument(
        "folders", nargs="*", type=Path, metavar="FOLDER", help="a study's folder or results.csv"
    )
    parser.add_argument("--workspace", type=Path, default=Path(), metavar="DIR")
    parser.add_argument("--tracking-uri", metavar="URI")
    parser.add_argument("--recipe", help="use runs on this recipe; default: each study's latest")
    outlive_readers()
    try:
        yield parser
    except (InputError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")
