"""What goes wrong. Each fault is over when its method returns."""

import os
import resource
import signal
import sqlite3
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

from helpers.servers import query
from soak.box import PATIENCE, patiently


def set_switch(folder, name, value):
    (folder / "next").symlink_to(str(value))
    (folder / "next").replace(folder / name)


RESTARTS = {"kill_daemon", "kill_both", "power_cut", "kill_then_power_cut", "reload", "reload_changed_source"}
"""The kinds after which every worker starts again, which takes most of a run's processor time."""


def kinds(with_disks):
    return [name for name in vars(Faults) if name[0] != "_" and (with_disks or "power_cut" not in name)]


class Faults:
    """Each public method is a kind of fault."""

    def __init__(self, site, chance, brief):
        self._site, self._box, self._relay, self._chance = site, site.box, site.relay, chance
        self._brief = brief

    def _linger(self, longest=1.5):
        time.sleep(self._chance.uniform(0.3, 0.6 if self._brief else longest))

    def _workers(self):
        return [sink["pid"] for sink in self._box.status()["sinks"].values() if sink["pid"]]

    def kill_daemon(self):
        self._box.kill()
        self._box.start()

    def kill_worker(self):
        with suppress(ProcessLookupError):
            os.kill(self._chance.choice(patiently(self._workers, self._box.summary)), signal.SIGKILL)

    def kill_both(self):
        self.kill_worker()
        self.kill_daemon()

    def power_cut(self):
        self._box.kill_all()
        for disk in self._site.disks:
            disk.lose_power()
        self._box.start()

    def kill_then_power_cut(self):
        """What the killed processes had written and not synced is found by the next ones, which must not trust it."""
        self._box.kill_all()
        self._box.start()
        self._site.recover()
        self._linger(2.5)
        self.power_cut()

    def reload(self):
        assert self._box.reload() is None

    def reload_changed_source(self):
        name = self._chance.choice(["probes", "sapc", "cmts"])
        self._box.config["sources"][name]["max_connections"] = self._chance.randrange(5000, 10**6)
        assert self._box.reload() is None

    def clock_jump(self):
        set_switch(self._box.folder, "clock", self._chance.choice([-1, 1]) * self._chance.choice([61, 3601, 200_000]))

    def _full(self, folder, pids):
        """With no file system of its own to fill, the processes may not write past a file's first byte."""
        if self._site.disks:
            # The filler has no name, so no power cut can bring it back.
            with tempfile.TemporaryFile(dir=folder, buffering=0) as filler:
                for step in (16 << 20, 1 << 18, 4096):
                    with suppress(OSError):
                        while True:
                            os.posix_fallocate(filler.fileno(), filler.seek(0, os.SEEK_END), step)
                self._site.peers.pace.grant(1)
                self._linger(2.5)
            return
        for limit in (1, resource.RLIM_INFINITY):
            for pid in pids():
                with suppress(ProcessLookupError):
                    resource.prlimit(pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
            self._site.peers.pace.grant(1)
            self._linger()

    def full_disk_under_journal(self):
        self._full(self._box.state_dir, lambda: [self._box.process.pid, *self._workers()])

    def full_disk_under_sinks(self):
        self._full(self._box.folder / "out", self._workers)

    def locked_database(self):
        path = self._chance.choice([Path("out/records.db"), Path("out/records.db"), Path("state/journal.db")])
        with closing(sqlite3.connect(self._box.folder / path, timeout=PATIENCE, isolation_level=None)) as db:
            db.execute("BEGIN EXCLUSIVE")
            self._site.peers.pace.grant(1)
            time.sleep(0.5 if self._brief else self._chance.choice([0.5, 0.5, 1, 5.5]))

    def _mood(self, mood):
        set_switch(self._box.folder, "mood", mood)
        self._site.peers.pace.grant(1)
        self._linger()
        set_switch(self._box.folder, "mood", "well")

    def sink_down(self):
        self._mood("down")

    def sink_slow(self):
        self._mood("slow")

    def sink_hung(self):
        self._mood("hung")

    def reset_connections(self):
        for link in self._relay.links():
            link.cut()

    def half_open_connections(self):
        for link in self._relay.links():
            link.cut(half_open=True)

    def trickle(self):
        for link in self._relay.links():
            link.trickling = 300
        self._site.peers.pace.grant(1)
        self._linger()

    def sweep_files(self):
        self._site.sweeper.take_files(hidden_too=self._brief or self._chance.random() < 0.7)

    def sweep_folders(self):
        self._site.sweeper.take_folders(root_too=self._chance.random() < 0.5)

    def _paused(self, uploads, preallocated):
        """The file has its final name from the start, and the pause is longer than `settle`."""
        with uploads.next() as (content, target), target.open("wb", buffering=0) as upload:
            upload.truncate(len(content) * preallocated)
            upload.write(content[: (part := self._chance.randrange(1, len(content)))])
            time.sleep(0.5)
            self._linger(2)
            upload.write(content[part:])

    def paused_upload_to_inbox(self):
        self._paused(self._site.peers.to_inbox, preallocated=self._chance.random() < 0.5)

    def paused_upload_to_sftp_server(self):
        self._paused(self._site.peers.to_node, preallocated=False)

    def sftp_server_down(self):
        self._site.node.stop()
        self._linger()
        self._site.node.start()

    def sftp_channel_closed(self):
        self._site.node.close_channels()

    def postgres_crash(self):
        self._site.postgres.stop()
        self._site.postgres.start()

    def postgres_ends_sessions(self):
        others = "datname = current_database() AND pid <> pg_backend_pid()"
        query(self._site.url, f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}")
