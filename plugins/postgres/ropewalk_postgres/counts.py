"""How many rows each collector has added to each table, and how many retention has deleted."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ropewalk.api import Census, own_census
from ropewalk_postgres.adoption import is_ours
from ropewalk_postgres.parts import Parts
from ropewalk_postgres.tables import Relation, Tables

ADDED, DELETED = "_ropewalk_added", "_ropewalk_deleted"
_OWN_TABLES = {
    ADDED: "journal text, sink text, tbl text, added bigint NOT NULL, found bigint NOT NULL,"
    " PRIMARY KEY (journal, sink, tbl)",
    DELETED: "tbl text PRIMARY KEY, deleted bigint NOT NULL",
}
"""Both go by the name that the format gives a table. `found` are rows that were there already."""
_USERS = """
SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, privilege_type
FROM pg_class, aclexplode(relacl) WHERE oid = to_regclass(%s) AND privilege_type IN ('SELECT', 'INSERT', 'UPDATE')
"""


@dataclass(frozen=True)
class Home:
    """Where the rows of one of a format's tables are."""

    table: str
    parts: dict[str, Relation]
    """By full name. Each row is in the first, and most tables have no other."""

    @property
    def first(self) -> str:
        return next(iter(self.parts))


def homes(tables: Tables) -> Iterator[Home]:
    """Leaves out the tables of others, also those that 0.1.0 wrote into."""
    listed: dict[str, list[Any]] = {}
    for name, *column in tables.db.execute(f"SELECT tbl, field, family, name FROM {tables.full('_ropewalk_columns')}"):
        listed.setdefault(name, []).append(tuple(column))
    for name, known in sorted(listed.items()):
        parts = Parts(tables, name)
        found = {tables.full(parts.name_of(number)): part for number, part in parts.found.items()}
        if not found and (whole := tables.find(name)):
            found = {tables.full(name): whole}
        if found and is_ours(next(iter(found.values())), pa.schema([]), known):
            yield Home(name.removeprefix("ropewalk_"), found)


def make_tables(tables: Tables) -> None:
    """Other collectors may have other roles. They get the rights here that they were given on the cursors."""
    for name, columns in _OWN_TABLES.items():
        if not tables.is_taken(name):
            tables.db.execute(f"CREATE TABLE {tables.full(name)} ({columns})")
            for role, right in tables.db.execute(_USERS, [tables.full("_ropewalk_cursors")]).fetchall():
                tables.db.execute(f"GRANT {right} ON {tables.full(name)} TO {role}")


def note_added(tables: Tables, journal: str | None, sink: str, added: Counter[str], found: Counter[str]) -> None:
    if names := sorted({*added, *found}):
        tables.db.execute(
            f"INSERT INTO {tables.full(ADDED)} AS old"
            " SELECT %s, %s, * FROM unnest(%s::text[], %s::bigint[], %s::bigint[])"
            " ON CONFLICT (journal, sink, tbl)"
            " DO UPDATE SET added = old.added + excluded.added, found = old.found + excluded.found",
            [journal or "", sink, names, [added[name] for name in names], [found[name] for name in names]],
        )


def note_deleted(tables: Tables, table: str, rows: int) -> None:
    query = f"INSERT INTO {tables.full(DELETED)} AS old VALUES (%s, %s) ON CONFLICT (tbl)"
    tables.db.execute(f"{query} DO UPDATE SET deleted = old.deleted + excluded.deleted", [table, rows])


def deleted_so_far(tables: Tables) -> Counter[str]:
    return Counter(dict(tables.db.execute(f"SELECT tbl, deleted FROM {tables.full(DELETED)}").fetchall()))


def census_of(tables: Tables, journal: str | None, sink: str) -> dict[str, Census]:
    """Rows from before these counts were kept are taken for this sink's. With no journal, all rows are."""
    db = tables.db
    held, deleted, of_others, found = Counter[str](), Counter[str](), Counter[str](), Counter[str]()
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        if not tables.is_taken("_ropewalk_columns"):
            return {}
        for home in homes(tables):
            ((rows,),) = db.execute(f"SELECT count(*) FROM {home.first}")
            held[home.table] += rows
        if tables.is_taken(DELETED):
            deleted = deleted_so_far(tables)
            query = f"SELECT journal, sink, tbl, added, found FROM {tables.full(ADDED)}"
            for *writer, table, added, there in db.execute(query) if journal else ():
                if writer == [journal, sink]:
                    found[table] += there
                else:
                    of_others[table] += added
    names = sorted({*held, *deleted})
    return {name: own_census(held[name], deleted[name], of_others[name], found[name]) for name in names}
