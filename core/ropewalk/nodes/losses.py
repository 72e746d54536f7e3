"""What never arrived: a history by source, node and hour, and the totals that nobody has acknowledged yet."""

import sqlite3
from pathlib import Path
from typing import NamedTuple

from ropewalk.ground.storage import transaction
from ropewalk.nodes.store import existing_store

HOUR = 3600
MISSING_PERIODS = "missing_periods"
KINDS = {
    "dropped_by_sender": "records dropped by the sender",
    "missing_records": "records missing in sequence gaps",
    "missed_messages": "messages deleted before they were read",
    MISSING_PERIODS: "periods with no file",
}
"""Each kind of loss, with the words for it. Kinds can overlap: records that a sender drops may leave a gap too."""
SEVERAL = "(several)"
"""Stands for the nodes whose counts were put together to keep the store small."""

MAX_HISTORY = 500_000
_MAX_UNACKNOWLEDGED = 16384
_LARGEST = 1 << 61
"""Counts come from the wire, and stop here, so that the sum of two still fits SQLite's integers."""


class Loss(NamedTuple):
    """What one node lost in one hour."""

    hour: int
    """Its start, in seconds since 1970: when the loss came to light, or when the missing period began."""
    source: str
    node: str
    kind: str
    """A key of `KINDS`."""
    amount: int
    unacknowledged: int
    """The part of `amount` that nobody has acknowledged."""


class Unacknowledged(NamedTuple):
    source: str
    node: str
    kind: str
    amount: int
    first: int
    last: int
    """With `first`, when they were lost, in seconds since 1970."""


def loss_history(state_dir: Path, since: float | None = None, until: float | None = None) -> list[Loss]:
    """The losses of the hours that overlap that time, oldest first, whether acknowledged or not.

    The times are in seconds since 1970, and `until` is exclusive. It works with the daemon running or stopped.
    """
    bounds = -_LARGEST if since is None else since - HOUR, _LARGEST if until is None else until
    with existing_store(state_dir) as db:
        rows = db.execute("SELECT * FROM losses WHERE hour > ? AND hour < ? ORDER BY hour, source, node, kind", bounds)
        return [Loss(*row) for row in rows]


def unacknowledged(db: sqlite3.Connection) -> list[Unacknowledged]:
    return [Unacknowledged(*row) for row in db.execute("SELECT * FROM unacknowledged ORDER BY source, node, kind")]


def acknowledge(db: sqlite3.Connection, source: str | None, node: str | None) -> list[Unacknowledged]:
    """Returns what it has acknowledged. None stands for every source, or every node."""
    with transaction(db):
        chosen = [each for each in unacknowledged(db) if source in (None, each.source) and node in (None, each.node)]
        where = "source = coalesce(?, source) AND node = coalesce(?, node)"
        db.execute(f"DELETE FROM unacknowledged WHERE {where}", (source, node))
        db.execute(f"UPDATE losses SET unacknowledged = 0 WHERE unacknowledged AND {where}", (source, node))
    return chosen


def add(db: sqlite3.Connection, source: str, node: str, kind: str, amount: int, time: int) -> None:
    amount = min(amount, _LARGEST)
    known = db.execute("SELECT 1 FROM unacknowledged WHERE source = ? AND node = ?", (source, node)).fetchone()
    if not known and db.execute("SELECT count(*) FROM unacknowledged").fetchone()[0] >= _MAX_UNACKNOWLEDGED:
        node = SEVERAL
    _add_to_history(db, Loss(time - time % HOUR, source, node, kind, amount, amount))
    db.execute(
        f"""INSERT INTO unacknowledged VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (source, node, kind) DO UPDATE SET
        count = min(count + excluded.count, {_LARGEST}),
        first = min(first, excluded.first), last = max(last, excluded.last)""",
        (source, node, kind, amount, time, time),
    )


def _add_to_history(db: sqlite3.Connection, loss: Loss) -> None:
    db.execute(
        f"""INSERT INTO losses VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (hour, source, node, kind) DO UPDATE SET
        count = min(count + excluded.count, {_LARGEST}),
        unacknowledged = min(unacknowledged + excluded.unacknowledged, {_LARGEST})""",
        loss,
    )


def take_back(db: sqlite3.Connection, source: str, node: str, kind: str, time: int) -> None:
    """One that was counted as lost has come after all."""
    whose, key = "source = ? AND node = ? AND kind = ?", (source, node, kind)
    own, row = f"{whose} AND hour = ?", (*key, time - time % HOUR)
    if db.execute(f"SELECT 1 FROM losses WHERE {own} AND unacknowledged", row).fetchone():
        db.execute(f"UPDATE unacknowledged SET count = count - 1 WHERE {whose}", key)
        db.execute(f"DELETE FROM unacknowledged WHERE {whose} AND count < 1", key)
    db.execute(f"UPDATE losses SET count = count - 1, unacknowledged = max(unacknowledged - 1, 0) WHERE {own}", row)
    db.execute(f"DELETE FROM losses WHERE {own} AND count < 1", row)


def bound_history(db: sqlite3.Connection, limit: int = MAX_HISTORY) -> None:
    """Beyond the limit, the oldest half becomes one row for each day, source and kind. The totals stay."""
    if db.execute("SELECT count(*) FROM losses").fetchone()[0] <= limit:
        return
    (edge,) = db.execute("SELECT hour FROM losses ORDER BY hour DESC LIMIT 1 OFFSET ?", (limit // 2,)).fetchone()
    days: dict[tuple[int, str, str], tuple[int, int]] = {}
    for each in map(Loss._make, db.execute("SELECT * FROM losses WHERE hour <= ?", (edge,))):
        amount, waiting = days.get(key := (each.hour - each.hour % (24 * HOUR), each.source, each.kind), (0, 0))
        days[key] = min(amount + each.amount, _LARGEST), min(waiting + each.unacknowledged, _LARGEST)
    db.execute("DELETE FROM losses WHERE hour <= ?", (edge,))
    for (day, source, kind), counts in days.items():
        _add_to_history(db, Loss(day, source, SEVERAL, kind, *counts))
