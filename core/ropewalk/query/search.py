"""Looks for identities in a store. Its SQL is plain, and every value in it is a parameter."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from ropewalk.formats.steps import Row
from ropewalk.model.names import quoted
from ropewalk.query.columns import IdentityColumn, IdentityTable
from ropewalk.query.spellings import IMEI_DIGITS, LABELS, fillers, is_hash, plain, stored_forms
from ropewalk.sinks.base import Reader

FOREVER = 253_402_300_799_000
"""The end of the year 9999. Times here are milliseconds since 1970."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def time_text(milliseconds: int) -> str:
    """Formats a time as a bound for SQL. The final Z is left out, so that it sorts correctly against stored times of
    any precision."""
    moment = _EPOCH + timedelta(milliseconds=min(max(milliseconds, 0), FOREVER))
    return moment.isoformat(timespec="milliseconds")[:23]


def time_of(row: Row) -> int | None:
    """None for a time that is no date."""
    text = str(row["time"])
    try:
        return (datetime.fromisoformat(text) - _EPOCH) // timedelta(milliseconds=1) if "T" in text else None
    except (ValueError, TypeError):
        return None


@dataclass(frozen=True)
class Identity:
    kind: str
    key: str
    """What a sink would store for it now. The clear identity and its hash have the same key."""
    text: str = field(compare=False)
    forms: frozenset[str] = field(compare=False)
    """Every way in which it may be stored."""

    def __str__(self) -> str:
        return f"{LABELS[self.kind]} {self.text}"

    def matches(self, value: str) -> bool:
        return value in self.forms or (self.kind == "imei" and value[:IMEI_DIGITS] in self.forms)

    def is_in(self, row: Row, columns: Iterable[IdentityColumn]) -> bool:
        return any(self.matches(value) for column in columns for value in column.values(row))


class Parameters(dict[str, Any]):
    """The values of one query, and the conditions that use them."""

    def mark(self, value: Any) -> str:
        name = f"p{len(self)}"
        self[name] = value
        return f":{name}"

    def within(self, spans: Iterable[tuple[int, int]]) -> str:
        marks = [(self.mark(time_text(start)), self.mark(time_text(end))) for start, end in spans]
        return any_of(f"time >= {start} AND time < {end}" for start, end in marks)

    def holding(self, columns: Iterable[IdentityColumn], identities: Sequence[Identity]) -> str:
        """True where a column holds one of the identities. In a list it looks at every part of the items, so the
        caller checks the rows with `Identity.is_in`."""
        return any_of(
            condition
            for column in columns
            if (forms := sorted({form for each in identities if each.kind == column.kind for form in each.forms}))
            for condition in self._conditions(column, forms)
        )

    def _conditions(self, column: IdentityColumn, forms: list[str]) -> Iterator[str]:
        name = quoted(column.name)
        digits = [form for form in forms if form.isascii() and form.isdigit() and len(form) < 19]
        if column.member is not None:
            end = "" if column.kind == "imei" else '"'
            patterns = [f'%"{form}{end}%' for form in forms]
            yield from (f"{name} LIKE {self.mark(pattern)}" for pattern in patterns)
        elif column.tac:
            parts = [(self.mark(int(each[:8])), self.mark(int(each[8:]))) for each in digits if each[8:]]
            yield from (f"{quoted(column.tac)} = {tac} AND {name} = {serial}" for tac, serial in parts)
        elif values := list(map(int, digits)) if column.is_number else forms:
            yield f"{name} IN ({', '.join(map(self.mark, values))})"
            if column.kind == "imei" and not column.is_number:
                yield from (f"{name} BETWEEN {self.mark(each)} AND {self.mark(each + 'zz')}" for each in digits)


def any_of(conditions: Iterable[str]) -> str:
    """Joins them in halves, since a database limits how deep an expression may be."""
    listed = list(conditions)
    if len(listed) < 2:
        return f"({listed[0]})" if listed else "(1 = 0)"
    return f"({any_of(listed[: len(listed) // 2])} OR {any_of(listed[len(listed) // 2 :])})"


def listing(columns: Iterable[IdentityColumn], *more: str) -> str:
    return ", ".join(map(quoted, dict.fromkeys([*more, *(name for each in columns for name in each.needs)])))


class Search:
    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.tables = [
            IdentityTable(name, columns)
            for name, columns in reader.columns().items()
            if {"time", "record_id"} <= {each.name for each in columns}
        ]
        self._seen: dict[tuple[str, str], Identity | None] = {}
        self.not_known = {kind: self._with_hashes(kind, fillers(kind)) for kind in LABELS}
        """By kind, the stored values that stand for no identity. Many subscribers have them, and a hash hides that."""

    def _stored(self, kind: str, text: str) -> str:
        return self.reader.stored_imsi(text) if kind == "imsi" else self.reader.stored_identity(kind, text)

    def _with_hashes(self, kind: str, clear: set[str]) -> frozenset[str]:
        # A column whose name only hints at an identity is hashed as the kind `other`.
        return frozenset(clear | {self._stored(own, form) for form in clear for own in (kind, "other")})

    def identity(self, kind: str, text: str, also: Iterable[str] = ()) -> Identity:
        """From its plain spelling or its hash. `also` are further values that count as the same."""
        if is_hash(text):
            return Identity(kind, text, text, frozenset([text]))
        forms = self._with_hashes(kind, stored_forms(kind, text) | set(also))
        return Identity(kind, self._stored(kind, text), text, forms)

    def identities(self, row: Row, columns: Iterable[IdentityColumn]) -> Iterator[Identity]:
        """Those that a row holds in these columns."""
        for column in columns:
            for value in column.values(row):
                if (key := (column.kind, value)) not in self._seen:
                    text = value if is_hash(value) else plain(*key)
                    known = text and value not in self.not_known[column.kind]
                    self._seen[key] = self.identity(column.kind, text, [value]) if text and known else None
                if found := self._seen[key]:
                    yield found

    def owner(self, table: IdentityTable, row: Row) -> Identity | None:
        return next(self.identities(row, table.owners), None)

    def nameless(self, table: IdentityTable, values: Parameters) -> str:
        """True where a row names no subscriber."""
        conditions = ["1 = 1"]
        for column in table.owners:
            marks = ", ".join(map(values.mark, [0] if column.is_number else sorted(self.not_known[column.kind])))
            conditions.append(f"({quoted(column.name)} IS NULL OR {quoted(column.name)} IN ({marks}))")
        return " AND ".join(conditions)

    def select(self, what: str, table: IdentityTable, where: str, values: Parameters, rest: str = "") -> list[Row]:
        return list(self.reader.query(f"SELECT {what} FROM {quoted(table.name)} WHERE {where} {rest}", values))

    def places(self, identity: Identity, *, own: bool = True) -> Iterator[str]:
        """The columns that hold it, as TABLE.COLUMN: the subscribers' own columns, or else all the others."""
        for table in self.tables:
            others = [each for each in table.columns if each.kind == identity.kind and not each.is_own]
            for column in table.of_kind(identity.kind) if own else others:
                values = Parameters()
                where, rest = values.holding([column], [identity]), f"LIMIT {1 if column.member is None else 1000}"
                found = self.select(f"DISTINCT {listing([column])}", table, where, values, rest)
                if any(identity.is_in(row, [column]) for row in found):
                    yield f"{table.name}.{column.title}"
