"""Which subscriber had a UE context when, from the marks in its life.

An RNC tells a context's IMSI a moment after the connection began, or only when it ends, and gives the context to
somebody else afterwards. So a subscriber's window opens at the mark that names them, or at the start of the RRC
connection before it. It closes at the first sign that the context may have changed hands. What lies in no window
belongs to nobody, and no two windows of a context overlap.

| Mark | Says that |
|---|---|
| request, setup | A connection begins: over RRC, or as another RNC's request for a radio link |
| imsi | The connection has just been identified. With no IMSI, it is nobody's |
| ongoing | An internal event left the connection up. It may name the subscriber |
| closing | The RNC has told the handset to release the connection |
| closed | An RRC message has ended the connection |
| release | An internal event has ended the connection |
| owner | That event names the subscriber |
| gap, resumed | The RNC stopped recording, or began again |
| twin | Two RNCs of one source have the same name in this period, so their contexts cannot be told apart |
| period, wanted, whole | A period has a file; it needs a file; a file of it came whole |
"""

from collections.abc import Sequence

import pyarrow as pa

from ropewalk.api import CODED, column

MARK_COLUMNS = [
    column("node", CODED, "The RNC"),
    column("rnc_module_id", pa.uint32(), "The module that has the context"),
    column("ue_context", pa.uint16(), "The context; null for a mark that concerns the whole RNC"),
    column(
        "mark",
        CODED,
        "request, setup, imsi, ongoing, closing, closed, release or owner. "
        "For the whole RNC: gap, resumed, twin, period, and a file wanted or whole",
    ),
    column("imsi", pa.string(), "The subscriber, at the marks imsi, ongoing and owner", identity="imsi"),
]
SECOND_MARK = ".1"
"""Follows the record's id in the ids of `ongoing` and `owner`, since the same record may also give a `release`."""

_NAMING = "('imsi', 'ongoing', 'owner')"

# In seconds.
TEARDOWN = 1
_LONGEST_SETUP = 30
_USUAL_SETUP = 3
_LONGEST_RELEASE = 10
_LONGEST_CALL = 4 * 3600
_PERIOD = 900
_SPILL = 60


def shifted(time: str, seconds: float | str) -> str:
    """SQL for a stored time, so many seconds later."""
    return f"strftime('%Y-%m-%dT%H:%M:%fZ', {time}, ({seconds}) || ' seconds')"


def period_number(start: str, length: int | str = _PERIOD) -> str:
    """SQL for the number of a file's period since 1970. A recording may start late in its period, or a little early."""
    return f"((strftime('%s', {start}) + {_SPILL}) / {length})"


def periods_between(earlier: str, later: str, length: int | str = _PERIOD) -> str:
    """SQL for the number of periods that lie between those of two files, given their starts."""
    return f"{period_number(later, length)} - {period_number(earlier, length)} - 1"


EARLIEST, LATEST = shifted("e.time", -_LONGEST_CALL), shifted("e.time", _LONGEST_CALL)
"""How far a window can reach from the mark `e` that names its subscriber."""


class _Bounds:
    """SQL for the two ends of the window around `e`, a mark that names a subscriber."""

    def __init__(self, marks: str, *, stored: bool, went_on: str) -> None:
        self._marks = marks
        self._stored = stored
        self._went_on = went_on

    def _of_rnc(self, m: str) -> str:
        source = f" AND {m}.source IS e.source" * self._stored
        return f"FROM {self._marks} AS {m} WHERE {m}.node IS e.node{source}"

    def of_context(self, m: str) -> str:
        return f"{self._of_rnc(m)} AND {m}.ue_context = e.ue_context AND {m}.rnc_module_id IS e.rnc_module_id"

    def _of_no_context(self, m: str, marks: str, after: str, before: str) -> str:
        between = f"{m}.time > {after} AND {m}.time <= {before}"
        return f"{self._of_rnc(m)} AND {m}.ue_context IS NULL AND {m}.mark IN ({marks}) AND {between}"

    def _is_release(self) -> str:
        """An event with no definition is taken for a release. A replay may add the mark that says it was none."""
        if not self._stored:
            return "m.mark = 'release'"
        return f"""(m.mark = 'release' AND NOT ({self._went_on})
            AND NOT EXISTS (SELECT 1 {self.of_context("o")} AND o.time = m.time
            AND o.mark = 'ongoing' AND o.record_id = m.record_id || '{SECOND_MARK}'))"""

    def _incomplete_periods(self, after: str, before: str) -> str:
        files = self._of_no_context("p", "'wanted', 'whole'", after, before)
        return f"{files} GROUP BY p.time HAVING sum(p.mark = 'wanted') > sum(p.mark = 'whole')"

    def _periods_with_none_beside(self, after: str, before: str, side: int) -> str:
        near, far = sorted((side * _SPILL, side * (_PERIOD + _SPILL)))
        beside = self._of_no_context("q", "'period'", shifted("p.time", near), shifted("p.time", far))
        return self._of_no_context("p", "'period'", after, before) + f" AND NOT EXISTS (SELECT 1 {beside})"

    def twins(self, before: str, after: str = "") -> str:
        after = after or shifted("e.time", -_PERIOD - _SPILL)
        return self._of_no_context("w", "'twin'", after, shifted(before, _SPILL))

    def _floor(self) -> str:
        """The latest time before `e` at which the context may have been somebody else's."""
        end = shifted("p.time", _PERIOD)
        incomplete = f"""SELECT iif({end} <= e.time, {end}, {shifted("p.time", -0.001)})
            {self._incomplete_periods(EARLIEST, "e.time")} ORDER BY p.time DESC LIMIT 1"""
        first_period = f"""SELECT {shifted("p.time", -_SPILL)}
            {self._periods_with_none_beside(EARLIEST, "e.time", -1)} ORDER BY p.time DESC LIMIT 1"""
        reach = f"""CASE e.mark WHEN 'imsi' THEN {shifted("e.time", -_LONGEST_SETUP)}
            ELSE max({EARLIEST}, coalesce(({incomplete}), ''), coalesce(({first_period}), '')) END"""
        # The RRC messages that end a call come just before the event that names its subscriber.
        own_end = shifted("e.time", f"-{_LONGEST_RELEASE} * (e.mark = 'owner')")
        previous = f"""SELECT m.time {self.of_context("m")} AND m.time > {EARLIEST} AND m.time < e.time
            AND (m.mark = 'imsi' OR m.imsi IS NOT NULL OR {self._is_release()}
                 OR (m.mark IN ('closing', 'closed') AND m.time < {own_end}))
            ORDER BY m.time DESC LIMIT 1"""
        gap = "SELECT max(g.time) " + self._of_no_context("g", "'gap', 'resumed'", EARLIEST, "e.time")
        twin = f"SELECT {shifted('max(w.time)', _PERIOD + _SPILL)} {self.twins('e.time', EARLIEST)}"
        return f"max({reach}, coalesce(({previous}), ''), coalesce(({gap}), ''), coalesce(({twin}), ''))"

    def since(self) -> str:
        """The connection's request. If none was recorded, its setup, and else `e` itself."""
        # As a table of one row, the floor is worked out once. In the WHERE, it would be for each start of the context.
        floor = f"(SELECT {self._floor()} AS time LIMIT 1) AS floor"
        starts = f"""SELECT s.time, s.mark FROM {floor} CROSS JOIN {self.of_context("s").removeprefix("FROM ")}
            AND s.mark IN ('request', 'setup') AND s.time > floor.time AND s.time <= e.time"""
        request = "max(time) FILTER (WHERE mark = 'request')"
        own_request = f"{request} > {shifted('max(time)', -_LONGEST_SETUP)}"
        return f"coalesce((SELECT iif({own_request}, {request}, max(time)) FROM ({starts})), e.time)"

    def _next_mark(self) -> str:
        # If a call ends under another name, nothing says when the context changed hands.
        at_once = shifted("e.time", 0.001)
        # Before another IMSI with no start or release in sight, the last moments may be the newcomer's.
        doubt = f"-min({_USUAL_SETUP}, (julianday(m.time) - julianday(e.time)) * 43200)"
        # The messages that tear a connection down come after its release, unless a newcomer is near.
        just_after = shifted("m.time", 0.001)
        newcomer = f"""SELECT CASE
                WHEN n.mark = 'imsi' THEN max({just_after}, {shifted("n.time", -_USUAL_SETUP)})
                WHEN n.mark = 'owner' AND m.mark = 'closed' AND n.imsi <> e.imsi THEN {at_once}
                ELSE n.time END
            {self.of_context("n")} AND (n.mark IN ('request', 'setup', 'imsi') OR n.imsi IS NOT NULL)
            AND n.time > m.time AND n.time <= {shifted("m.time", _LONGEST_RELEASE)} ORDER BY n.time LIMIT 1"""
        return f"""SELECT CASE
                WHEN m.mark IN ('release', 'closed')
                    THEN min({shifted("m.time", TEARDOWN)}, coalesce(({newcomer}), {LATEST}))
                WHEN m.mark IN ('request', 'setup') OR m.imsi = e.imsi THEN m.time
                WHEN m.mark = 'imsi' THEN {shifted("m.time", doubt)}
                ELSE {at_once} END
            {self.of_context("m")} AND m.time >= e.time AND m.time < {LATEST}
            AND (m.mark = 'closed' OR {self._is_release()}
                 OR (m.time > e.time AND (m.mark IN ('request', 'setup', 'imsi') OR m.imsi IS NOT NULL)))
            ORDER BY m.time, m.mark IN ('release', 'closed') LIMIT 1"""

    def ends(self) -> list[str]:
        """Queries for the times at which the window must close. Each may find none."""
        unanswered = f"""SELECT {shifted("min(m.time)", _LONGEST_RELEASE)} {self.of_context("m")}
            AND m.mark = 'closing' AND m.time >= e.time AND m.time < {LATEST}"""
        gap = "SELECT min(g.time) " + self._of_no_context("g", "'gap', 'resumed'", "e.time", LATEST)
        last_period = f"""SELECT {shifted("p.time", _PERIOD + _SPILL)}
            {self._periods_with_none_beside(shifted("e.time", -_PERIOD - _SPILL), LATEST, 1)} ORDER BY p.time LIMIT 1"""
        incomplete = f"""SELECT {shifted("p.time", _PERIOD)}
            {self._incomplete_periods(shifted("e.time", -_PERIOD), LATEST)} ORDER BY p.time LIMIT 1"""
        twin = f"SELECT {shifted('min(w.time)', -_SPILL)} {self.twins(LATEST)}"
        # An event that is logged just after the end of its connection must not open the context again.
        straggler = f"""SELECT iif(m.mark IN ('request', 'setup', 'imsi'), NULL, {shifted("e.time", TEARDOWN)})
            {self.of_context("m")} AND e.mark = 'ongoing'
            AND m.time > {shifted("e.time", -_LONGEST_RELEASE)} AND m.time < e.time
            AND (m.mark IN ('request', 'setup', 'imsi', 'closing', 'closed') OR {self._is_release()})
            ORDER BY m.time DESC LIMIT 1"""
        return [self._next_mark(), unanswered, straggler, gap, last_period, incomplete, twin]


def _window(marks: str, condition: str, stored: bool, ends: Sequence[str], went_on: str) -> tuple[str, str, str]:
    """SQL for since and until, as aggregates, and the FROM of the marks `e` that open a window."""
    bounds = _Bounds(marks, stored=stored, went_on=went_on)
    until = ", ".join(f"coalesce(({query}), {LATEST})" for query in (*bounds.ends(), *ends))
    openers = f"""FROM {marks} AS e
        WHERE e.mark IN {_NAMING} AND e.imsi IS NOT NULL AND +e.ue_context IS NOT NULL {condition}
        AND NOT EXISTS (SELECT 1 {bounds.of_context("m")} AND m.time = e.time AND +m.imsi <> e.imsi)
        AND NOT EXISTS (SELECT 1 {bounds.twins("e.time")})"""
    return f"min({bounds.since()})", f"min(min({until}))", openers


def windows_query(
    marks: str, condition: str = "", *, stored: bool = False, ends: Sequence[str] = (), went_on: str = "false"
) -> str:
    """A SQLite SELECT of imsi, node, rnc_module_id, ue_context, since and until, which is not part of the window.

    With `stored`, the table of marks has `source` and `record_id`, and each window has its `source`, and the `time` at
    which its subscriber was named. `ends` are queries for further times at which the window around the mark `e` closes.
    `went_on` is a further condition under which the stored release mark `m` did not end the connection.
    """
    since, until, openers = _window(marks, condition, stored, ends, went_on)
    keys, source = "e.imsi, e.node, e.rnc_module_id, e.ue_context", ", e.source" * stored
    return f"""SELECT {keys}, {since} AS since, {until} AS until{source}{", e.time" * stored}
        {openers} GROUP BY e.time, {keys}{source}"""


def owned_query(marks: str, table: str, columns: str, *, ends: Sequence[str] = (), went_on: str = "false") -> str:
    """A SQLite SELECT from the stored rows `t` that lie in a window, each beside the mark `k` that names its owner.

    Unlike a join with `windows_query`, it lets SQLite begin at either side: at a subscriber's marks, or at the rows of
    a stretch of time. Windows do not overlap, so a row's owner is named by the nearest mark before it or after it.
    """

    def same_context(a: str, b: str) -> str:
        others = " AND ".join(f"{a}.{name} IS {b}.{name}" for name in ("rnc_module_id", "node", "source"))
        return f"{a}.ue_context = {b}.ue_context AND {others}"

    def nearest(within: str, order: str) -> str:
        return f"""coalesce((SELECT n.time FROM {marks} AS n WHERE {same_context("n", "t")} AND +n.imsi IS NOT NULL
            AND {within} ORDER BY n.time {order} LIMIT 1), t.time)"""

    before = nearest(f"n.time <= t.time AND n.time >= {shifted('t.time', -_LONGEST_CALL)}", "DESC")
    after = nearest(f"n.time > t.time AND n.time <= {shifted('t.time', _LONGEST_CALL)}", "ASC")
    since, until, openers = _window(marks, f"AND {same_context('e', 'k')} AND e.time = k.time", True, ends, went_on)
    return f"""SELECT {columns} FROM {marks} AS k, {table} AS t
        WHERE k.mark IN {_NAMING} AND k.imsi IS NOT NULL AND +t.imsi IS NULL AND {same_context("t", "k")}
        AND NOT EXISTS (SELECT 1 FROM {marks} AS n WHERE {same_context("n", "k")} AND n.time = k.time
                        AND n.mark IN {_NAMING} AND +n.imsi IS NOT NULL AND +n._rowid_ < k._rowid_)
        AND k.time >= {before} AND k.time <= {after}
        AND t.time >= (SELECT {since} {openers}) AND t.time < (SELECT {until} {openers})"""
