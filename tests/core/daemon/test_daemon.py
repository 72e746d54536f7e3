"""Starting, reloading and stopping, seen from outside."""

import socket

from helpers.words import SOURCES, framed, send, stored
from ropewalk.testing import free_port, wait_until


def test_sigterm_stops_cleanly_with_everything_delivered(appliance):
    box = appliance(["words"], SOURCES).start()
    box.settle()
    with socket.create_connection(box.address("in")) as sock:
        box.wait_for(lambda status: status["sources"]["in"]["peers"])
        sock.sendall(framed("one", "two") + b"\x09cut")
        assert box.stop() == 0
    assert stored(box) == ["one", "two"]
    (reject,) = box.rows("rejects")
    assert (reject["raw"], reject["offset"], reject["replayable"]) == (b"\x09cut", 8, 0)
    done = box.run("status")
    assert (done.returncode, done.stdout.splitlines()[0]) == (3, "ropewalk is not running")
    assert "up to date" in done.stdout


def test_a_second_daemon_is_refused(appliance):
    box = appliance(["words"], SOURCES).start()
    done = box.run("run")
    assert done.returncode == 2
    assert f"another ropewalk (process {box.process.pid}) already runs on {box.state_dir}" in done.stderr
    send(box, "still")


def test_a_frame_over_the_limit_closes_the_connection_and_keeps_the_bytes(appliance):
    box = appliance(["words"], {"in": SOURCES["in"] | {"max_frame": 64}}).start()
    with socket.create_connection(box.address("in"), 10) as sock:
        sock.sendall(framed("fine", "x" * 100))
        assert sock.recv(1) == b""
    (reject,) = wait_until(lambda: box.rows("rejects"))
    assert (stored(box), reject["raw"]) == (["fine"], framed("x" * 100))
    assert "length 101, outside 2 to 64" in reject["reason"]


def test_reload_keeps_unchanged_sources_and_survives_a_bad_configuration(appliance):
    box = appliance(["words"], SOURCES).start()
    with socket.create_connection(box.address("in")) as sock, socket.create_server(("127.0.0.1", 0)) as taken:
        assert "unknown key" in box.reload(sources=SOURCES | {"more": {"type": "words", "lisen": 1}})
        assert "in use" in box.reload(sources=SOURCES | {"more": {"type": "words", "listen": taken.getsockname()[1]}})
        assert box.reload(sources=SOURCES | {"more": {"type": "words", "listen": free_port()}}) is None
        sock.sendall(framed("same connection"))
        assert set(box.settle(1)["sources"]) == {"in", "more"}
    assert stored(box) == ["same connection"]
