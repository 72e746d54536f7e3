"""Keeps the table of quarters of an hour, from which a view can list the times that have no row."""

import sqlite3

from ropewalk.api import View, quoted

_DAYS = "_ropewalk_days"
"""The days whose following quarters are listed."""
OWN_TABLES = [f"{View.QUARTERS} (time TEXT PRIMARY KEY) WITHOUT ROWID", f"{_DAYS} (day TEXT PRIMARY KEY) WITHOUT ROWID"]


def _fill(day: str) -> str:
    # In a trigger, OR IGNORE would give way to the OR FAIL of the statement that fires it.
    return f"""INSERT INTO {View.QUARTERS} SELECT time FROM (
        WITH RECURSIVE counted(number) AS (SELECT 0 UNION ALL SELECT number + 1 FROM counted LIMIT {33 * 96})
        SELECT strftime('%Y-%m-%dT%H:%M:%fZ', {day}, (15 * number) || ' minutes') AS time FROM counted)
        WHERE time IS NOT NULL AND time NOT IN {View.QUARTERS}"""


def follow(db: sqlite3.Connection, table: str) -> None:
    """Lists the quarters after each row that the table has, and after each that it gets, from whomever."""
    name = f"_ropewalk_quarters:{table}"
    if db.execute("SELECT 1 FROM sqlite_master WHERE name = ? AND tbl_name = ?", (name, table)).fetchone():
        return
    db.execute(f"DROP TRIGGER IF EXISTS {quoted(name)}")  # It goes along with a table that is renamed.
    is_new = f"{{0}} GLOB '????-*' AND date({{0}}) IS NOT NULL AND date({{0}}) NOT IN {_DAYS}".format
    days = db.execute(f"SELECT DISTINCT date(time) FROM {quoted(table)} WHERE {is_new('time')}").fetchall()
    db.executemany(_fill("?"), days)
    db.executemany(f"INSERT INTO {_DAYS} VALUES (?)", days)
    db.execute(
        f"""CREATE TRIGGER {quoted(name)} AFTER INSERT ON {quoted(table)} WHEN {is_new("new.time")}
            BEGIN {_fill("date(new.time)")}; INSERT INTO {_DAYS} VALUES (date(new.time)); END"""
    )
