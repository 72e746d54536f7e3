"""Follows the links from one identity to the others, and gathers the rows of each."""

from collections.abc import Iterable, Sequence

from ropewalk.formats.base import Format
from ropewalk.formats.steps import Row
from ropewalk.query.columns import IdentityColumn, IdentityTable
from ropewalk.query.holders import LEASE, MAX_TENURES, Holders, Tenure
from ropewalk.query.search import FOREVER, Identity, Parameters, Search, listing, time_text

_Span = tuple[int, int]
"""A start, and an end that is not part of it."""

_HELD_KINDS = ("msisdn", "imei", "address")
_MAX_HELD = 50


def _common(spans: Iterable[_Span], others: Sequence[_Span]) -> list[_Span]:
    pairs = ((max(start, since), min(end, until)) for start, end in spans for since, until in others)
    return [(start, end) for start, end in pairs if start < end]


def _told(held: Identity, tenure: Tenure) -> str:
    first, last, start, end = (f"{time_text(each)}Z" for each in (tenure.first, tenure.last, tenure.start, tenure.end))
    seen = f"at {first}" if first == last else f"from {first} to {last}"
    bounds = f" from {start}" * (tenure.start > 0) + f" until {end}" * (tenure.end < FOREVER)
    return f"{held} was seen with {tenure.owner} {seen}; followed that subscriber{bounds}"


class Gathering:
    def __init__(self, search: Search, formats: Sequence[type[Format]], since: int, until: int, limit: int) -> None:
        self._search = search
        self._window = (since, until)
        self._latest = f"ORDER BY time DESC LIMIT {limit + 1}"
        self._special: dict[str, str | None] = {}
        """The tables for which a format has its own query, or which it leaves out."""
        tables = search.reader.tables()
        for format in formats:
            self._special |= format.subscriber_rows(tables)
        self._found: dict[tuple[str, str, str], tuple[str, Row, Identity | None]] = {}
        """By time, record and table."""
        self.notes: list[str] = []

    def _add(self, table: str, row: Row, owner: Identity | None) -> None:
        key = str(row["time"]).rstrip("Z").ljust(29, "0"), row["record_id"], table
        self._found[key] = table, row, owner or self._found.get(key, (None, None, None))[2]

    def found(self) -> list[tuple[str, Row, Identity | None]]:
        """In time order: the table, the row, and whose it is."""
        # A record that was replayed has a provisional row too, which holds only its bytes.
        decoded = {key[:2] for key, (_, row, _) in self._found.items() if "raw" not in row}
        return [
            self._found[key]
            for key in sorted(self._found)
            if "raw" not in self._found[key][1] or key[:2] not in decoded
        ]

    def _shown(self) -> list[IdentityTable]:
        return [table for table in self._search.tables if self._special.get(table.name, True)]

    def follow(self, identity: Identity) -> None:
        holders = None if identity.kind == "imsi" else Holders(self._search, identity)
        if not holders or identity in holders.owners:
            self._add_with_links(identity, [(0, FOREVER)], identity)
            return
        spans: dict[Identity, list[_Span]] = {}
        if holders.is_shared:
            self.notes.append(f"several subscribers had {identity} at once, so only the rows that name it are shown")
        else:
            tenures, more = holders.tenures(*self._window)
            self.notes += [_told(identity, tenure) for tenure in tenures]
            for tenure in tenures:
                spans.setdefault(tenure.owner, []).append((tenure.start, tenure.end))
            if more:
                self.notes.append(f"only the latest {MAX_TENURES} links were followed; ask about a shorter time")
            if len(spans) > 1:
                self.notes.append(f"{len(spans)} subscribers had {identity}; to see one, ask about a shorter time")
        for table in self._shown():
            for row in self._naming(table, identity, [self._window]):
                owner = self._search.owner(table, row)
                # A format's own query brings these rows too, and leaves out their copies.
                if not (table.name in self._special and owner in spans):
                    self._add(table.name, row, owner)
        for owner, own in spans.items():
            self._add_with_links(owner, own, identity)

    def _naming(
        self, table: IdentityTable, identity: Identity, spans: list[_Span], *, nameless: bool = False
    ) -> list[Row]:
        """The latest rows that hold an identity in a column of their subscriber."""
        if not (columns := table.of_kind(identity.kind)):
            return []
        values = Parameters()
        where = f"{values.holding(columns, [identity])} AND {values.within(spans)}"
        if nameless:
            where += f" AND {self._search.nameless(table, values)}"
        rows = self._search.select("*", table, where, values, self._latest)
        return [row for row in rows if identity.is_in(row, columns)]

    def add_subscriber(self, owner: Identity, spans: list[_Span]) -> None:
        """Adds the rows of an IMSI or a modem."""
        if not (spans := _common(spans, [self._window])):
            return
        special = {table: query for table, query in self._special.items() if query and owner.kind == "imsi"}
        for table in self._shown():
            for row in self._naming(table, owner, spans) if table.name not in special else ():
                self._add(table.name, row, owner)
        since, until = time_text(min(spans)[0]), time_text(max(end for _, end in spans))
        # A sink that hashes now may have stored the clear IMSI earlier.
        for imsi in dict.fromkeys([owner.key, owner.text]):
            for name, query in special.items():
                values = Parameters(imsi=imsi, since=since, until=until)
                within = f"SELECT * FROM ({query}) AS own WHERE {values.within(spans)} {self._latest}"
                for row in self._search.reader.query(within, values):
                    self._add(name, row, owner)

    def _add_with_links(self, owner: Identity, spans: list[_Span], asked: Identity) -> None:
        """Also adds the rows that name no subscriber, but a number, handset or address that this one had then."""
        self.add_subscriber(owner, spans)
        spans = _common(spans, [self._window])
        # A table of modems has no rows of a mobile subscriber, nor the other way round.
        tables = [table for table in self._shown() if all(each.kind == owner.kind for each in table.owners)]
        own = self._held_by(owner, spans) if spans else []
        for held in self._in_nameless_rows(tables, own, spans):
            holders, before = Holders(self._search, held), len(self._found)
            tenures = [] if holders.is_shared else holders.tenures(min(spans)[0], max(end for _, end in spans))[0]
            sure = _common([(each.start, each.sure_end) for each in tenures if each.owner == owner], spans)
            for table in tables if sure else ():
                for row in self._naming(table, held, sure, nameless=True):
                    # A row with somebody else's number or handset is theirs, whatever else it has.
                    if set(self._search.identities(row, _of_kinds(table, ("msisdn", "imei")))) <= set(own):
                        self._add(table.name, row, owner)
            if len(self._found) > before and held != asked:
                self.notes.append(f"{owner} had {held}; added the rows that name only that, for as long as it did")

    def _held_by(self, owner: Identity, spans: list[_Span]) -> list[Identity]:
        """The numbers, handsets and addresses with which a subscriber was seen."""
        held: dict[Identity, None] = {}
        near = [(min(spans)[0] - LEASE, max(end for _, end in spans) + LEASE)]
        for table in self._search.tables:
            for kinds, when in (("msisdn", "imei"), [(0, FOREVER)]), (("address",), near):
                if table.owners and (columns := _of_kinds(table, kinds)):
                    values, what = Parameters(), listing(columns)
                    where = f"{values.holding(table.owners, [owner])} AND {values.within(when)}"
                    rest = f"GROUP BY {what} ORDER BY max(time) DESC LIMIT {_MAX_HELD + 1}"
                    rows = self._search.select(what, table, where, values, rest)
                    held |= {each: None for row in rows[:_MAX_HELD] for each in self._search.identities(row, columns)}
                    if len(rows) > _MAX_HELD:
                        self.notes.append(
                            f"of the links of {owner} in {table.name}, the latest {_MAX_HELD} were followed"
                        )
        return list(held)

    def _in_nameless_rows(
        self, tables: list[IdentityTable], held: list[Identity], spans: list[_Span]
    ) -> list[Identity]:
        """Those of the identities that are in a row which names no subscriber."""
        found: set[Identity] = set()
        for table in tables if held else ():
            if columns := _of_kinds(table, _HELD_KINDS):
                values = Parameters()
                where = f"{values.holding(columns, held)} AND {values.within(spans)}"
                where += f" AND {self._search.nameless(table, values)}"
                for row in self._search.select(f"DISTINCT {listing(columns)}", table, where, values):
                    found.update(self._search.identities(row, columns))
        return [each for each in held if each in found]


def _of_kinds(table: IdentityTable, kinds: Sequence[str]) -> list[IdentityColumn]:
    return [column for kind in kinds for column in table.of_kind(kind)]
