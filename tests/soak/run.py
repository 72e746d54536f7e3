"""Runs the soak: `make soak ARGS="--faults 200 --seed 1"`."""

import argparse
import random
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from helpers.commands import ropewalk, with_fixture_plugins
from ropewalk.testing import Appliance, free_port, wait_until
from ropewalk_ebm.simulate import MADE_UP
from soak import crowd
from soak.faults import Faults, set_switch
from soak.judge import verdict, watch_journal
from soak.peers import Peers
from soak.relay import FRONT, Relay


def _appliance(folder, ports, data_ports):
    for name in ("gpeh", "ue-trace", "site"):
        (folder / name).mkdir()
    set_switch(folder, "clock", 0)
    set_switch(folder, "mood", "well")
    ropewalk("simulate", "gpeh", "--calls", 1, "--out", folder / "rnc")
    inbox = {"type": "inbox", "settle": 0, "poll": "200ms"}
    sources = {
        "probes": {"type": "dxt", "listen": ports["probes"], "advertise": FRONT, "data_ports": data_ports},
        "sapc": {"type": "ebm", "listen": ports["sapc"], "definitions": str(MADE_UP)},
        "cmts": {"type": "ipdr", "listen": ports["cmts"]},
        "rnc": inbox | {"format": "gpeh", "path": "gpeh", "definitions": "rnc/definitions"},
        "traces": inbox | {"format": "ue-trace", "path": "ue-trace"},
    }
    sinks = {
        "db": {"type": "sqlite", "path": str(folder / "out/records.db")},
        "lake": {"type": "moody", "path": str(folder / "out/lake"), "roll_age": 2, "stall_timeout": 3},
    }
    return Appliance(
        folder,
        with_fixture_plugins(folder / "site") | {"SOAK_SWITCHES": str(folder)},
        plugins=["dxt-tickets", "dxt-events", "ebm", "gpeh", "ue-trace", "ipdr", "inbox", "sqlite", "moody"],
        journal={"keep": "30d", "min_free": "1MiB"},
        sources=sources,
        sinks=sinks,
    )


def soak(folder, count, seed, mounted=False, connections=0):
    """Every kind of fault comes once before any comes twice. Returns what was done and found."""
    chance, done = random.Random(seed), Counter()
    ports, data_ports = {name: free_port() for name in ("probes", "sapc", "cmts")}, [free_port() for _ in range(6)]
    with ExitStack() as stack:
        for name in ("state", "out"):
            (folder / name).mkdir()
            if mounted:
                subprocess.run(["mount", "-t", "tmpfs", "-o", "size=600m", "soak", folder / name], check=True)
                stack.callback(subprocess.run, ["umount", "--lazy", folder / name])
        box = stack.enter_context(_appliance(folder, ports, data_ports)).start()
        box.settle()
        watch_journal(box)
        relay, peers = Relay([*ports.values(), *data_ports]), Peers(folder, ports, seed)
        stack.callback(relay.close)
        stack.callback(peers.kill)
        peers.start()
        box.wait_for(lambda status: all(each["last_data"] for each in status["sources"].values()), 90)
        faults, waiting = Faults(box, relay, chance, mounted).all(), []
        for _ in range(count):
            waiting = waiting or chance.sample(faults, len(faults))
            (fault := waiting.pop())()
            done[fault.__name__] += 1
            time.sleep(chance.uniform(0, 0.6))
        silence = crowd.longest_silence(ports["cmts"], connections) if connections else None
        peers.end()
        files = len(peers.sent["gpeh"]) + len(peers.sent["ue-trace"])
        wait_until(lambda: box.count("files", folder / "out/records.db") >= files, 90, lambda: box.log[-3000:])
        status = box.settle(timeout=90)
        assert not any(sink["missed"] for sink in status["sinks"].values()) and box.stop() == 0
        assert "unexpected failure" not in box.log, box.log[box.log.find("unexpected failure") :][:3000]
        return done, verdict(box, peers, folder / "rnc/definitions"), silence


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--connections", type=int, default=2000)
    parser.add_argument("--mount", action="store_true", help="fill real file systems; it needs the right to mount")
    parser.add_argument("--dir", type=Path, help="a new folder, which is kept")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="ropewalk-soak-") as scratch:
        (place := arguments.dir or Path(scratch, "soak")).mkdir()
        done, counts, silence = soak(
            place.absolute(), arguments.faults, arguments.seed, arguments.mount, arguments.connections
        )
    print(f"{done.total()} faults: {dict(sorted(done.items()))}\nNothing lost, doubled or invented in: {counts}")
    if silence is not None:
        print(f"{arguments.connections} connections: at most {silence:.1f} s of silence, of {crowd.INTERVAL} s allowed")
        assert silence < crowd.INTERVAL
