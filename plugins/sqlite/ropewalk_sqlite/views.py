"""Keeps the views that the sink made up to date. Those that somebody else made are left alone."""

import logging
import re
import sqlite3
from collections.abc import Mapping, Sequence

from ropewalk.api import quoted

log = logging.getLogger("ropewalk.sink.sqlite")

_NAME = re.compile(r'"(?:[^"]|"")*"|[A-Za-z_]\w*')


def update_views(db: sqlite3.Connection, offered: Mapping[str, str], prefixes: Sequence[str]) -> None:
    """Makes the views that are offered, and drops those that the formats with these table prefixes no longer offer."""
    ours = dict(db.execute("SELECT name, sql FROM _ropewalk_views"))
    taken = dict(db.execute("SELECT name, sql FROM sqlite_master"))
    tables = {name for (name,) in db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns")}
    for name in ours.keys() - offered.keys():
        if _is_withdrawn(name, _tables_of(name, ours, tables), prefixes):
            # Somebody may have put a view of their own in its place.
            if _is_as_made(taken.get(name), ours[name]) or _was_redirected(taken.get(name), ours[name]):
                db.execute(f"DROP VIEW {quoted(name)}")
                log.warning("view %s is dropped, since its format no longer offers it for these tables", name)
            db.execute("DELETE FROM _ropewalk_views WHERE name = ?", (name,))
    for name, sql in offered.items():
        if name in taken and (name not in ours or (ours[name] == sql and not _was_redirected(taken[name], sql))):
            continue
        try:
            db.execute(f"DROP VIEW IF EXISTS {quoted(name)}")
            db.execute(f"CREATE VIEW {quoted(name)} AS {sql}")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
                raise
            log.warning("view %s cannot be made: %s", name, error)
        else:
            db.execute("INSERT OR REPLACE INTO _ropewalk_views VALUES (?, ?)", (name, sql))


def _is_as_made(stored: str | None, sql: str) -> bool:
    return (stored or "").endswith(sql.strip().rstrip(";"))


def _was_redirected(stored: str | None, sql: str) -> bool:
    """Whether only names differ. SQLite makes a view follow a table or column that is renamed, away from new rows."""
    if not stored or _is_as_made(stored, sql):
        return False
    return _is_as_made(_NAME.sub("x", stored), _NAME.sub("x", f"CREATE VIEW x AS {sql}"))


def _tables_of(view: str, views: Mapping[str, str], tables: set[str]) -> set[str]:
    """The tables that a view names, itself or through other views."""
    words, waiting = {view}, [view]
    while waiting:
        new = set(re.findall(r"\w+", views[waiting.pop()])) - words
        words |= new
        waiting += new & views.keys()
    return words & tables


def _is_withdrawn(view: str, tables: set[str], prefixes: Sequence[str]) -> bool:
    """Whether the view's own format was asked. That of a plugin which is not loaded just now must stay.

    A view is taken to belong to the format of its tables, if its name starts with the same word as theirs.
    """
    own = [prefix for prefix in prefixes if prefix.partition("_")[0] == view.partition("_")[0]]
    return bool(own) and all(table.startswith(tuple(own)) for table in tables)
