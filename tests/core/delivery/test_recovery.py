"""What a fault leaves behind once it is over: nothing in `status`, and nothing that is not synced."""

import os
import resource
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from helpers.words import SOURCES, framed, send
from ropewalk.delivery.holds import Holds
from ropewalk.journal.store import Store


def test_a_sinks_error_goes_with_its_cause(appliance):
    box = appliance(["words"], SOURCES, sinks={"list": {"type": "list", "path": "list.txt"}}).start()
    box.settle()
    (box.state_dir / "down").touch()
    send(box, "a")
    box.wait_for(lambda status: status["sinks"]["list"]["last_error"])
    (box.state_dir / "down").unlink()
    sink = box.wait_for(lambda status: status["sinks"]["list"]["state"] == "ok")["sinks"]["list"]
    assert sink["last_error"] is None
    os.kill(sink["pid"], signal.SIGKILL)
    box.wait_for(lambda status: (now := status["sinks"]["list"])["restarts"] and not now["last_error"])
    assert "error" not in box.run("status").stdout


def test_the_journal_s_error_goes_with_its_cause(appliance):
    box = appliance(["words"], SOURCES, sinks={}).start()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (1, usual[1]))
    with socket.create_connection(box.address("in")) as sock:
        sock.sendall(framed("a"))
    box.wait_for(lambda status: status["journal"]["error"])
    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, usual)
    assert box.wait_for(lambda status: not status["journal"]["error"])["journal"]["records"] == 1


def test_a_failed_reload_is_shown_until_the_file_is_what_runs(appliance):
    box = appliance(["words"], SOURCES, sinks={}).start()
    assert "nonsense" in box.reload(sources={"in": SOURCES["in"] | {"nonsense": 1}})
    box.configure(sources={"in": SOURCES["in"] | {"unknown": "x"}})
    box.wait_for(lambda status: "not in use yet" in status["reload_error"])
    box.configure(sources=SOURCES)
    assert box.wait_for(lambda status: status["reload_error"] is None)["reloads"] == 1


_DIES_UNSYNCED = """
import os, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.executescript("PRAGMA synchronous = OFF; CREATE TABLE unsynced (n)")
os._exit(0)
"""


@pytest.mark.parametrize(
    ("name", "opener"),
    [
        ("journal.db", lambda folder: Store(folder, create=True)),
        ("sinks/db/state.db", lambda folder: Holds(folder, "db")),
    ],
)
def test_what_a_dead_process_did_not_sync_is_synced_before_it_is_used(tmp_path, monkeypatch, name, opener):
    opener(tmp_path).close()
    subprocess.run([sys.executable, "-c", _DIES_UNSYNCED, tmp_path / name], check=True)
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    with closing(opener(tmp_path)), closing(sqlite3.connect(tmp_path / name)) as db:
        assert db.execute("SELECT * FROM unsynced").fetchall() == []
        assert (tmp_path / f"{name}-wal").stat().st_ino in synced
