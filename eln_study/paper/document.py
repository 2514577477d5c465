"""Gathers the paper's tables, figures and claims into one folder."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from eln_study.api import load_study
from eln_study.errors import InputError
from eln_study.paper import figures, tables
from eln_study.paper.claims import claims_table
from eln_study.report import Results, data_note, theme
from eln_study.workspace.storage import write_together

STUDIES = ("label_ratios", "filters", "aux_decoders", "losses")
TABLES = (
    ("label_ratios", tables.table1),
    ("label_ratios", tables.table2),
    ("filters", tables.table3),
    ("filters", tables.table4),
    ("aux_decoders", tables.table5),
    ("losses", tables.table6),
)
FIGURES = {
    3: ("predictions on validation images, by ratio", lambda r: figures.by_ratio(r, (4, 8, 20))),
    4: ("predictions on validation images, by ratio", lambda r: figures.by_ratio(r, (2, 4, 8))),
    5: ("what ELN keeps of unlabelled images, at 1/20", lambda r: figures.error_masks(r, 20)),
    6: ("what ELN keeps of unlabelled images, at 1/8", lambda r: figures.error_masks(r, 8)),
}
_PICTURES = ("png", "pdf")
_NEED_DATA = ("small", "acdc", "voc", "cityscapes")


def load_studies(
    workspace: Path, tracking_uri: str | None, recipe: str | None
) -> tuple[dict[str, Results], dict[str, str]]:
    """The studies that have been run, and why each other one is missing."""
    studies, missing = {}, {}
    for name in STUDIES:
        try:
            studies[name] = load_study(
                name, workspace=workspace, tracking_uri=tracking_uri, recipe=recipe
            )
        except InputError as error:
            missing[name] = str(error)
    return studies, missing


def run_options(workspace: Path, tracking_uri: str | None, recipe: str | None) -> list[str]:
    """The options with which a missing study has to be run. A URI may hold a password."""
    words = ["--recipe", recipe] if recipe else []
    words += ["--set", "data.root=DIR"] if (recipe or "").partition("_")[0] in _NEED_DATA else []
    words += ["--workspace", str(workspace)] if workspace != Path() else []
    return words + (["--tracking-uri", "URI"] if tracking_uri else [])


def write_paper(studies: Mapping[str, Results], preface: Sequence[str], out: Path) -> str:
    """Returns the text to show. A failure leaves the earlier files as they were."""
    earlier = _earlier_files(out)
    with tempfile.TemporaryDirectory() as scratch:
        shown = _build(studies, preface, Path(scratch))
        files = {out / path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    write_together(files)
    for path in earlier - files.keys():
        path.unlink(missing_ok=True)
    kinds = "paper.md, tables as .md, .csv and .tex, figures as .pdf and .png"
    return f"{shown}\nWritten to {out}: {kinds}."


def _build(studies: Mapping[str, Results], preface: Sequence[str], out: Path) -> str:
    parts = list(preface)
    notes = {name: data_note(results) for name, results in studies.items()}
    data = " ".join(
        set(notes.values()) if len(set(notes.values())) < 2 else map(": ".join, notes.items())
    )
    built = [build(studies[name]) for name, build in TABLES if name in studies]
    for table in (*built, claims_table(studies, data)):
        table.save(out)
        parts.append(table.markdown())
    shown = "\n".join(parts)
    if results := studies.get("label_ratios"):
        parts += _draw(results, out)
    (out / "paper.md").write_text("\n".join(parts), encoding="utf-8")
    return shown


def _earlier_files(out: Path) -> set[Path]:
    """Only what the last `paper.md` shows: the folder may also hold the user's own manuscript."""
    page = out / "paper.md"
    text = page.read_text(encoding="utf-8", errors="replace") if page.is_file() else ""
    built = re.findall(r"(?m)^\*\*Table ([1-6]):", text)
    drawn = re.findall(r"(?m)^!\[\]\(figure([3-6])\.png\)", text)
    names = [f"table{n}.{kind}" for n in built for kind in ("md", "csv", "tex")]
    names += [f"figure{n}.{kind}" for n in drawn for kind in _PICTURES]
    return {out / name for name in names}


def _draw(results: Results, out: Path) -> list[str]:
    parts = []
    with theme():
        for number, (caption, draw) in FIGURES.items():
            if (figure := draw(results)) is None:
                parts.append(
                    f"Figure {number} is missing: label_ratios has no ELN arm at its ratios.\n"
                )
                continue
            for kind in _PICTURES:
                figure.savefig(out / f"figure{number}.{kind}", dpi=150)
            parts.append(
                f"![](figure{number}.png)\n\nFigure {number}: {caption}. {data_note(results)}\n"
            )
    return parts
