"""Storage that is destroyed: the daemon goes on, and says what is lost."""

import resource
import shutil
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing

import pyarrow.parquet as pq
import pytest

from helpers.commands import ropewalk
from helpers.words import SOURCES, framed, send, stored
from ropewalk.api import Unwritable, admit_table
from ropewalk.daemon.control import ask_status
from ropewalk.testing import free_port, wait_until

SAMIS = "ipdr_docsis_samis_type_1"
SINKS = {"db": {"type": "sqlite"}, "slow": {"type": "list", "path": "list"}}


def overwrite(path, at, size):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(b"\xa5" * size)


def missed(status):
    return {name: sink["missed"] for name, sink in status["sinks"].items()}


@pytest.mark.parametrize("harm", ["overwritten", "deleted", "emptied", "old copy"])
def test_a_lost_journal_is_counted_and_senders_do_not_start_over(appliance, tmp_path, harm):
    port = free_port()
    box = appliance(["ipdr", "words"], {"cmts": {"type": "ipdr", "listen": port}} | SOURCES, sinks=SINKS).start()
    journal = box.state_dir / "journal.db"
    box.settle()
    box.stop()
    shutil.copy(journal, tmp_path / "old")
    (box.state_dir / "down").touch()
    box.start()
    exporter = ["simulate", "ipdr", "--connect", port, "--start", "2026-03-14T12:00", "--records"]
    ropewalk(*exporter, 100)
    wait_until(lambda: box.count(SAMIS) == 100)
    box.stop()
    {
        "overwritten": lambda: overwrite(journal, 0, journal.stat().st_size),
        "deleted": journal.unlink,
        "emptied": lambda: journal.write_bytes(b""),
        "old copy": lambda: shutil.copy(tmp_path / "old", journal),
    }[harm]()
    (box.state_dir / "down").unlink()
    assert missed(box.start().settle()) == {"db": 0, "slow": 100}
    assert "the journal was rebuilt" in box.rows("rejects")[0]["reason"]
    assert len(list(box.state_dir.glob("damaged-*/journal.db"))) == (harm != "deleted")
    ropewalk(*exporter, 150)
    wait_until(lambda: box.count(SAMIS) >= 150)
    assert sorted(row["sequence"] for row in box.rows(SAMIS)) == list(range(150))


def altered(path, sql):
    with closing(sqlite3.connect(path)) as db, db:
        assert db.execute(sql).rowcount


def in_the_index(path):
    with closing(sqlite3.connect(path)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name GLOB '*index_checkpoints*'").fetchone()
    overwrite(path, path.read_bytes().index(b"document 127", 8192 * (page - 1)), 1)


@pytest.mark.parametrize(
    ("harm", "rebuilt"),
    [
        ("UPDATE checkpoints SET key = key || 'x'", False),
        ("UPDATE checkpoints SET value = CAST(replace(value, x'63', x'09') AS BLOB)", False),
        (in_the_index, False),
        ("UPDATE state SET id = 'f' || id", True),
        ("UPDATE state SET pruned = pruned + 65536", True),
    ],
    ids=["key", "value", "index", "id", "pruned"],
)
def test_a_changed_value_is_taken_from_the_second_copy(appliance, harm, rebuilt):
    box = appliance(["ipdr"], {"cmts": {"type": "ipdr", "listen": (port := free_port())}}).start()
    exporter = ["simulate", "ipdr", "--connect", port, "--start", "2026-03-14T12:00", "--records"]
    ropewalk(*exporter, 100)
    box.settle(100)
    box.stop()
    journal = box.state_dir / "journal.db"
    harm(journal) if callable(harm) else altered(journal, harm)
    box.start()
    ropewalk(*exporter, 150)
    assert (missed(box.settle(150)), "was rebuilt" in box.log, "may repeat" in box.log) == ({"db": 0}, rebuilt, False)
    assert sorted(row["sequence"] for row in box.rows(SAMIS)) == list(range(150))


def test_checkpoints_that_are_lost_with_their_copy_are_reported(appliance):
    box = appliance(["ipdr"], {"cmts": {"type": "ipdr", "listen": 0}}).start()
    ropewalk("simulate", "ipdr", "--connect", box.address("cmts"), "--records", 5)
    box.stop()
    for name in ("journal.db", "checkpoints.db"):
        altered(box.state_dir / name, "UPDATE checkpoints SET checksum = 7")
    box.start().settle()
    assert [row["reason"] for row in box.rows("rejects")] == ["checkpoints are lost, so senders may repeat themselves"]


def test_a_sink_with_a_damaged_cursor_goes_on_from_where_it_was(appliance):
    sinks = {"db": {"type": "sqlite"}, "lake": {"type": "parquet", "path": "lake", "roll_age": "100ms"}}
    box = appliance(["words", "parquet"], SOURCES, sinks=sinks).start()
    send(box, "a", "b")
    box.settle()
    box.stop()
    altered(box.state_dir / "records.db", """UPDATE _ropewalk_cursors SET cursor = replace(cursor, 'k": 1', 'k": 0')""")
    for path in box.state_dir.glob("sinks/lake/files/**/*.json"):
        overwrite(path, 0, 10)
    send(box.start(), "c")
    assert [sink["counters"] for sink in box.settle()["sinks"].values()] == [{"damaged_cursors": 1}] * 2
    in_lake = [
        word for path in box.state_dir.glob("lake/words/*/*") for word in pq.read_table(path)["word"].to_pylist()
    ]
    assert stored(box) == sorted(in_lake) == ["a", "b", "c"]


def test_a_damaged_held_reject_costs_no_other(appliance):
    box = appliance(["words"], {"in": SOURCES["in"] | {"unknown": "x"}}).start()
    send(box, "x1")
    send(box, "x2")
    box.settle()
    altered(box.state_dir / "sinks/db/state.db", "UPDATE held SET head = x'c1' WHERE number = 1")
    box.reload(sources=SOURCES)
    assert (box.run("replay").returncode, stored(box)) == (0, ["x2"])
    assert box.status()["sinks"]["db"]["counters"] == {"damaged_rejects": 1}


def test_with_no_room_for_all_chunks_a_rebuilt_journal_keeps_those_that_wait(appliance):
    box = appliance(["words"], SOURCES, sinks={"slow": SINKS["slow"]}).start()
    for _ in range(8):
        send(box, *["w" * 200] * 1000)
    box.settle()
    (box.state_dir / "down").touch()
    send(box, "waits")
    box.stop()
    (box.state_dir / "journal.damaged").touch()
    script = "import pathlib, sys; from ropewalk.journal.rescue import rescue; rescue(pathlib.Path(sys.argv[1]))"
    subprocess.run(
        [sys.executable, "-c", script, box.state_dir],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20)),
        check=True,
    )
    (box.state_dir / "down").unlink()
    assert missed(box.start().settle()) == {"slow": 0} and box.status()["journal"]["bytes"] < 1 << 20
    assert (box.state_dir / "list").read_text().count('"waits"') == 1


def test_bad_pages_that_a_worker_runs_into_cost_only_their_chunks(appliance):
    box = appliance(["words"], SOURCES, sinks={}).start()
    for number in range(30):
        send(box, *(f"{number} {each:0100}" for each in range(30)))
    box.stop()
    journal = box.state_dir / "journal.db"
    overwrite(journal, journal.read_bytes().index(b"15 000") // 8192 * 8192, 100)
    box.configure(sinks={"db": {"type": "sqlite"}})
    box.start()
    wait_until(lambda: box.log.count(": ready") == 3, 60, lambda: box.log)
    lost = missed(box.settle())["db"]
    assert 0 < lost <= 90 and len(set(stored(box))) == len(stored(box)) == 900 - lost


@pytest.mark.parametrize(
    ("harm", "lost"),
    [
        (lambda data: data.replace(b"checksum INTEGER", b"checksum INT\xffGER"), 0),
        (lambda data: data.replace(b"checksum INTEGER", b"checksun INTEGER"), 0),
        (lambda data: data[:60] + b"\xff" + data[61:], 0),
        (lambda data: data[: 2 * 8192] + bytes(8192) + data[3 * 8192 :], 0),
    ],
    ids=["schema is not text", "another column", "version", "state"],
)
def test_a_few_bad_bytes_never_stop_the_start(appliance, harm, lost):
    box = appliance(["words"], SOURCES, sinks={}).start()
    send(box, "a", "b", "c")
    box.stop()
    journal = box.state_dir / "journal.db"
    journal.write_bytes(harm(journal.read_bytes()))
    box.configure(sinks={"db": {"type": "sqlite"}})
    assert (missed(box.start().settle()), len(stored(box))) == ({"db": lost}, 3 - lost)


def test_a_chunk_that_vanishes_is_noticed(appliance):
    box = appliance(["words"], SOURCES, sinks={}).start()
    for word in "abc":
        send(box, word)
    box.stop()
    with closing(sqlite3.connect(box.state_dir / "journal.db")) as db, db:
        db.execute("DELETE FROM chunks WHERE number = 2")
    box.configure(sinks={"db": {"type": "sqlite"}})
    box.start()
    wait_until(lambda: box.log.count(": ready") == 3, 60, lambda: box.log)
    assert (missed(box.settle()), stored(box)) == ({"db": 1}, ["a", "c"])


def test_a_journal_that_is_deleted_under_the_daemon(appliance):
    box = appliance(["words"], {"in": {"type": "words", "listen": (port := free_port())}}).start()
    send(box, "before")
    box.settle()
    for path in box.state_dir.glob("journal.db*"):
        path.unlink()
    wait_until(lambda: box.log.count(": ready") == 2 and ask_status(box.state_dir), 60, lambda: box.log)
    with socket.create_connection(("127.0.0.1", port)) as sock:
        sock.sendall(framed("after"))
    assert (missed(box.settle(2)), stored(box)) == ({"db": 0}, ["before", "after"])


def test_a_damaged_database_state_and_copy_are_set_aside_and_the_loss_is_counted(appliance):
    box = appliance(["words"], SOURCES, journal={"keep": 0}).start()
    box.settle()
    send(box, "a", "b")
    wait_until(lambda: not box.query("SELECT 1 FROM chunks", path="journal.db"))
    box.stop()
    for name in ("records.db", "checkpoints.db"):
        overwrite(box.state_dir / name, 0, 4096)
    send(box.start(), "c")
    assert (missed(box.settle()), stored(box)) == ({"db": 2}, ["c"])
    box.stop()
    overwrite(box.state_dir / "sinks/db/state.db", 0, 4096)
    assert box.start().settle()["sinks"]["db"]["counters"] == {"damaged_states": 1}
    assert sorted(path.name for path in box.state_dir.glob("**/damaged-*/*.db")) == ["records.db", "state.db"]


def test_tables_have_a_bound_that_rejects_are_free_of():
    known = {str(number) for number in range(2000)}
    admit_table(known, "7")
    admit_table(known, "rejects")
    with pytest.raises(Unwritable, match="2000 tables"):
        admit_table(known, "new")
