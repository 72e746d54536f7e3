"""The SQLite sink beside the people who move, read and add to its database."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pyarrow as pa
import pytest

from helpers.words import SOURCES, send, stored
from ropewalk.api import Batch, RowsRefused, SinkContext, Unavailable
from ropewalk.testing import wait_until
from ropewalk_sqlite.sink import SqliteSink


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site/out/records.db"


def opened(path, **options):
    context = SinkContext("db", "journal", state_dir=path.parents[2] / "state")
    sink = SqliteSink(SqliteSink.Options(path=path, **options), context)
    sink.cursor = sink.open()
    return sink


def rows(*numbers, table="t"):
    columns = {"source": ["in"] * len(numbers), "record_id": list(map(str, numbers)), "n": numbers}
    return Batch(table, pa.record_batch(columns))


def run(path, sql):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(sql).fetchall()


def numbers(path, table="t"):
    return [n for (n,) in run(path, f"SELECT n FROM {table}")]


@pytest.mark.parametrize("to", ["out/old.db", "out/2026/old.db", "archive/old.db"])
@pytest.mark.parametrize("state", ["open", "read", "closed", "killed"])
def test_a_moved_database_keeps_its_rows_and_the_next_begins_after_them(path, state, to):
    (archive := path.parents[1] / to).parent.mkdir(parents=True, exist_ok=True)
    sink = opened(path)
    sink.write([rows(1)], "1")
    if state == "read":
        reader = sqlite3.connect(path, isolation_level=None)
        reader.executescript("BEGIN; SELECT * FROM t")
    if state == "killed":
        sink.close()
        write = "INSERT INTO t (n) VALUES (2); UPDATE _ropewalk_cursors SET cursor = '2'"
        dies = f"import os, sqlite3; db = sqlite3.connect({str(path)!r}); db.executescript({write!r}); os._exit(0)"
        subprocess.run([sys.executable, "-c", dies], check=True)
    else:
        sink.write([rows(2)], "2")
    if state == "closed":
        sink.close()
    path.rename(archive)
    if state in ("open", "read"):
        with pytest.raises(Unavailable, match="moved"), closing(sink):
            sink.write([rows(3)], "3")
    with closing(opened(path)) as sink:
        sink.write([rows(3)], "3")
    if state == "read":
        reader.close()
    assert (sink.cursor, numbers(archive), numbers(path)) == ("2", [1, 2], [3])
    path.unlink()
    with closing(opened(path)) as sink:
        assert sink.cursor == "2", "only the deleted database is to be filled again"


def test_another_file_with_the_same_inode_is_not_taken_for_the_database(path):
    with closing(opened(path)) as sink:
        sink.write([rows(1)], "1")
    run(path.rename(path.with_name("other.db")), "SELECT 1")
    run(path.with_name("other.db"), "UPDATE _ropewalk_database SET id = 'another'")
    with closing(opened(path)) as sink:
        assert sink.cursor is None


def test_a_running_daemon_stores_each_record_in_one_database(appliance):
    box = appliance(["words"], SOURCES).start()
    send(box, "a", "b")
    box.settle()

    def in_a_copy_of_the_file_alone():
        shutil.copy(box.state_dir / "records.db", box.state_dir / "copy.db")
        return stored(box, "copy.db")

    wait_until(lambda: not box.status()["sinks"]["db"]["lag"]["chunks"] and in_a_copy_of_the_file_alone())
    (box.state_dir / "records.db").rename(box.folder / "archive.db")
    send(box, "c")
    sink = box.settle()["sinks"]["db"]
    assert (stored(box, "../archive.db"), stored(box), sink["missed"]) == (["a", "b"], ["c"], 0)


def test_a_closed_database_has_the_files_that_a_reader_may_not_make(path):
    with closing(opened(path)) as sink:
        sink.write([rows(1)], "1")
    files = {each.name: each.stat() for each in path.parent.iterdir()}
    assert sorted(files) == ["records.db", "records.db-shm", "records.db-wal"]
    assert (len({each.st_mode for each in files.values()}), files["records.db-wal"].st_size) == (1, 0)


def test_the_log_is_synced_before_its_cursor_is_given(path, monkeypatch):
    synced = []
    with closing(opened(path)) as first:
        first.write([rows(1)], "1")
        monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
        with closing(opened(path)) as second:
            assert (second.cursor, os.stat(f"{path}-wal").st_ino in synced) == ("1", True)


@pytest.mark.parametrize("kind", ["TABLE Files (n, time)", "VIEW files AS SELECT 1 AS n WHERE 0"])
@pytest.mark.parametrize("replaces_ours", [False, True])
def test_somebody_elses_table_is_left_alone(path, kind, replaces_ours):
    with closing(opened(path, indexes="n")) as sink:
        if replaces_ours:
            sink.write([rows(0, table="files")], "0")
            run(path, "DROP TABLE files")
        run(path, f"CREATE {kind}")
        sink.write([rows(1, table="files")], "1")
    with closing(opened(path, indexes="n")) as sink:
        sink.write([rows(2, table="files")], "2")
    assert run(path, "SELECT sql FROM sqlite_master WHERE lower(tbl_name) = 'files'") == [(f"CREATE {kind}",)]
    assert (numbers(path, "files"), numbers(path, "ropewalk_files")) == ([], [1, 2])


@pytest.mark.parametrize(("how", "named"), [("ABORT", ["13", "113"]), ("FAIL", ["13", "113"]), ("ROLLBACK", ["13"])])
def test_refused_rows_are_named_and_nothing_is_kept(path, how, named):
    with closing(opened(path)) as sink:
        sink.write([rows(0)], "0")
        run(path, f"CREATE TRIGGER no BEFORE INSERT ON t WHEN new.n % 100 = 13 BEGIN SELECT RAISE({how}, 'bad'); END")
        with pytest.raises(RowsRefused) as refused:
            sink.write([rows(*range(1, 200)), rows(1, table="u")], "1")
    assert refused.value.causes == {("t", id): "bad" for id in named}
    assert (numbers(path), run(path, "SELECT * FROM sqlite_master WHERE name = 'u'")) == ([0], [])


def test_a_refused_row_does_not_take_its_neighbours_along(appliance):
    box = appliance(["words"], SOURCES).start()
    send(box, "a")
    box.settle()
    run(box.state_dir / "records.db", "CREATE UNIQUE INDEX once ON words (word)")
    send(box, "b", "a", "c", "c")
    assert (box.settle()["sinks"]["db"]["held"], stored(box)) == (2, ["a", "b", "c"])
    assert ["UNIQUE constraint failed" in row["reason"] for row in box.rows("rejects")] == [True, True]
