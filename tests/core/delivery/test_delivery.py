"""From the journal to the sinks, seen through a running daemon."""

import json
import os
import signal
import socket
import sqlite3
from contextlib import closing

import pytest

from helpers.words import SOURCES, framed, send, stored
from ropewalk.formats.decoding import TableFilter
from ropewalk.testing import wait_until

BOTH = {"db": {"type": "sqlite"}, "list": {"type": "list", "path": "list.txt"}}


def listed(box, table="words"):
    path = box.state_dir / "list.txt"
    lines = path.read_text().splitlines() if path.exists() else []
    return [word for own, word in map(json.loads, lines) if own == table]


def journal(box, sql):
    with closing(sqlite3.connect(box.state_dir / "journal.db", timeout=30, isolation_level=None)) as db:
        return db.execute(sql).fetchall()


def test_a_decoder_that_raises_costs_only_that_record(appliance):
    box = appliance(["words"], SOURCES).start()
    send(box, "a", "b", "raise", "c")
    send(box, "d")
    status = box.settle()
    assert stored(box) == ["a", "b", "c", "d"]
    assert [(row["reason"], row["raw"]) for row in box.rows("rejects")] == [
        ("the decoder failed: ValueError: boom", framed("raise"))
    ]
    assert status["sinks"]["db"]["held"] == 1
    assert "1 rejected: the decoder failed" in box.run("status").stdout


@pytest.mark.parametrize(
    ("word", "reason"), [("never", "not allowed"), ("bug", "KeyError"), ("crash", "dies whenever it takes this chunk")]
)
def test_a_chunk_that_a_sink_can_never_take_blocks_nothing(appliance, word, reason):
    box = appliance(["words"], SOURCES, sinks=BOTH).start()
    (box.state_dir / "down").touch()
    for each in ("before", word, "after"):
        send(box, each)
    (box.state_dir / "down").unlink()
    assert box.settle()["sinks"]["list"]["held"] == 1
    assert listed(box) == ["before", "after"]
    (report,) = listed(box, "rejects")
    assert reason in report
    assert stored(box) == ["before", word, "after"]


def test_a_sink_that_is_down_holds_up_no_other_and_catches_up(appliance):
    box = appliance(["words"], SOURCES, sinks=BOTH).start()
    box.settle()
    (box.state_dir / "down").touch()
    send(box, "a", "b")
    wait_until(lambda: stored(box) == ["a", "b"])
    sink = box.wait_for(lambda status: status["sinks"]["list"]["state"] == "failing")["sinks"]["list"]
    assert (sink["lag"]["records"], sink["last_error"]["message"]) == (2, "it is down")
    (box.state_dir / "down").unlink()
    box.settle()
    assert listed(box) == ["a", "b"]


def test_a_worker_that_is_killed_or_hangs_is_replaced(appliance):
    box = appliance(["words"], SOURCES, sinks={"list": BOTH["list"] | {"stall_timeout": "1s"}}).start()
    send(box, "a")
    os.kill(box.settle()["sinks"]["list"]["pid"], signal.SIGKILL)
    send(box, "hang")
    assert box.settle()["sinks"]["list"]["restarts"] == 2
    assert listed(box) == ["a", "hang"]


def test_a_sink_that_hangs_while_it_opens_is_replaced(appliance):
    box = appliance(["words", "jsonl"], SOURCES, sinks={"out": {"type": "jsonl", "path": "out"}}).start()
    box.settle()
    (manifest,) = box.state_dir.glob("sinks/out/files/manifest.json")
    kept = manifest.rename(box.folder / "kept")
    os.mkfifo(manifest)
    box.reload(sinks={"out": {"type": "jsonl", "path": "out", "stall_timeout": "1s"}})
    box.wait_for(lambda status: "stall_timeout" in str(status["sinks"]["out"]["last_error"]))
    kept.replace(manifest)
    assert box.settle()["sinks"]["out"]["restarts"]


def test_tables_filter_and_sinks_added_later(appliance):
    box = appliance(["words"], SOURCES).start()
    send(box, "a", "raise")
    sinks = {
        "all": {"type": "sqlite", "path": "all.db", "tables": ["!rejects"]},
        "bad": {"type": "sqlite", "path": "bad.db", "tables": "rej*"},
        "new": {"type": "sqlite", "path": "new.db", "start": "newest"},
    }
    assert box.reload(sinks=sinks) is None
    box.settle()
    send(box, "b")
    box.settle()
    assert [stored(box, f"{name}.db") for name in sinks] == [["a", "b"], [], ["b"]]
    assert [box.count("rejects", f"{name}.db") for name in sinks] == [0, 1, 0]


def test_a_filter_spares_decoding_only_where_nothing_can_match():
    assert [TableFilter([each]).could_match("ipdr_") for each in ("dxt_*", "ipdr_a", "i*", "rejects")] == [0, 1, 1, 1]


@pytest.mark.parametrize("running", [True, False])
def test_replay_turns_rejects_into_rows_once(appliance, running):
    box = appliance(["words"], {"in": SOURCES["in"] | {"unknown": "x"}}, journal={"keep": 0}).start()
    send(box, "a", "x1", "xy2", "b")
    box.settle()
    wait_until(lambda: journal(box, "SELECT count(*) FROM chunks") == [(0,)])
    ids = [row["record_id"] for row in box.rows("rejects")]
    if not running:
        box.stop()
    for unknown, words, status in [("x", [], 1), ("xy", ["x1"], 1), ("", ["x1", "xy2"], 0), ("", ["x1", "xy2"], 0)]:
        (box.reload if running else box.configure)(sources={"in": SOURCES["in"] | {"unknown": unknown}})
        done = box.run("replay")
        assert (done.returncode, stored(box)) == (status, ["a", "b", *words]), done.stderr
    assert [row["record_id"] for row in box.rows("words")][2:] == ids
    assert box.count("rejects") == 2


def test_replay_sends_a_stretch_again_without_doubling(appliance):
    box = appliance(["words"], SOURCES).start()
    send(box, "a", "b", "c")
    box.settle()
    with closing(sqlite3.connect(box.state_dir / "records.db")) as db, db:
        db.execute("DELETE FROM words WHERE word = 'b'")
    done = box.run("replay", "--sink", "db", "--since", "1h")
    assert (done.returncode, done.stdout) == (0, "db: 3 rows written, 0 records still held\n")
    assert sorted(stored(box)) == ["a", "b", "c"]
    assert (
        "holds nothing that arrived in that time" in box.run("replay", "--sink", "db", "--until", "2001-01-01").stderr
    )


def test_held_rejects_expire(appliance):
    box = appliance(["words"], SOURCES).start()
    send(box, "raise")
    box.settle()
    box.reload(rejects={"keep": "1ms"})
    assert box.wait_for(lambda status: not status["sinks"]["db"]["held"])["sinks"]["db"]["counters"] == {
        "expired_rejects": 1
    }


def test_held_rejects_beyond_their_size_go_oldest_first(appliance):
    box = appliance(["words"], {"in": SOURCES["in"] | {"unknown": "x"}}).start()
    for letter in "abc":
        send(box, *[f"x{letter}" * 50] * 100)
        box.settle()
    box.reload(sources=SOURCES, rejects={"max_size": 25_000})
    box.wait_for(lambda status: status["sinks"]["db"]["counters"] == {"expired_rejects": 100})
    assert (box.run("replay").returncode, set(stored(box))) == (0, {"xb" * 50, "xc" * 50})


def flood(box, count):
    """Sends what the daemon will take of many words, and returns the socket and the rest."""
    sock = socket.create_connection(box.address("in"))
    sock.setblocking(False)
    data = [framed(*(f"{n:0200}" for n in range(count)))]

    def more():
        try:
            data[0] = data[0][sock.send(data[0]) :]
        except BlockingIOError:
            return False
        return not data[0]

    return more


def test_a_full_journal_delays_and_loses_nothing(appliance):
    box = appliance(["words"], SOURCES, sinks={"list": BOTH["list"]}, journal={"max_size": "1MiB"}).start()
    (box.state_dir / "down").touch()
    more = flood(box, 15000)
    status = box.wait_for(lambda status: (more(), status["journal"]["bytes"] >= 1 << 20)[1])
    assert status["journal"]["full"]
    assert "sink list is" in box.log
    (box.state_dir / "down").unlink()
    wait_until(more, 60)
    assert box.settle(15000)["journal"]["bytes"] < 1.5 * (1 << 20)
    assert list(map(int, listed(box))) == list(range(15000))


def test_max_lag_gives_a_sink_up_and_counts_what_it_missed(appliance):
    sinks = BOTH | {"list": BOTH["list"] | {"max_lag": "1s"}}
    box = appliance(["words"], SOURCES, sinks=sinks, journal={"keep": 0}).start()
    box.settle()
    (box.state_dir / "down").touch()
    send(box, "a", "b", "c")
    wait_until(lambda: journal(box, "SELECT count(*) FROM chunks") == [(0,)])
    (box.state_dir / "down").unlink()
    assert box.settle()["sinks"]["list"]["missed"] == 3
    assert listed(box, "rejects") == ["sink list missed 3 records, which the journal no longer held"]
    assert stored(box) == ["a", "b", "c"]


def test_a_damaged_chunk_is_a_reject_and_a_deleted_database_is_filled_again(appliance):
    box = appliance(["words"], SOURCES).start()
    for word in ("a", "b", "c"):
        send(box, word)
    box.settle()
    journal(box, "UPDATE chunks SET data = x'0178' WHERE number = 2")
    for path in box.state_dir.glob("records.db*"):
        path.unlink()
    wait_until(lambda: stored(box) == ["a", "c"], what=lambda: box.log)
    assert "chunk 2 is damaged" in box.rows("rejects")[0]["reason"]
