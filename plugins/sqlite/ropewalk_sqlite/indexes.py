"""Makes the indexes that the options and the views ask for. Those that somebody else made are left alone."""

import logging
import sqlite3
import zlib
from collections.abc import Collection, Iterable, Sequence

from ropewalk.api import Index, quoted

log = logging.getLogger("ropewalk.sink.sqlite")

_OURS = "_ropewalk_index:"
_TERM_SIZE = 36


def rows_about(db: sqlite3.Connection, table: str) -> int:
    """At no cost, unlike a count. Gaps among the rowids make it too many."""
    ends = ", ".join(f"(SELECT {end}(_rowid_) FROM {quoted(table)})" for end in ("min", "max"))
    try:
        first, last = db.execute(f"SELECT {ends}").fetchone()
    except sqlite3.OperationalError:  # Somebody has rebuilt it WITHOUT ROWID.
        return 0
    return 0 if first is None else int(last - first + 1)


def _named(db: sqlite3.Connection, index: Index, columns: Sequence[str]) -> tuple[str, str]:
    terms = ", ".join(quoted(term) if term in columns else term for term in index.terms)
    definition = f"({terms}) WHERE {index.where}" if index.where else f"({terms})"
    plain = not index.where and set(index.terms) <= set(columns)
    name = f"{_OURS}{index.table}:" + ("+".join(index.terms) if plain else f"{zlib.crc32(definition.encode()):08x}")
    return _name_on(db, index.table, name), definition


def room_needed(db: sqlite3.Connection, index: Index, columns: Sequence[str]) -> int:
    """Bytes, for the index itself, for its copy in the log, and for sorting. An index that exists needs none."""
    if db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", _named(db, index, columns)[:1]).fetchone():
        return 0
    return 3 * _TERM_SIZE * len(index.terms) * rows_about(db, index.table)


def make_index(db: sqlite3.Connection, index: Index, columns: Sequence[str]) -> str:
    """Returns its name, which changes with its definition. `columns` are the table's."""
    name, definition = _named(db, index, columns)
    try:
        db.execute(f"CREATE INDEX IF NOT EXISTS {quoted(name)} ON {quoted(index.table)} {definition}")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
            raise
        # A private sink may lack the column. The view is then of no use either.
        log.debug("index %s cannot be made: %s", name, error)
    return name


def _name_on(db: sqlite3.Connection, table: str, name: str) -> str:
    """A table that was renamed keeps its indexes and their names, so the next table's get a tilde more."""
    query = "SELECT name, tbl_name = ? COLLATE NOCASE FROM sqlite_master WHERE rtrim(name, '~') = ?"
    taken = dict(db.execute(query, (table, name)))
    while name in taken:
        name += "~"
    return next((each for each, is_on_table in taken.items() if is_on_table), name)


def drop_other_indexes(db: sqlite3.Connection, tables: Collection[str], wanted: Iterable[str]) -> None:
    present = db.execute("SELECT name, tbl_name FROM sqlite_master WHERE type = 'index'").fetchall()
    for name in {name for name, table in present if name.startswith(_OURS) and table in tables}.difference(wanted):
        db.execute(f"DROP INDEX {quoted(name)}")
