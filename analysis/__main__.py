"""Rebuilds the paper's tables, figures and claims from the runs in a workspace."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from eln_study.cli.terminal import outlive_readers
from eln_study.paper.document import (
    FIGURES,
    STUDIES,
    TABLES,
    load_studies,
    run_options,
    write_paper,
)

__all__ = ["FIGURES", "STUDIES", "TABLES", "main"]


def main() -> None:
    """Like `eln-study paper`, but it also writes the claims if no study has been run."""
    parser = argparse.ArgumentParser(prog="python -m analysis", description=__doc__)
    parser.add_argument("--workspace", type=Path, default=Path(), metavar="DIR")
    parser.add_argument("--tracking-uri", metavar="URI")
    parser.add_argument("--recipe", help="use runs on this recipe; default: each study's latest")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: paper/ in the workspace")
    options = parser.parse_args()
    where = options.workspace, options.tracking_uri, options.recipe
    studies, missing = load_studies(*where)
    notes = []
    for name, reason in missing.items():
        words = [
            "python",
            "-m",
            "eln_study.run",
            f"search_spaces/{name}.yaml",
            *run_options(*where),
        ]
        notes.append(f"Missing {name}: {reason}\n\n    {shlex.join(words)}\n")
    print(write_paper(studies, notes, options.out or options.workspace / "paper"))


if __name__ == "__main__":
    outlive_readers()
    main()
