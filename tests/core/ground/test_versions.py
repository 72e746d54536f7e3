"""Stored formats move forward in ordered steps, all at once or not at all."""

import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from helpers.words import SOURCES, send
from ropewalk.api import LaterVersion, RopewalkError, StoredFormat, sealed, unsealed
from ropewalk.ground.storage import connect

FIRST = "CREATE TABLE t (a INTEGER NOT NULL)"
THIRD = "CREATE TABLE t (a INTEGER NOT NULL, b INTEGER, c INTEGER)"


def add_b(db):
    db.execute("ALTER TABLE t ADD COLUMN b INTEGER")
    db.execute("UPDATE t SET b = a + 1")


def add_c(db):
    db.execute("ALTER TABLE t ADD COLUMN c INTEGER")
    db.execute("UPDATE t SET c = b * 2")


@pytest.fixture
def first(tmp_path):
    with closing(connect(tmp_path / "db", StoredFormat(), FIRST)) as db:
        db.execute("INSERT INTO t VALUES (4)")
    return tmp_path / "db"


def content(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0], db.execute("SELECT * FROM t").fetchall()


@pytest.mark.parametrize("by_way_of_second", [False, True])
def test_each_step_runs_once_and_in_order(first, by_way_of_second):
    if by_way_of_second:
        connect(first, StoredFormat(add_b), None).close()
    for _ in range(2):
        connect(first, StoredFormat(add_b, add_c), THIRD).close()
    assert content(first) == (3, [(4, 5, 10)])


def test_a_kill_between_two_steps_leaves_the_old_version(first):
    script = """if True:
        import os, pathlib, sys
        from ropewalk.api import StoredFormat
        from ropewalk.ground.storage import connect
        def grow(db):
            db.execute("PRAGMA cache_size = 1")
            db.execute("INSERT INTO t VALUES (zeroblob(5000000))")
        connect(pathlib.Path(sys.argv[1]), StoredFormat(grow, lambda db: os.kill(os.getpid(), 9)), None)"""
    assert subprocess.run([sys.executable, "-c", script, first]).returncode == -signal.SIGKILL
    assert first.with_name("db-wal").stat().st_size > 1_000_000
    assert content(first) == (1, [(4,)])
    connect(first, StoredFormat(add_b, add_c), THIRD).close()
    assert content(first) == (3, [(4, 5, 10)])


def test_a_full_disk_leaves_the_old_version_and_is_not_taken_for_damage(first):
    def fill(db):
        db.execute("PRAGMA max_page_count = 10")
        db.execute("INSERT INTO t (a) VALUES (zeroblob(5000000))")

    with pytest.raises(RopewalkError, match="to format 3, and is unchanged: database or disk is full"):
        connect(first, StoredFormat(add_b, fill), THIRD)
    assert content(first) == (1, [(4,)])


@pytest.mark.parametrize("step", [add_b, lambda db: db.executescript("ALTER TABLE t ADD b; SELECT nothing")])
def test_a_wrong_step_is_undone_and_not_taken_for_damage(first, step):
    with pytest.raises(RopewalkError, match="is unchanged"):
        connect(first, StoredFormat(step), THIRD)
    assert content(first) == (1, [(4,)])


def test_nothing_is_migrated_under_an_older_process(first):
    with closing(connect(first, StoredFormat(), FIRST)), pytest.raises(RopewalkError, match="another process has it"):
        connect(first, StoredFormat(add_b), None)
    with closing(connect(first, StoredFormat(add_b), None)):
        assert content(first) == (2, [(4, 5)])


def test_sealed_values_are_migrated_as_they_are_read():
    format = StoredFormat(lambda values: values.update(b=values["a"] + 1), lambda values: values.pop("a"))
    assert unsealed(sealed(1, {"a": 4}), format, "it") == {"b": 5}
    assert unsealed(sealed(format, {"b": 7}), format, "it") == {"b": 7}
    for reader in (format, 3):
        with pytest.raises(LaterVersion, match="it has format 4, and this ropewalk reads formats up to 3"):
            unsealed(sealed(4, {}), reader, "it")


def change(path, sql):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute(sql)


@pytest.mark.parametrize("name", ["journal.db", "checkpoints.db"])
def test_a_journal_from_a_later_release_is_refused_and_unchanged(appliance, name):
    box = appliance(["words"], SOURCES, sinks={}).start()
    send(box, "a")
    box.stop()
    change(box.state_dir / name, "PRAGMA user_version = 99")
    if name == "checkpoints.db":
        (box.state_dir / "journal.db").unlink()
    before = {path: path.read_bytes() for path in box.state_dir.glob("*.db")}
    assert f"{name} has format 99, and this ropewalk reads format" in box.run("run").stderr
    assert {path: path.read_bytes() for path in box.state_dir.rglob("*.db")} == before


def test_sinks_from_a_later_release_wait_and_are_unchanged(appliance):
    lake = {"type": "parquet", "roll_age": "100ms"}
    sinks = {"db": {"type": "sqlite"}, "held": {"type": "sqlite", "path": "other.db"}}
    box = appliance(["words", "parquet"], SOURCES, sinks=sinks | {"lake": lake | {"path": "lake"}}).start()
    send(box, "a")
    box.settle()
    box.stop()
    (columns,) = box.state_dir.rglob("columns/*.json")
    columns.write_text(sealed(99, {}))
    change(box.state_dir / "records.db", "UPDATE _ropewalk_format SET version = 99")
    change(box.state_dir / "sinks/held/state.db", "PRAGMA user_version = 99")
    paths = [columns, box.state_dir / "records.db", box.state_dir / "sinks/held/state.db"]
    before = [path.read_bytes() for path in paths]
    send(box.start(), "b")
    status = box.wait_for(lambda status: all(sink["state"] == "failing" for sink in status["sinks"].values()))
    for sink in status["sinks"].values():
        assert "has format 99" in sink["last_error"]["message"]
        assert (sink["lag"]["records"], sink["rejects"]) == (1, {})
    box.stop()
    assert [path.read_bytes() for path in paths] == before
