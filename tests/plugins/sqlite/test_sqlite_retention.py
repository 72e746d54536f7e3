"""`keep` and `max_size`, with a clock that the test drives."""

import os
import shutil
import sqlite3
import subprocess
from collections import Counter
from contextlib import ExitStack, closing, suppress

import pyarrow as pa
import pytest

from ropewalk.api import TIME, Batch, Census, SinkContext, Unavailable
from ropewalk.testing import ManualClock
from ropewalk_sqlite.sink import SqliteSink

DAY, MIB = 86400, 1 << 20


class Store:
    def __init__(self, path, state):
        self.path, self.state, self.clock, self.counters = path, state, ManualClock(), Counter()
        self.sink, self.written = None, 0

    def made(self, journal="journal", **options):
        context = SinkContext("db", journal, state_dir=self.state, count=lambda key, n: self.counters.update({key: n}))
        return SqliteSink(SqliteSink.Options(path=self.path, **options), context)

    def open(self, **options):
        self.close()
        self.sink = self.made(**options)
        self.sink.clock = self.clock
        self.sink.open()
        return self

    def as_the_first_release_made_it(self):
        self.sql("PRAGMA page_size = 16384", "PRAGMA journal_mode = WAL")
        return self

    def write(self, rows, days_old, table="t", size=500):
        numbers = range(self.written, self.written + rows)
        times = pa.array([int(1000 * (self.clock.time() - days_old * DAY)) + n for n in numbers], TIME)
        columns = {"time": times, "record_id": [str(n) for n in numbers], "text": ["x" * size] * rows}
        self.sink.write([batch := Batch(table, pa.record_batch(columns))], "cursor")
        self.written += rows
        return batch

    def prune(self):
        self.clock.advance(60)
        while self.sink._pruner.step():
            pass

    def sql(self, *statements):
        with closing(sqlite3.connect(self.path, isolation_level=None)) as db:
            return [db.execute(each).fetchall() for each in statements][-1]

    def count(self, table="t"):
        return self.sql(f"SELECT count(*) FROM {table}")[0][0]

    def on_disk(self):
        return sum(512 * each.stat().st_blocks for each in self.path.parent.glob("records.db*"))

    def close(self):
        if self.sink:
            self.sink.close()
        self.sink = None


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "records.db", tmp_path)) as store:
        yield store


@pytest.fixture
def small(tmp_path):
    """A store on a disk of 24 MiB."""
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("mounting a tmpfs needs root")
    with ExitStack() as stack:
        stack.callback(subprocess.run, ["umount", "--lazy", disk], check=True)
        yield stack.enter_context(closing(Store(disk / "records.db", tmp_path)))


@pytest.mark.parametrize("kind", ["new", "old", "old, with a table of the user's"])
def test_keep_gives_the_room_back(store, kind):
    (store if kind == "new" else store.as_the_first_release_made_it()).open()
    if "user" in kind:
        store.sql("CREATE TABLE mine (time)", "INSERT INTO mine (rowid, time) VALUES (7, '2001-01-01T00:00:00Z')")
    store.write(20_000, 40)
    store.write(1000, 20)
    assert store.on_disk() > 10 * MIB
    store.open(keep="1 month").prune()
    assert store.on_disk() < 1.5 * MIB
    assert store.made().census() == {"t": Census(1000, 20_000)}
    assert store.counters == {"rows_deleted_by_keep": 20_000}
    if "user" in kind:
        assert store.sql("SELECT rowid FROM mine") == [(7,)]
    else:
        assert store.path.stat().st_size < 1.5 * MIB
    store.write(5000, 0)
    assert (store.sql("PRAGMA integrity_check"), store.count()) == ([("ok",)], 6000)


def test_a_reader_keeps_seeing_the_rows_whose_pages_are_to_become_holes(store):
    store.as_the_first_release_made_it().open().write(5000, 40)
    store.sql("CREATE TABLE mine (a)")
    store.open(keep="7d")
    with closing(sqlite3.connect(store.path)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM mine").fetchall()
        store.prune()
        assert reader.execute("SELECT sum(length(text)) FROM t").fetchall() == [(5000 * 500,)]
    store.prune()
    assert (store.count(), store.on_disk() < MIB) == (0, True)


def test_max_size_takes_the_oldest_of_all_tables_and_counts_only_our_own(store):
    store.open(max_size="3MiB").sql("CREATE TABLE mine AS SELECT zeroblob(4000000)")
    for days_old in range(12, 0, -1):
        store.write(1000, days_old, "tu"[days_old % 2])
    store.prune()
    left = [id for (id,) in store.sql("SELECT 0 + record_id FROM t UNION SELECT 0 + record_id FROM u ORDER BY 1")]
    assert left == list(range(left[0], 12_000))
    assert 2.6 * MIB < store.on_disk() - 4_000_000 < 3.1 * MIB
    assert store.counters == {"rows_deleted_by_max_size": left[0]}
    assert [sum(each) for each in store.made().census().values()] == [6000, 6000]


def test_a_table_of_yours_that_grows_between_two_rounds_costs_no_row(store):
    store.open(max_size="3MiB").sql("CREATE TABLE mine AS SELECT zeroblob(4000000)")
    store.write(2000, 1)
    store.prune()
    store.sql("INSERT INTO mine SELECT zeroblob(8000000)")
    store.prune()
    assert (store.count(), store.counters) == (2000, {})


def test_a_max_size_that_empty_tables_exceed_is_a_complaint(store):
    store.open(max_size="64KiB").write(500, 1)
    store.prune()
    assert (store.count(), "raise max_size" in store.sink.complaint()) == (100, True)


@pytest.mark.parametrize(("old", "options"), [(False, {"keep": "7d"}), (True, {"max_size": "4MiB"})])
def test_a_database_that_has_filled_its_disk_gets_out_of_it(small, old, options):
    (small.as_the_first_release_made_it() if old else small).open()
    with pytest.raises(Unavailable, match="full"):
        while True:
            small.write(1000, 40)
    small.open(**options)
    with suppress(Unavailable):
        small.write(1000, 0)
    small.prune()
    small.write(1000, 0)
    assert shutil.disk_usage(small.path).free > 15 * MIB
    assert (sum(small.made().census()["t"]), small.sink.complaint()) == (small.written, None)


def test_an_old_file_with_no_room_for_an_index_or_a_copy(small):
    small.as_the_first_release_made_it().open()
    for days_old in [40, 1, 40] * 6:
        small.write(3000, days_old, size=200)
        small.sql("PRAGMA wal_checkpoint(TRUNCATE)")
    with (small.path.parent / "other").open("wb") as other:
        os.posix_fallocate(other.fileno(), 0, shutil.disk_usage(small.path).free - 300_000)
    small.open(keep="7d").prune()
    assert (small.count(), small.sink.complaint()) == (18_000, None)
    assert shutil.disk_usage(small.path).free > 6 * MIB
    assert small.sql("SELECT name FROM pragma_index_list('t')") == [("_ropewalk_index:t:time",)]
    assert small.sql("PRAGMA integrity_check") == [("ok",)]


def test_a_step_is_small_and_rows_are_written_between_steps(store):
    store.open(keep="7d").write(10_000, 40, size=1)
    assert store.sink._pruner.step()
    store.write(1, 0)
    assert store.count() == 6001


def test_a_clock_that_jumps_ahead_deletes_nothing_that_was_not_due(store):
    store.open(keep="7d").write(10, 1)
    store.prune()
    store.clock.epoch += 3650 * DAY
    store.prune()
    store.open(keep="7d").prune()
    assert store.count() == 10


def test_a_table_that_refuses_deletes_is_named_and_holds_up_nothing(store):
    store.open(keep="7d").write(10, 40)
    store.write(10, 40, "u")
    store.sql("CREATE TRIGGER hold BEFORE DELETE ON t BEGIN SELECT raise(ABORT, 'legal hold'); END")
    store.prune()
    store.write(1, 0)
    assert "table t: legal hold" in store.sink.complaint()
    assert store.made().census() == {"t": Census(11, 0), "u": Census(0, 10)}


def test_the_census_leaves_out_other_writers_and_shows_what_was_taken(store):
    assert store.made().census() == {}
    store.sql("CREATE TABLE files (time)", "INSERT INTO files VALUES ('2001-01-01T00:00:00Z')")
    store.open(journal=None).write(7, 0, "files")
    batch = store.open(keep="7d").write(10, 0, "files")
    store.sink.write([Batch("files", batch.rows, repeat=True)], "cursor")
    store.prune()
    assert (store.made().census(), store.count("files")) == ({"files": Census(10, 0)}, 1)
    store.sql("DELETE FROM ropewalk_files WHERE record_id = '9'")
    assert store.made().census() == {"files": Census(9, 0)}
