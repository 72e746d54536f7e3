"""Who had a number, a handset or an address, and when.

These change hands, while an IMSI or a modem's MAC stays with its subscriber. A row that has both kinds is a
*sighting*, and a run of sightings with the same subscriber makes a *tenure*.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ropewalk.model.names import quoted
from ropewalk.query.columns import IdentityColumn, IdentityTable
from ropewalk.query.search import FOREVER, Identity, Parameters, Search, any_of, listing, time_of

LEASE = 86_400_000
"""An address is taken to be a subscriber's for at most this long after a sighting."""
MAX_TENURES = 50

_ENDING = re.compile(r"(^|_)(end(ed)?|stop(ped)?|(delet|deactivat|releas|terminat)(e|ed|ion)|detach|disconnect)(_|$)")
"""In the name of a table whose rows end a session."""
_AT_ONCE = 600_000
_RETURNS = 3
"""Something that comes back this often to a subscriber who had it less than `_AT_ONCE` before is shared."""


class _Sighting(NamedTuple):
    time: int
    owner: Identity
    ends: bool


@dataclass
class Tenure:
    owner: Identity
    first: int
    last: int
    """The first and the last sighting."""
    start: int
    end: int
    """The time for which the subscriber is taken to have had it. `end` is not part of it."""
    handed_on: bool = False
    """Somebody else had it next, and may have got it at any time after the last sighting."""

    @property
    def sure_end(self) -> int:
        return min(self.end, self.last + 1) if self.handed_on else self.end


def _family(column: IdentityColumn) -> str:
    """Goes by the column's name, since a hash does not show what kind of address it stands for."""
    return "".join(re.findall("v[46]|link_local|cpe", column.title))


class Holders:
    def __init__(self, search: Search, held: Identity) -> None:
        self._search = search
        self._held = held
        self._is_address = held.kind == "address"
        self._families: set[str] = set()
        self._sightings = sorted(self._read_sightings(), key=lambda each: (each.time, not each.ends, each.owner.key))
        self._breaks: dict[Identity, list[int]] = {}

    def _read_sightings(self) -> Iterator[_Sighting]:
        for table in self._search.tables:
            if table.owners and (columns := table.of_kind(self._held.kind)):
                values = Parameters()
                what, where = listing([*table.owners, *columns], "time"), values.holding(columns, [self._held])
                for row in self._search.select(f"DISTINCT {what}", table, where, values):
                    time, owner = time_of(row), self._search.owner(table, row)
                    if time is not None and owner and self._held.is_in(row, columns):
                        self._families |= {_family(each) for each in columns if self._held.is_in(row, [each])}
                        yield _Sighting(time, owner, self._ends(table))

    def _ends(self, table: IdentityTable) -> bool:
        return self._held.kind == "address" and bool(_ENDING.search(table.name))

    @property
    def owners(self) -> set[Identity]:
        return {each.owner for each in self._sightings}

    @property
    def is_shared(self) -> bool:
        """Several subscribers have the address at once, as with a server or a NAT."""
        latest: dict[Identity, _Sighting] = {}
        returns = 0
        for at, each in enumerate(self._sightings if self._is_address else ()):
            own = latest.get(each.owner)
            if own and not own.ends and self._sightings[at - 1].owner != each.owner:
                returns += each.time - own.time < _AT_ONCE
            latest[each.owner] = each
        return returns >= _RETURNS

    def _rivals(self, table: IdentityTable) -> list[IdentityColumn]:
        """The columns in which another value means that the subscriber no longer has this one.

        A subscriber has an IPv4, an IPv6 and a link-local address at the same time, and many devices behind a modem.
        """
        columns = [] if self._held.kind == "mac" else table.of_kind(self._held.kind)
        return [each for each in columns if not self._is_address or _family(each) in self._families]

    def _breaks_of(self, owner: Identity) -> list[int]:
        """When the subscriber was seen with another one instead, or ended a session that names no address."""
        if owner not in self._breaks:
            self._breaks[owner] = sorted(
                time for table in self._search.tables for time in self._breaks_in(table, owner)
            )
        return self._breaks[owner]

    def _breaks_in(self, table: IdentityTable, owner: Identity) -> Iterator[int]:
        rivals, ends, values = self._rivals(table), self._ends(table), Parameters()
        if not table.owners or not (rivals or ends):
            return
        where = values.holding(table.owners, [owner])
        if not ends:
            where += " AND " + any_of(f"{quoted(each.name)} IS NOT NULL" for each in rivals)
        for row in self._search.select(f"DISTINCT {listing(rivals, 'time')}", table, where, values):
            if (time := time_of(row)) is None or self._held.is_in(row, rivals):
                continue
            # The end of a session with another address says nothing about this one.
            if any(self._search.identities(row, rivals)) != ends:
                yield time + ends

    def _runs(self) -> list[list[_Sighting]]:
        runs: list[list[_Sighting]] = []
        for each in self._sightings:
            before = runs[-1][-1] if runs else None
            lapsed = before and self._is_address and (before.ends or each.time - before.time > LEASE)
            if before and before.owner == each.owner and not lapsed:
                runs[-1].append(each)
            else:
                runs.append([each])
        return runs

    def tenures(self, since: int, until: int) -> tuple[list[Tenure], bool]:
        """The latest tenures that reach into this time, and whether there are earlier ones."""
        runs = self._runs()
        found: list[Tenure] = []
        for at in reversed(range(len(runs))):
            run, following = runs[at], runs[at + 1][0] if at + 1 < len(runs) else None
            start = run[0].time if self._is_address or at else 0
            end = run[-1].time + (1 if run[-1].ends else LEASE) if self._is_address else FOREVER
            handed_on = bool(following and following.owner != run[0].owner and following.time < end)
            end = max(min(end, following.time), run[-1].time + 1) if following else end
            if start < until and end > since:
                if len(found) >= MAX_TENURES:
                    return found[::-1][-MAX_TENURES:], True
                own = self._between_breaks(run, start, end, handed_on)
                found += reversed([each for each in own if each.start < until and each.end > since])
        return found[::-1][-MAX_TENURES:], len(found) > MAX_TENURES

    def _between_breaks(self, run: list[_Sighting], start: int, end: int, handed_on: bool) -> Iterator[Tenure]:
        """A subscriber may have several addresses at once, so only a break after the last sighting ends such a tenure.
        Any break ends that of a number or a handset."""
        owner, breaks = run[0].owner, self._breaks_of(run[0].owner)
        parts: dict[int, list[int]] = {}
        for each in run:
            parts.setdefault(0 if self._is_address else bisect_right(breaks, each.time), []).append(each.time)
        for times in parts.values():
            first, last = times[0], times[-1]
            after = bisect_right(breaks, last)
            own_start = first if bisect_left(breaks, first) else start
            own_end = min(end, breaks[after]) if after < len(breaks) else end
            yield Tenure(owner, first, last, own_start, own_end, handed_on)
