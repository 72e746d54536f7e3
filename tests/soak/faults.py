"""What goes wrong. Each fault is over when its method returns."""

import os
import resource
import signal
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from ropewalk.testing import wait_until


def set_switch(folder, name, value):
    (folder / "next").symlink_to(str(value))
    (folder / "next").replace(folder / name)


class Faults:
    def __init__(self, box, relay, chance, mounted):
        self._box, self._relay, self._chance, self._mounted = box, relay, chance, mounted

    def all(self):
        return [getattr(self, name) for name in vars(Faults) if name[0] != "_" and name != "all"]

    def _linger(self, longest=1.5):
        time.sleep(self._chance.uniform(0.3, longest))

    def _workers(self):
        return [sink["pid"] for sink in self._box.status()["sinks"].values() if sink["pid"]]

    def kill_daemon(self):
        self._box.kill()
        self._box.start()

    def kill_worker(self):
        with suppress(ProcessLookupError):
            os.kill(self._chance.choice(wait_until(self._workers)), signal.SIGKILL)

    def kill_both(self):
        self.kill_worker()
        self.kill_daemon()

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
        if self._mounted:
            with (folder / "filler").open("wb", buffering=0) as filler, suppress(OSError):
                room = os.statvfs(folder)
                os.posix_fallocate(filler.fileno(), 0, max(room.f_bavail * room.f_frsize - (4 << 20), 1))
                while True:
                    filler.write(bytes(4096))
            self._linger(2.5)
            (folder / "filler").unlink()
            return
        for limit in (1, resource.RLIM_INFINITY):
            for pid in pids():
                with suppress(ProcessLookupError):
                    resource.prlimit(pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
            self._linger()

    def full_disk_under_journal(self):
        self._full(self._box.state_dir, lambda: [self._box.process.pid, *self._workers()])

    def full_disk_under_sinks(self):
        self._full(self._box.folder / "out", self._workers)

    def locked_database(self):
        path = self._chance.choice([Path("out/records.db"), Path("out/records.db"), Path("state/journal.db")])
        with closing(sqlite3.connect(self._box.folder / path, timeout=30, isolation_level=None)) as db:
            db.execute("BEGIN EXCLUSIVE")
            time.sleep(self._chance.choice([0.5, 0.5, 1, 5.5]))

    def _mood(self, mood):
        set_switch(self._box.folder, "mood", mood)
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
        self._linger()
