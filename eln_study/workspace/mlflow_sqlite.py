"""MLflow's SQLite file, for what MLflow's own calls do slowly or not at all."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from eln_study.errors import InputError
from eln_study.paths import cache_folder
from eln_study.workspace.storage import write_atomically

_ARTIFACT_COLUMNS = {
    "experiments": "artifact_location",
    "runs": "artifact_uri",
    "logged_models": "artifact_location",
}


def create(path: Path) -> None:
    """Write an empty database, whole or not at all.

    Left to itself, MLflow runs some 70 migrations on the file, and a kill among them ruins it.
    Here they run in memory, once for each version of MLflow.
    """
    from mlflow import __version__

    cached = cache_folder() / f"mlflow-{__version__}.db"
    if (content := _intact(cached)) is None:
        try:
            content = _migrated()
        except ImportError:  # a later MLflow has moved that function, and makes the file itself
            return
        with suppress(OSError):
            write_atomically(cached, content)
    Path(f"{path}-journal").unlink(missing_ok=True)  # SQLite would play it into the new file
    write_atomically(path, content)


def check_readable(path: Path) -> None:
    """Without importing MLflow, and without writing. A missing file will be created."""
    if not path.exists():
        return
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
            database.execute("SELECT count(*) FROM sqlite_master")
    except sqlite3.Error as error:
        if error.sqlite_errorname.startswith(
            ("SQLITE_NOTADB", "SQLITE_CORRUPT", "SQLITE_CANTOPEN")
        ):
            raise InputError(f"cannot use MLflow at {path}: {error}") from None


def move_artifacts(path: Path, old: str, new: str) -> None:
    """MLflow stores absolute artifact paths, and has no call that changes them."""
    update = "UPDATE {0} SET {1} = :new || substr({1}, :n + 1) WHERE substr({1}, 1, :n) = :old"
    values = {"old": f"{old}/", "new": f"{new}/", "n": len(old) + 1}
    with closing(sqlite3.connect(path, timeout=60)) as database, database:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        for table in tables & _ARTIFACT_COLUMNS.keys():
            database.execute(update.format(table, _ARTIFACT_COLUMNS[table]), values)


def shrink(path: Path) -> None:
    """Give the space of deleted rows back. A database that is busy uses it again itself."""
    if path.is_file():
        with suppress(sqlite3.OperationalError), closing(sqlite3.connect(path)) as database:
            database.execute("VACUUM")


def _migrated() -> bytes:
    from mlflow.store.db.utils import _initialize_tables
    from sqlalchemy import create_engine

    with closing(sqlite3.connect(":memory:")) as database:
        engine = create_engine("sqlite://", creator=lambda: database)
        _initialize_tables(engine)
        content = database.serialize()
        engine.dispose()
    return content


def _intact(path: Path) -> bytes | None:
    with suppress(OSError, sqlite3.Error), closing(sqlite3.connect(":memory:")) as database:
        if content := path.read_bytes():
            database.deserialize(content)
            if database.execute("PRAGMA quick_check").fetchone() == ("ok",):
                return content
    return None
