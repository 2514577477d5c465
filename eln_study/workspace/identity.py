"""A workspace's name in a shared store. A moved workspace keeps it, and a copy gets its own."""

from __future__ import annotations

import socket
import uuid
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from eln_study.config.seeds import digest
from eln_study.workspace.storage import write_atomically


class Identity(BaseModel):
    name: str
    copied_from: list[str] = []
    """The names of the workspaces that this one descends from."""
    place: str = ""
    """The host and the path of its `runs` folder."""
    inode: int = 0
    """Of that folder. A move within a file system keeps it, and a copy does not."""


def identify(runs: Path, former_runs: Path | None) -> Identity:
    """`former_runs` is where the folder was last used, if that was somewhere else.

    In doubt a workspace counts as a copy: that can cost disk space, but no one's results.
    """
    place, inode = f"{socket.gethostname()}:{runs}", runs.stat().st_ino
    try:
        known = Identity.model_validate_json((runs / "identity.json").read_bytes())
        copied = place != known.place and inode != known.inode
    except (OSError, ValueError):  # a new workspace, or one of an earlier release
        known = Identity(name=_plain_name(runs) or uuid.uuid4().hex)
        elsewhere = former_runs and former_runs.resolve() != runs.resolve()
        copied = bool(former_runs and elsewhere and _plain_name(former_runs) == known.name)
    found = known.model_copy(update={"place": place, "inode": inode})
    if copied:
        found.name = digest(known.name, place, inode)
        found.copied_from = [*known.copied_from, known.name]
    if found != known:
        with suppress(OSError):  # on a full disk, `delete` still has to work
            write_atomically(runs / "identity.json", found.model_dump_json().encode())
            write_atomically(runs / "identity", found.name.encode())  # earlier releases read this
    return found


def _plain_name(runs: Path) -> str:
    try:
        return (runs / "identity").read_text(encoding="utf-8").strip()
    except (OSError, UnicodeError):
        return ""
