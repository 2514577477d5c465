"""Reads the manual's pages: their blocks, and the commands that a shell would find in them."""

import re
import shutil
import subprocess
import textwrap

from support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)
# With no PATH, bash finds no program and hands each command to this function.
_RECORDER = r"""
set -eu -o pipefail
command_not_found_handle() { printf '%s\0' "$@" >&2; printf '\1' >&2; }
exec() { "$@"; }; cd() { :; }; source() { :; }; .() { :; }
"""


def blocks(page):
    """The language and text of each fenced block."""
    text = page.read_text(encoding="utf-8")
    found = [(kind, textwrap.dedent(body)) for kind, body in _FENCED.findall(text)]
    assert text.count("```") == 2 * len(found), f"{page.name} has a fence that is not understood"
    return found


def prose(page):
    return _FENCED.sub("", page.read_text(encoding="utf-8"))


def file_name(block):
    """A block that starts with a file's name as a comment is that file."""
    match = re.match(r"[#%] (\w+\.\w+)\n", block)
    return match and match[1]


def commands(script):
    """Each command's words, after loops, variables and quotes. Nothing is run."""
    script = re.sub(r"(?m)(?<!\\\n)^(?:[\w.]+/)+", "", script)  # a restricted shell takes no paths
    script = re.sub(r" > [\w./]+", "", script)  # and no redirection
    shell = [shutil.which("bash"), "--norc", "--restricted", "-c", _RECORDER + script]
    done = subprocess.run(
        shell, env={"PATH": "/nonexistent"}, capture_output=True, text=True, timeout=60
    )
    *found, rest = done.stderr.split("\1")
    assert done.returncode == 0 and not rest, f"{rest}in\n{script}"
    return [command.split("\0")[:-1] for command in found]
