"""Gathers the paper's tables, figures and claims into one folder."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from eln_study.report import Results, data_note
from eln_study.workspace.own_files import OwnFiles

from . import table1, table2, table3, table4, table5, table6
from .claims import CLAIMS, claims_table
from .figures import FIGURES, draw
from .runs import Runs, load_runs

TABLES = [script.TABLE for script in (table1, table2, table3, table4, table5, table6)]
STUDIES = list(dict.fromkeys(table.study for table in TABLES))


def paper(
    folders: Sequence[Path],
    workspace: Path,
    tracking_uri: str | None,
    recipe: str | None,
    out: Path | None,
) -> str:
    """What `python -m analysis` and `eln-study paper` do."""
    runs = load_runs(STUDIES, folders, workspace, tracking_uri, recipe)
    return write_paper(runs, out or workspace / "paper")


def write_paper(runs: Runs, out: Path) -> str:
    """Returns the text to show."""
    tables = list(filter(None, (script.of(runs) for script in TABLES)))
    tested = {name: runs.get(name) for name in dict.fromkeys(claim.study for claim in CLAIMS)}
    studies = {name: results for name, results in tested.items() if results}
    if studies:
        tables.append(claims_table(studies, f"{runs.origin()} {_data_notes(studies)}"))
    files = {name: content for table in tables for name, content in table.files().items()}
    shown = runs.missing + "\n".join(table.markdown() for table in tables)
    written = [f"{', '.join(table.name for table in tables)} as .md, .csv and .tex"]

    page, drawn = [shown], []
    results = runs.own.get("label_ratios")
    for number, (caption, kind, ratios) in FIGURES.items():
        pictures = draw(results, kind, ratios) if results else {}
        if results and pictures:
            name = f"figure{number}"
            drawn.append(name)
            files |= {f"{name}.{suffix}": content for suffix, content in pictures.items()}
            page.append(f"![]({name}.png)\n\nFigure {number}: {caption}. {data_note(results)}\n")
        else:
            page.append(f"Figure {number} needs your pictures of ELN in label_ratios: {caption}.\n")
    written += [f"{', '.join(drawn)} as .pdf and .png"] if drawn else []
    OwnFiles(out).write(files | {"paper.md": "\n".join(page).encode()})
    return f"{shown}\nWritten to {out}: paper.md; {'; '.join(written)}."


def _data_notes(studies: dict[str, Results]) -> str:
    notes = {name: data_note(results) for name, results in studies.items()}
    distinct = set(notes.values())
    return " ".join(distinct if len(distinct) == 1 else map(": ".join, notes.items()))
