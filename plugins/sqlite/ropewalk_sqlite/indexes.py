"""Makes the indexes that the options and the views ask for. Those that somebody else made are left alone."""

import logging
import sqlite3
import zlib
from collections.abc import Collection, Iterable, Sequence

from ropewalk.api import Index, quoted

log = logging.getLogger("ropewalk.sink.sqlite")

_OURS = "_ropewalk_index:"


def make_index(db: sqlite3.Connection, index: Index, columns: Sequence[str]) -> str:
    """Returns its name, which changes with its definition. `columns` are the table's."""
    terms = ", ".join(quoted(term) if term in columns else term for term in index.terms)
    definition = f"({terms}) WHERE {index.where}" if index.where else f"({terms})"
    plain = not index.where and set(index.terms) <= set(columns)
    name = f"{_OURS}{index.table}:" + ("+".join(index.terms) if plain else f"{zlib.crc32(definition.encode()):08x}")
    try:
        db.execute(f"CREATE INDEX IF NOT EXISTS {quoted(name)} ON {quoted(index.table)} {definition}")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
            raise
        # A private sink may lack the column. The view is then of no use either.
        log.debug("index %s cannot be made: %s", name, error)
    return name


def drop_other_indexes(db: sqlite3.Connection, tables: Collection[str], wanted: Iterable[str]) -> None:
    present = db.execute("SELECT name, tbl_name FROM sqlite_master WHERE type = 'index'").fetchall()
    for name in {name for name, table in present if name.startswith(_OURS) and table in tables}.difference(wanted):
        db.execute(f"DROP INDEX {quoted(name)}")
