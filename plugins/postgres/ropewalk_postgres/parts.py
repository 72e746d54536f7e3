"""A table whose rows are too wide for PostgreSQL: its columns lie in NAME__1, NAME__2 and so on, and NAME is a view."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import count

from ropewalk.api import quoted
from ropewalk_postgres.tables import Relation, Tables

MAX_COLUMNS = 1600
_ROOM = 7800
"""Bytes for a row's values. The limit is 8,160, with a header that has a bit for each column."""
_MAX_PARTS = 24
_SMALL = ("bigint", "integer", "smallint", "boolean", "double precision", "timestamptz", "timestamp with time zone")
_READERS = """
SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END FROM pg_class, aclexplode(relacl)
WHERE oid = to_regclass(%s) AND privilege_type = 'SELECT' AND NOT relrowsecurity
"""


def _size(type: str) -> int:
    """The most that a value takes in its row, with padding. The server moves one of over 24 bytes out of the row."""
    return 8 if type in _SMALL else 32


def may_overflow(types: Iterable[str]) -> bool:
    return sum(map(_size, types)) > _ROOM


class Parts:
    def __init__(self, tables: Tables, name: str) -> None:
        self._tables = tables
        self._name = name
        self.found = self._find()
        """Those that exist, by number."""

    def name_of(self, number: int) -> str:
        return f"{self._name}__{number}"

    def _find(self) -> dict[int, Relation]:
        names = [self._tables.full(self.name_of(number + 1)) for number in range(_MAX_PARTS)]
        query = "SELECT at FROM unnest(%s::text[]) WITH ORDINALITY AS t (name, at) WHERE to_regclass(name) IS NOT NULL"
        numbers = sorted(number for (number,) in self._tables.db.execute(query, [names]))
        return {number: part for number in numbers if (part := self._tables.find(self.name_of(number)))}

    def spread(self, wanted: Mapping[str, str], whole: Relation | None) -> dict[str, int]:
        """Makes room for the wanted columns, and returns the part that takes each. All parts have `record_id`.

        `whole` is what has the table's own name. A table becomes the first part, and keeps its rows and columns.
        """
        tables, shown = self._tables, list(whole.columns) if whole else []
        if whole and not self.found:
            with tables.changing(self._name, whole):
                first = tables.full(self.name_of(1)).removeprefix(quoted(tables.schema) + ".")
                tables.db.execute(f"ALTER TABLE {tables.full(self._name)} RENAME TO {first}")
            self.found, whole = {1: whole}, None
        homes, before = self._homes(wanted), self.found
        for number in sorted({1, *homes.values()}):
            own = {column: type for column, type in wanted.items() if column == "record_id" or homes[column] == number}
            tables.extend(self.name_of(number), before.get(number), own)
        self.found = self._find()
        present = {column for part in self.found.values() for column in part.columns}
        if not whole or (whole.kind == "v" and self.found != before and present.issuperset(shown)):
            self._show(list(dict.fromkeys([*shown, *wanted]))[:MAX_COLUMNS], whole)
        return homes

    def _homes(self, wanted: Mapping[str, str]) -> dict[str, int]:
        """A part takes its columns, in their order, for as long as the widest values are sure to fit."""
        homes = {}
        room: dict[int, int] = defaultdict(lambda: _ROOM)
        for number, part in self.found.items():
            for column, type in part.columns.items():
                room[number] -= _size(type)
                if room[number] >= 0:
                    homes[column] = number
            room[number] -= part.slots - len(part.columns)
        for column, type in wanted.items():
            if column not in homes:
                # What is left over is for `record_id`.
                homes[column] = next(number for number in count(1) if room[number] >= _size(type) + _size("text"))
                room[homes[column]] -= _size(type)
        return homes | {"record_id": 1}

    def _show(self, columns: list[str], view: Relation | None) -> None:
        tables, values = self._tables, []
        for column in columns:
            # Rows from before the table was split have all their values in the first part.
            places = [f"p{number}.{quoted(column)}" for number, part in self.found.items() if column in part.columns]
            value = places[0] if len(places) == 1 or column == "record_id" else f"coalesce({', '.join(places)})"
            values.append(f"{value} AS {quoted(column)}")
        joined = " LEFT JOIN ".join(
            f"{tables.full(self.name_of(number))} p{number}" + f" ON p{number}.record_id = p1.record_id" * (number > 1)
            for number in self.found
        )
        full = tables.full(self._name)
        with tables.changing(self._name, view):
            tables.db.execute(f"CREATE OR REPLACE VIEW {full} AS SELECT {', '.join(values)} FROM {joined}")
        if not view:
            for (reader,) in tables.db.execute(_READERS, [tables.full(self.name_of(1))]).fetchall():
                tables.db.execute(f"GRANT SELECT ON {full} TO {reader}")
