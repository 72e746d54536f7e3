"""The ledger's counts through crashes, replays and losses. Each step is made by hand, in this process."""

import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from helpers.desk import MIDNIGHT
from ropewalk.cli.audit import ledger_text
from ropewalk.delivery.account import Account
from ropewalk.delivery.courier import Courier
from ropewalk.journal import book
from ropewalk.journal.book import HOUR
from ropewalk.journal.rescue import rescue
from ropewalk.journal.restores import leave_gap
from ropewalk.journal.store import Store
from ropewalk.ledger.reading import totals
from ropewalk.ledger.verifying import TableCheck, accept, verify
from ropewalk.nodes.losses import Loss
from ropewalk_sqlite.sink import SqliteSink

DB = {"type": "sqlite"}


def differences(desk, sink="db"):
    verdict = verify(desk.config, sink, patience=0)
    assert verdict.tables, verdict
    return {each.table: each.difference for each in verdict.tables if each.difference}


def test_each_record_has_one_fate_in_each_sink(desk):
    desk.configure(db=DB, none=DB | {"path": "none.db", "tables": ["!words"]})
    desk.receive("a", "b", "?c", "raise", duplicates=3)
    desk.receive("half", reject="it ends inside a record")
    assert desk.counts() == {"received": 8, "duplicate": 3, "waiting": 5}
    desk.deliver()
    desk.deliver("none")
    desk.receive("d")
    assert desk.counts() == {"received": 9, "duplicate": 3, "stored": 2, "rejected": 3, "waiting": 1}
    assert desk.counts("none") == {"received": 9, "duplicate": 3, "filtered": 2, "rejected": 3, "waiting": 1}


def test_what_was_received_is_counted_once_wherever_a_crash_falls(desk):
    for step in range(8):
        desk.receive("a", "b", duplicates=1)
        desk.receive(duplicates=10)
        if step & 1:
            desk.fold()
        if step & 2:
            desk.crash()
        if step & 4:
            desk.crash()
        assert desk.counts() == {"received": 13 * (step + 1), "duplicate": 11 * (step + 1), "waiting": 2 * (step + 1)}


@pytest.mark.parametrize("dies_in", [(SqliteSink, "write"), (Account, "settle")])
def test_a_write_is_counted_once_on_either_side_of_a_crash(desk, monkeypatch, dies_in):
    desk.deliver()
    desk.receive("a", "?b")

    def die(*_):
        raise MemoryError

    with monkeypatch.context() as patch, closing(Courier(desk.config, "db")) as courier:
        patch.setattr(*dies_in, die)
        with pytest.raises(MemoryError):
            courier.work()
    assert desk.counts() == {"received": 2, "waiting": 2}
    desk.deliver()
    assert desk.counts() == {"received": 2, "stored": 1, "rejected": 1}
    assert differences(desk) == {}


@pytest.mark.parametrize("stretch", [False, True])
def test_a_replayed_reject_moves_to_stored_once(desk, stretch):
    desk.receive("a", "?b", "??c")
    desk.deliver()
    for unknown, stored in [("?", 1), ("??", 2), ("??", 2), ("!", 3), ("!", 3)]:
        desk.configure(unknown)
        desk.replay(stretch=stretch)
        assert desk.counts() == {"received": 3, "stored": stored} | ({"rejected": 3 - stored} if stored < 3 else {})
        assert {each.table: each.written for each in verify(desk.config, "db").tables} == {
            "words": stored,
            "rejects": 2,
        }


def test_a_stored_record_stays_stored_when_a_later_replay_rejects_it(desk):
    desk.receive("a", "b")
    desk.deliver()
    desk.configure("a")
    desk.replay(stretch=True)
    desk.configure()
    desk.replay()
    assert desk.counts() == {"received": 2, "stored": 2}
    assert differences(desk) == {}


def test_a_database_that_is_filled_again_counts_nothing_twice(desk):
    desk.receive("a", "b")
    desk.deliver()
    for path in desk.state_dir.glob("records.db*"):
        path.unlink()
    desk.receive("c")
    desk.deliver()
    assert desk.counts() == {"received": 3, "stored": 3}
    assert differences(desk) == {}


def test_a_database_that_was_archived_is_not_looked_for(desk):
    desk.receive("a", "b")
    desk.deliver()
    (desk.state_dir / "records.db").rename(desk.state_dir / "january.db")
    desk.receive("c")
    desk.deliver()
    assert desk.counts() == {"received": 3, "stored": 3}
    assert verify(desk.config, "db").tables == [TableCheck("words", 1, 1, 0, 0)]


def test_it_does_not_balance_when_a_decoder_drops_a_record(desk, monkeypatch):
    words = type(desk.config.format("in", "words"))
    decode = words.decode
    monkeypatch.setattr(words, "decode", lambda self, records, out: decode(self, records[1:], out))
    desk.receive("a", "b", "c")
    desk.deliver()
    (row,) = desk.rows()
    assert (row["received"], row["stored"], row["unaccounted"], row["balances"]) == (3, 2, 1, False)
    assert "DOES NOT BALANCE: 1 unaccounted for" in "".join(ledger_text([row], None))


def test_a_record_that_a_decoder_leaves_out_on_purpose_is_filtered(desk, monkeypatch):
    monkeypatch.setattr(
        type(desk.config.format("in", "words")), "decode", lambda _, records, out: out.leave_out(records)
    )
    desk.receive("a")
    desk.deliver()
    assert desk.counts() == {"received": 1, "filtered": 1}


def test_verify_fails_when_a_sink_drops_a_row_until_that_is_accepted(desk):
    desk.receive("a")
    desk.deliver()
    with closing(sqlite3.connect(desk.state_dir / "records.db")) as db:
        db.execute("CREATE TRIGGER drop_b BEFORE INSERT ON words WHEN new.word = 'b' BEGIN SELECT raise(IGNORE); END")
    desk.receive("b", "c")
    desk.deliver()
    assert differences(desk) == {"words": -1}
    assert accept(desk.config, "db")
    assert differences(desk) == {}


def test_what_the_journal_let_go_is_missed_in_its_own_hours(desk):
    desk.receive("a")
    desk.deliver()
    desk.receive("b")
    desk.receive("half", reject="it ends inside a record")
    desk.receive("c", "d", hour=1, source="other")
    desk.receive("e", hour=1)
    desk.prune()
    desk.receive("f", hour=1)
    for fate in ("waiting", "stored"):
        found = [(row["hour"], row["source"], row["missed"], row["balances"]) for row in desk.rows("hour")]
        first, second = "2026-01-01T00:00Z", "2026-01-01T01:00Z"
        assert found == [(first, "in", 2, True), (second, "in", 1, True), (second, "other", 2, True)]
        assert desk.rows("hour")[1][fate] == 1
        desk.deliver()


def test_a_missed_stretch_does_not_hide_a_record_that_was_dropped(desk, monkeypatch):
    desk.deliver()
    desk.receive("a", "b")
    desk.prune()
    desk.receive("c")
    monkeypatch.setattr(type(desk.config.format("in", "words")), "decode", lambda *_: None)
    desk.deliver()
    assert [(row["missed"], row["unaccounted"]) for row in desk.rows()] == [(2, 1)]


def test_a_sink_answers_only_for_what_came_after_it_began(desk):
    desk.receive("a", duplicates=5)
    desk.receive("b", hour=1)
    desk.deliver()
    desk.prune()
    desk.receive("c", hour=1)
    desk.configure(db=DB, late=DB | {"path": "late.db"})
    assert desk.counts("late") == {"received": 1, "waiting": 1}
    desk.deliver("late")
    assert desk.counts("late") == {"received": 1, "stored": 1}


def test_a_journal_that_is_lost_and_begun_anew_leaves_its_backlog_missed(desk):
    desk.receive("a")
    desk.deliver()
    desk.receive("b", "c")
    desk.fold()
    desk.store.close()
    (desk.state_dir / "journal.db").unlink()
    desk.store = desk.enter_context(closing(Store(desk.state_dir, create=True)))
    desk.crash()
    desk.receive("d")
    desk.deliver()
    assert desk.counts() == {"received": 4, "stored": 2, "missed": 2}


def test_chunks_that_a_rebuilt_journal_lacks_are_missed(desk):
    desk.receive("a")
    desk.deliver()
    for word in "bcd":
        desk.receive(word)
    desk.fold()
    desk.store.mark_damaged()
    desk.store.close()
    with closing(sqlite3.connect(desk.state_dir / "journal.db")) as db, db:
        db.execute("UPDATE chunks SET data = x'00' WHERE number = 3")
    rescue(desk.state_dir)
    desk.store = desk.enter_context(closing(Store(desk.state_dir)))
    desk.crash()
    desk.deliver()
    assert desk.counts() == {"received": 4, "stored": 3, "missed": 1}


@pytest.mark.parametrize("file", ["ledger.db", "sinks/db/ledger.db"])
def test_a_damaged_ledger_is_followed_by_an_opening_balance(desk, file):
    desk.receive("a", "b", "?c")
    desk.deliver()
    desk.prune()
    desk.receipts.close()
    (desk.state_dir / file).write_bytes(b"noise" * 4000)
    desk.crash()
    desk.fold()
    desk.deliver()
    desk.receive("d", hour=1)
    desk.configure("!")
    desk.replay()
    opening, rest = desk.counts(opening=True), desk.counts()
    assert opening["received"] >= 2
    assert {name: opening[name] + rest[name] for name in {*opening, *rest}} == {"received": 4, "stored": 4}
    assert differences(desk) == {}


def test_a_sink_that_is_ahead_of_a_restored_ledger_has_an_opening_balance(desk):
    folder = desk.state_dir / "sinks/db"
    desk.receive("a")
    desk.deliver()
    shutil.copytree(folder, desk.state_dir / "copy")
    desk.receive("b", "c")
    desk.deliver()
    shutil.copy(desk.state_dir / "copy/ledger.db", folder)
    desk.deliver()
    assert (desk.counts(), desk.counts(opening=True)) == ({"received": 1, "stored": 1}, {"received": 2, "stored": 2})
    assert differences(desk) == {}


def test_a_ledger_that_cannot_be_written_holds_up_no_sink_and_loses_no_count(desk):
    with closing(Courier(desk.config, "db")) as courier:
        courier.work()
        db = courier._outlet._account._book.db
        db.execute("PRAGMA query_only = ON")
        desk.receive("a", "?b")
        assert courier.work()
        assert desk.counts() == {"received": 2, "waiting": 2}
        db.execute("PRAGMA query_only = OFF")
    assert desk.counts() == {"received": 2, "stored": 1, "rejected": 1}


def test_hours_days_and_origins(desk):
    for hour, origin in [(0, "10.0.0.1:1"), (1, "10.0.0.1:2"), (24, "[::1]:3"), (25, "rnc/a:1")]:
        desk.receive("a", hour=hour, origin=origin)
    desk.deliver()

    def stored(by, **how):
        return {row[by]: row["stored"] for row in desk.rows(by, **how)}

    assert stored("day") == {"2026-01-01": 2, "2026-01-02": 2}
    assert stored("origin") == {"10.0.0.1": 2, "::1": 1, "rnc/a:1": 1}
    within = {"since": MIDNIGHT + HOUR + 1, "until": MIDNIGHT + 25 * HOUR}
    assert stored("hour", **within) == {"2026-01-01T01:00Z": 1, "2026-01-02T00:00Z": 1}
    assert [(row["stored"], row["balances"]) for row in totals(desk.state_dir, ["db"])] == [(4, True)]


def test_what_never_arrived_stands_beside_it(desk):
    desk.receive("a")
    losses = [Loss(MIDNIGHT // 1000 + 86400 * day, "in", "node", "missing_records", 7, 0) for day in (0, 1)]
    rows = desk.rows("day", losses=losses)
    assert [(row["received"], row["never_arrived"]) for row in rows] == [(n, {"missing_records": 7}) for n in (1, 0)]
    assert list(ledger_text(rows, "day"))[-1].split()[:3] == ["2026-01-02", "in", "7"]


def test_old_origins_are_added_up_and_a_late_replay_still_balances(desk, monkeypatch):
    monkeypatch.setattr(book, "MAX_WITH_ORIGIN", 4)
    monkeypatch.setattr(book, "_CHECK_EVERY", 1)
    for number in range(12):
        desk.receive("?a", hour=number // 2, origin=f"file{number:02}")
        desk.fold()
    desk.deliver()
    desk.configure("!")
    desk.replay()
    rows = desk.rows("origin")
    assert [(row["origin"], row["stored"], row["balances"]) for row in rows] == [
        (None, 8, True),
        *((f"file{number:02}", 1, True) for number in range(8, 12)),
    ]


def test_a_sink_that_stays_open_stops_looking_for_resends_after_30_days(desk, monkeypatch):
    now, looked, write = time.time(), [], SqliteSink.write

    def watched(sink, *args):
        looked.append(bool(sink.resends))
        write(sink, *args)

    desk.deliver()
    leave_gap(desk.state_dir, now, now)
    desk.crash()
    # A note that cannot be read counts from the restore.
    (desk.state_dir / "sinks/db/ahead.json").write_text("noise")
    monkeypatch.setattr(SqliteSink, "write", watched)
    with closing(Courier(desk.config, "db")) as courier:
        for days in (29, 31):
            monkeypatch.setattr(time, "time", lambda days=days: now + days * 86400)
            desk.receive("a")
            while courier.work():
                pass
            assert set(looked) == {days < 30}
            looked.clear()
