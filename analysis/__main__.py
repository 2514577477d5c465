"""Writes the paper's Tables 1 to 6, Figures 3 to 6 and a verdict on each of its claims."""

from pathlib import Path

from .paper import paper
from .runs import command_line

if __name__ == "__main__":
    with command_line("python -m analysis", __doc__) as parser:
        parser.add_argument("--out", type=Path, metavar="DIR", help="default: WORKSPACE/paper")
        print(paper(**vars(parser.parse_args())))
