"""Puts a daemon together with all that is around it: disks, servers, a network, senders and a sweeper."""

import time
from contextlib import ExitStack, closing

from helpers.commands import with_fixture_plugins
from ropewalk.testing import free_port
from ropewalk_ebm import simulate as ebm
from ropewalk_gpeh import simulate as gpeh
from soak.box import PATIENCE, Box
from soak.disks import Disk
from soak.faults import set_switch
from soak.judge import watch_journal
from soak.node import Node
from soak.peers import Peers
from soak.relay import BACK, FRONT, Relay
from soak.sweeper import Sweeper

_FORMATS = ["dxt-tickets", "dxt-events", "ebm", "gpeh", "ue-trace", "ipdr"]


class Site(ExitStack):
    """With `megabytes`, the state directory and the sinks have a disk each, so a sync of one spares not the other."""

    def __init__(self, folder, seed, postgres, megabytes):
        super().__init__()
        self.folder, self._seed, self.postgres, self.url = folder, seed, postgres, postgres.database()
        self.disks = [Disk(folder / name, megabytes) for name in ("state", "out") if megabytes]
        self.database, self.lake = folder / "out/records.db", folder / "out/lake"
        self.sweeper = Sweeper(folder / "out/export", folder / "taken")
        self.ports = {name: free_port() for name in ("probes", "sapc", "cmts", "rnc")}
        self._data_ports = [free_port() for _ in range(6)]

    def start(self):
        folder = self.folder
        for name in ("state", "out", "inbox", "plugins"):
            (folder / name).mkdir()
        set_switch(folder, "clock", 0)
        set_switch(folder, "mood", "well")
        for disk in self.disks:
            self.enter_context(disk)
        self.node = self.enter_context(Node(folder / "node", BACK, self.ports["rnc"]))
        self.relay = self.enter_context(closing(Relay([*self.ports.values(), *self._data_ports])))
        self.box = self.enter_context(self._box())
        self.box.start()
        watch_journal(self.box)
        self.peers = self.enter_context(
            Peers(folder / "sent", self.ports, self._seed, self.node.files, folder / "inbox")
        )
        self.peers.pace.grant(3)
        self.box.wait_for(lambda status: all(status["sources"][name]["last_data"] for name in ("rnc", "traces")))
        self.recover(PATIENCE)

    def recover(self, seconds=30):
        """Gives the workers time to come back. Faults that follow each other faster would find nothing at work."""
        end = time.monotonic() + seconds

        def recovered(status):
            # The sinks of files lag until they roll, which is not waited for.
            sinks = status["sinks"]
            behind = any(sinks[name]["lag"]["chunks"] for name in ("db", "central"))
            return time.monotonic() > end or (not behind and all(sink["state"] == "ok" for sink in sinks.values()))

        self.box.wait_for(recovered, seconds + PATIENCE)

    def _box(self):
        listen = {name: f"{BACK}:{port}" for name, port in self.ports.items()}
        files = {"settle": 0, "poll": "400ms"}
        rnc = {"format": "gpeh", "definitions": str(gpeh.MADE_UP), "host": FRONT, "after": "delete"}
        traces = {"format": "ue-trace", "path": "inbox", "after": ["keep", "delete", "move"][self._seed % 3]}
        return Box(
            self.folder,
            with_fixture_plugins(self.folder / "plugins") | {"SOAK_SWITCHES": str(self.folder)},
            plugins=[*_FORMATS, "inbox", "sftp", "sqlite", "moody", "jsonl", "postgres"],
            # A journal that lets go early shows what is lost, and one that keeps all shows what is delivered twice.
            journal={"keep": "30d" if self._seed % 2 else 0, "min_free": "1MiB"},
            sources={
                "probes": {
                    "type": "dxt",
                    "listen": listen["probes"],
                    "advertise": FRONT,
                    "data_ports": self._data_ports,
                },
                "sapc": {"type": "ebm", "listen": listen["sapc"], "definitions": str(ebm.MADE_UP)},
                "cmts": {"type": "ipdr", "listen": listen["cmts"]},
                "rnc": {"type": "sftp", **files, **rnc, **self.node.login()},
                "traces": {"type": "inbox", **files, **traces},
            },
            sinks={
                "db": {"type": "sqlite", "path": str(self.database)},
                "lake": {"type": "moody", "path": str(self.lake), "roll_age": 2, "stall_timeout": 3},
                "export": {"type": "jsonl", "path": str(self.sweeper.folders[0]), "roll_age": 2, "swept": True},
                "central": {"type": "postgres", "url": self.url},
            },
        )
