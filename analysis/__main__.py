"""Rebuilds the paper's tables, figures and claims from the runs in a workspace."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from analysis import figures, tables
from analysis.claims import claims_table
from eln_study import InputError, load_study
from eln_study.report import Results, data_note, theme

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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m analysis", description=__doc__)
    parser.add_argument("--workspace", default=".", metavar="DIR")
    parser.add_argument("--tracking-uri", metavar="URI")
    parser.add_argument("--recipe", help="use runs on this recipe; default: each study's latest")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: paper/ in the workspace")
    options = parser.parse_args()
    out = options.out or Path(options.workspace, "paper")
    studies: dict[str, Results] = {}
    parts = []
    for name in STUDIES:
        where = {"workspace": options.workspace, "tracking_uri": options.tracking_uri}
        try:
            studies[name] = load_study(name, recipe=options.recipe, **where)
        except InputError as error:
            parts.append(f"Missing {name}: {error}\n\n    {_command(name, options)}\n")

    notes = {name: data_note(results) for name, results in studies.items()}
    data = " ".join(
        set(notes.values()) if len(set(notes.values())) < 2 else map(": ".join, notes.items())
    )
    built = [build(studies[name]) for name, build in TABLES if name in studies]
    for stale in (*out.glob("table[1-6].*"), *out.glob("figure[3-6].*")):
        stale.unlink()
    for table in (*built, claims_table(studies, data)):
        table.save(out)
        parts.append(table.markdown())
    print("\n".join(parts))
    if results := studies.get("label_ratios"):
        parts += _draw(results, out)
    (out / "paper.md").write_text("\n".join(parts), encoding="utf-8")
    print(f"Written to {out}: paper.md, tables as .md, .csv and .tex, figures as .pdf and .png.")


def _draw(results: Results, out: Path) -> list[str]:
    parts = []
    with theme():
        for number, (caption, draw) in FIGURES.items():
            if (figure := draw(results)) is None:
                parts.append(
                    f"Figure {number} is missing: label_ratios has no ELN arm at its ratios.\n"
                )
                continue
            for kind in ("png", "pdf"):
                figure.savefig(out / f"figure{number}.{kind}", dpi=150)
            parts.append(
                f"![](figure{number}.png)\n\nFigure {number}: {caption}. {data_note(results)}\n"
            )
    return parts


def _command(study: str, options: argparse.Namespace) -> str:
    words = ["python", "-m", "eln_study.run", f"search_spaces/{study}.yaml"]
    words += ["--recipe", options.recipe] if options.recipe else []
    words += ["--set", "data.root=DIR"] if options.recipe in ("small", "voc", "cityscapes") else []
    words += ["--workspace", options.workspace] if options.workspace != "." else []
    words += ["--tracking-uri", "URI"] if options.tracking_uri else []
    return shlex.join(words)


if __name__ == "__main__":
    main()
