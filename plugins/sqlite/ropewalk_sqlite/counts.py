"""How many rows each writer has added to each table, and how many retention has deleted."""

import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

from ropewalk.api import Census, RopewalkError, own_census, quoted
from ropewalk_sqlite.schema import checked_version, given_name


def note_added(db: sqlite3.Connection, table: str, journal: str | None, rows: int) -> None:
    query = "INSERT INTO _ropewalk_added VALUES (?, ?, ?) ON CONFLICT (tbl, journal) DO UPDATE SET rows = rows + ?"
    db.execute(query, (table, journal or "", rows, rows))


def note_deleted(db: sqlite3.Connection, table: str, rows: int) -> None:
    query = "INSERT INTO _ropewalk_deleted VALUES (?, ?) ON CONFLICT (tbl) DO UPDATE SET rows = rows + ?"
    db.execute(query, (table, rows, rows))


def census_of(path: Path, journal: str | None) -> dict[str, Census]:
    """Rows from before these counts were kept are taken for this journal's. With no journal, all rows are."""
    if not path.exists():
        return {}
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=10)) as db:
            db.execute("BEGIN")
            return _counted(db, journal) if checked_version(db, path) else {}
    except sqlite3.Error as error:
        raise RopewalkError(f"{path}: {error}") from None


def _counted(db: sqlite3.Connection, journal: str | None) -> dict[str, Census]:
    present = {name.lower() for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    held, deleted, of_others = Counter[str](), Counter[str](), Counter[str]()
    for (table,) in db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns").fetchall():
        if table.lower() in present:
            held[given_name(table)] += db.execute(f"SELECT count(*) FROM {quoted(table)}").fetchone()[0]
    if "_ropewalk_deleted" in present:
        for table, rows in db.execute("SELECT tbl, rows FROM _ropewalk_deleted"):
            deleted[given_name(table)] += rows
        for table, rows in db.execute("SELECT tbl, rows FROM _ropewalk_added WHERE journal <> ?", (journal,)):
            of_others[given_name(table)] += rows
    return {table: own_census(held[table], deleted[table], of_others[table]) for table in sorted({*held, *deleted})}
