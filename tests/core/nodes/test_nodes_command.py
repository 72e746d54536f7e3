"""Nodes as the operator meets them: through a daemon, its console and the command."""

import re
import shlex
import socket
import struct
import urllib.request

from click.testing import CliRunner

from helpers import ebm_wire
from ropewalk.cli import cli
from ropewalk.testing import wait_until


def test_a_silent_node_and_its_loss_outlive_a_kill_until_the_advice_is_followed(appliance):
    sources = {"in": {"type": "ebm", "listen": "127.0.0.1:0", "silent_after": "200ms", "expect": ["spare"]}}
    box = appliance(["ebm", "console"], sources, sinks={}, services={"console": {"listen": "127.0.0.1:0"}}).start()

    def run(*words):
        done = CliRunner().invoke(cli, words, env={"ROPEWALK_CONFIG": str(box.path)})
        return done.output or str(done.exception)

    def metrics():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(box.status()["services"]["console"]["address"] + "metrics", timeout=30) as response:
            return response.read().decode()

    def follow_advice(verb):
        run(*shlex.split(re.search(rf"`ropewalk (nodes {verb} .*?)`", run("status"))[1]))

    with socket.create_connection(box.address("in")) as sock:
        sock.sendall(ebm_wire.header(node=b"-it's east") + ebm_wire.record(5, struct.pack(">4BI", 0, 0, 0, 2, 4321)))
    wait_until(lambda: 'ropewalk_node_silent{node="-it\'s east",source="in"} 1.0' in metrics())
    wait_until(lambda: 'losses{kind="dropped_by_sender",source="in"} 4321.0' in metrics())
    assert "node spare (source in): SILENT, expected, and has never sent" in run("nodes")
    assert "first take it out of sources.in.expect" in run("nodes", "retire", "spare")
    assert "there is no node west" in run("nodes", "retire", "west")
    follow_advice("retire")
    assert [each["node"] for each in box.status()["nodes"]["known"]] == ["spare"]

    box.kill()
    assert "Node -it's east of source in has 4,321 records dropped by the sender." in run("status")
    follow_advice("acknowledge")
    assert "east" not in run("status")
