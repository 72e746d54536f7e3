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
from ropewalk.api import Batch, RowsRefused, SinkContext, Unavailable, View
from ropewalk.testing import wait_until
from ropewalk_sqlite import place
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


def test_status_counts_diverted_rows(appliance):
    box = appliance(["words"], SOURCES).start()
    box.wait_for(lambda status: status["sinks"]["db"]["state"] == "ok")
    run(box.state_dir / "records.db", "CREATE TABLE words (mine)")
    send(box, "a", "b")
    box.settle()
    assert "diverted_to_ropewalk_words 2" in box.run("status").stdout


def test_a_stored_row_that_is_refused_when_it_is_sent_again_is_not_doubled_later(appliance):
    box = appliance(["words"], SOURCES).start()
    database = box.state_dir / "records.db"

    def forbid(word):
        refusal = f"WHEN new.word = '{word}' BEGIN SELECT RAISE(ABORT, 'no'); END"
        run(database, f"CREATE TRIGGER no_{word} BEFORE INSERT ON words {refusal}")

    send(box, "a")
    box.settle()
    forbid("c")
    send(box, "b", "c", "d")
    box.settle()
    forbid("b")
    box.run("replay", "--sink", "db", "--since", "1h")
    run(database, "DROP TRIGGER no_b")
    run(database, "DROP TRIGGER no_c")
    assert box.run("replay").returncode == 0
    assert sorted(stored(box)) == ["a", "b", "c", "d"]


@pytest.mark.parametrize("prefixes", [(), ("t_",)])
def test_the_table_after_a_renamed_one_gets_the_views_and_indexes(path, prefixes):
    def views(tables):
        return {"t_sum": View("SELECT sum(n) FROM t_rows", quarters_after="t_rows")} if "t_rows" in tables else {}

    def write(month):
        columns = {"time": [f"2026-0{month}-01T00:00:00.000Z"], "record_id": [str(month)], "n": [month]}
        sink.write([Batch("t_rows", pa.record_batch(columns))], str(month))

    options = SqliteSink.Options(path=path, indexes="n")
    with closing(SqliteSink(options, SinkContext("db", "journal", views, prefixes))) as sink:
        sink.open()
        for month in (1, 3):
            write(month)
            run(path, f"ALTER TABLE t_rows RENAME TO month_{month}")
        write(5)
        run(path, "DROP TABLE month_1")
        write(7)
    assert run(path, "SELECT * FROM t_sum") == [(12,)]
    indexed = "SELECT tbl_name FROM sqlite_master WHERE name GLOB '_ropewalk_index:*' ORDER BY 1"
    assert run(path, indexed) == [("month_3",), ("t_rows",)]
    assert run(path, f"SELECT count(*) FROM {View.QUARTERS} WHERE time GLOB '2026-07-02*'") == [(96,)]


def test_a_database_may_move_to_a_folder_that_the_sink_cannot_read(path, monkeypatch):
    (archive := path.parents[2] / "private").mkdir()

    def sync_folder(folder):
        if folder == archive:
            raise PermissionError(folder)

    monkeypatch.setattr(place, "sync_folder", sync_folder)
    with closing(opened(path)) as sink:
        sink.write([rows(1)], "1")
        path.rename(archive / "old.db")
    with closing(opened(path)) as sink:
        assert (sink.cursor, numbers(archive / "old.db")) == ("1", [1])


@pytest.mark.parametrize("table", ["t", "u"], ids=["a page in the middle is kept back", "the last page is"])
def test_a_database_that_was_closed_under_a_reader_gets_its_log_after_a_move(path, table):
    with closing(opened(path)) as sink:
        sink.write([rows(1), rows(1, table="u")], "1")
        reader = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, isolation_level=None)
        reader.executescript("BEGIN; SELECT * FROM t")
        sink.write([rows(2, table=table)], "2")
        os.utime(f"{path}-wal", (1, 1))  # The last write was long before the stop.
    reader.close()
    archive = path.rename(path.with_name("old.db"))
    with closing(opened(path)) as sink:
        assert (sink.cursor, numbers(archive, table)) == ("2", [1, 2])
