"""A compressed year: `make soak-year`. A real daemon gets a day's traffic, and then its clocks skip to the next day."""

import argparse
import json
import os
import shutil
import socket
import statistics
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from helpers import ebm_wire
from helpers.ipdr_wire import STRING, ULONG, Peer, Wire, text
from ropewalk.testing import wait_until
from soak.box import PATIENCE, Box
from soak.disks import Disk, why_no_disks
from soak.faults import set_switch

START = datetime(2027, 3, 25, 2, tzinfo=UTC)
"""Summer time begins three days later."""
ZONE = ZoneInfo("Europe/Berlin")
MEGABYTES = 96
_RECORDS = 300
"""Of each exporter, a day."""
_FIELDS = [("CmtsHostName", STRING), ("octets", ULONG), ("filler", STRING)]
_STEADY = ["cmts-1", "cmts-2"]
_VISIT_EVERY, _STAY, _NOTICED_IN = 60, 2, 4
"""Days. So often a new exporter comes, so long it sends, and so soon after its last record it must show as silent."""
_SETTLED, _WINDOW = 90, 30
"""The days from `_SETTLED` on are compared with as many at the end."""
_GROWTH = {"disk_bytes": 1.15, "memory_bytes": 1.1, "status_bytes": 1.25, "status_microseconds": 1.5}
"""The most that still counts as flat."""


class Sample(NamedTuple):
    disk_bytes: int
    memory_bytes: int
    status_bytes: int
    status_microseconds: int
    """Of the daemon's processor time, which a busy machine changes far less than the time on the wall."""


class Year(ExitStack):
    def __init__(self, folder, days, small_disk):
        super().__init__()
        self.folder, self.days, self.samples = folder, days, {}
        self.sent = Counter()
        """The records that the ledger must have, by source."""
        self._far, self._disk = str(folder / "far/records.db"), folder / "disk"
        self._disk.mkdir()
        if small_disk:
            self.enter_context(Disk(self._disk, MEGABYTES))
        set_switch(folder, "clock", 0)
        (folder / "mme.xml").write_text(ebm_wire.definition(**ebm_wire.mme_header_xml()))
        env = {"PYTHONPATH": str(Path(__file__).with_name("driven")), "TZ": ZONE.key, "OPENBLAS_NUM_THREADS": "1"}
        env |= {"YEAR_SWITCH": str(folder / "clock"), "YEAR_OFFSET": str(START.timestamp() - time.time())}
        keep = {"keep": f"{min(14, days // 2)}d"}
        self.box = box = Box(
            folder,
            env,
            state_dir="disk/state",
            plugins=["ipdr", "ebm", "sqlite", "parquet"],
            journal={"max_size": "16MiB", "min_free": "4MiB"},
            sources={
                "cmts": {"type": "ipdr", "listen": 0},
                "mme": {"type": "ebm", "listen": 0, "definitions": "mme.xml", "event_time": "local"},
            },
            sinks={
                "db": {"type": "sqlite", **keep},
                "lake": {"type": "parquet", "path": "lake", "roll_age": "1h", **keep},
                "far": {"type": "sqlite", "path": self._far, "max_size": "8MB"},
            },
        )
        box.state_dir = self._disk / "state"
        self.enter_context(box)

    def run(self):
        self._start()
        backup_day = min(45, self.days - 2)
        for day in range(self.days):
            set_switch(self.folder, "clock", 86400 * day)
            self._traffic(day)
            if day == backup_day:
                self._command("backup", "--out", str(self.folder / "backup"))
                backed_up = self.sent.copy()
            if day == backup_day + 1:
                self._lose_the_disk(day, backed_up)
            self._check_nodes(day)
            if _SETTLED <= day < _SETTLED + _WINDOW or day >= self.days - _WINDOW:
                self.samples[day] = self._sample()
        assert self.box.stop() == 0 and "unexpected failure" not in self.box.log
        self._check_ledger()

    def _start(self):
        self.box.start()
        self._addresses = {name: self.box.address(name) for name in ("cmts", "mme")}

    def _command(self, *words):
        done = self.box.run(*words)
        assert done.returncode == 0, f"{words}: {done.stdout}{done.stderr}"
        return done.stdout

    def _exporters(self, day):
        visit, within = divmod(day, _VISIT_EVERY)
        return _STEADY + [f"visitor-{visit}"] * (within < _STAY)

    def _traffic(self, day):
        before = self.box.status()["journal"]["records"]
        moments = self._send_events(day)
        count = self._export(day)
        self._settle(before + count + len(moments))
        found = self.box.query("SELECT time FROM ebm_thing ORDER BY rowid DESC LIMIT ?", len(moments))
        assert [datetime.fromisoformat(row["time"]) for row in found] == moments[::-1], f"day {day}: {found}"

    def _export(self, day):
        """Each exporter has a document a day. Returns the count of records."""
        wire, names = Wire(), self._exporters(day)
        with ExitStack() as stack:
            peers = []
            for host, name in enumerate(names, 2):
                sock = socket.create_connection(self._addresses["cmts"], source_address=(f"127.0.0.{host}", 0))
                peers.append(peer := stack.enter_context(Peer(sock)))
                sock.settimeout(PATIENCE)
                start = wire.start(document=bytes([host]) + day.to_bytes(15), window=_RECORDS)
                records = (text(name) + (day * _RECORDS + n).to_bytes(8) + text("x" * 200) for n in range(_RECORDS))
                data = b"".join(wire.data(*each) for each in enumerate(records))
                peer.send(wire.connect() + wire.templates(_FIELDS) + start + data)
            for peer in peers:
                peer.until(wire.ack(_RECORDS - 1))
        self.sent["cmts"] += _RECORDS * len(names)
        return _RECORDS * len(names)

    def _send_events(self, day):
        """Those of the last three hours, in which summer time begins and ends. They tell only the local time."""
        moments = [START + timedelta(days=day, minutes=minutes) for minutes in range(-180, 0, 2)]
        local = [each.astimezone(ZONE).timetuple() for each in moments]
        events = b"".join(ebm_wire.event(at=(*each[3:6], 0)) for each in local)
        with socket.create_connection(self._addresses["mme"], PATIENCE) as sock:
            sock.sendall(ebm_wire.mme_header(local[0][:6], ZONE.key.encode()) + events)
        self.sent["mme"] += 1 + len(moments)
        return moments

    def _settle(self, records):
        """The lake finishes its files a day later, when they are old enough, and is not waited for."""

        def settled():
            status = self.box.status()
            sinks = status["sinks"]
            current = all(sinks[name]["state"] == "ok" and not sinks[name]["lag"]["chunks"] for name in ("db", "far"))
            return current and sinks["lake"]["state"] == "ok" and status["journal"]["records"] >= records

        wait_until(settled, PATIENCE, self.box.summary)

    def _lose_the_disk(self, day, backed_up):
        """The exporters resend the day since the backup. The MME cannot."""
        self.box.kill_all()
        shutil.rmtree(self.box.state_dir)
        self._command("restore", str(self.folder / "backup"))
        self._start()
        self.sent, before = backed_up, self.box.status()["journal"]["records"]
        self._settle(before + self._export(day))
        query = "SELECT count(*) AS n FROM ipdr_usage WHERE octets >= ?"
        for path in ("records.db", self._far):
            expected = _RECORDS * (len(self._exporters(day - 1)) + len(self._exporters(day)))
            assert self.box.query(query, (day - 1) * _RECORDS, path=path) == [{"n": expected}], path

    def _check_nodes(self, day):
        visit, within = divmod(day, _VISIT_EVERY)

        def silent():
            return [each["node"] for each in self.box.status()["nodes"]["known"] if each["state"] == "silent"]

        if within == _STAY - 1 + _NOTICED_IN:
            wait_until(lambda: silent() == [f"visitor-{visit}"], PATIENCE, silent)
            self._command("nodes", "retire", f"visitor-{visit}")
            wait_until(lambda: not silent(), PATIENCE, silent)
        assert set(silent()) <= {f"visitor-{visit}"} and not (within < _STAY and silent()), f"day {day}: {silent()}"

    def _sample(self):
        status, pid = self.box.status(), self.box.process.pid
        pids = [pid, *(each["pid"] for each in status["sinks"].values())]
        pages = sum(int(Path(f"/proc/{each}/statm").read_text().split()[1]) for each in pids)
        costs = []
        for _ in range(5):
            before = _nanoseconds(pid)
            self.box.status()
            costs.append(_nanoseconds(pid) - before)
        disk = _size(self._disk) + _size(Path(self._far).parent)
        return Sample(disk, pages * os.sysconf("SC_PAGE_SIZE"), len(json.dumps(status)), sum(costs) // 5000)

    def _check_ledger(self):
        lines = [json.loads(line) for line in self._command("audit", "--json").splitlines()]
        for sink in self.box.config["sinks"]:
            for source, count in self.sent.items():
                own = [line for line in lines if (line["source"], line["sink"]) == (source, sink)]
                totals = [sum(line[name] for line in own) for name in ("received", "stored")]
                assert totals == [count, count], f"{count} were sent: {own}"
        self._command("audit", "--verify")

    def growth(self):
        """For each measure, its median in the early window and in the last."""
        windows = range(_SETTLED, _SETTLED + _WINDOW), range(self.days - _WINDOW, self.days)
        return {
            name: [statistics.median(getattr(self.samples[day], name) for day in days) for days in windows]
            for name in Sample._fields
        }


def _nanoseconds(pid):
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0])


def _size(folder):
    total = 0
    for place, _, names in os.walk(folder):
        for name in names:
            try:
                total += 512 * os.stat(os.path.join(place, name)).st_blocks
            except FileNotFoundError:
                continue
    return total


def main():
    parser = argparse.ArgumentParser("make soak-year", description=__doc__)
    parser.add_argument("--days", type=int, default=365, help="default: 365")
    days = parser.parse_args().days
    if days < _SETTLED + 2 * _WINDOW:
        parser.error(f"--days must be at least {_SETTLED + 2 * _WINDOW}")
    folder, began = Path(tempfile.mkdtemp(prefix="ropewalk-year-")), time.monotonic()
    reason = why_no_disks()
    print(
        f"In {folder}, " + (f"with no small disk: {reason}" if reason else f"on a disk of {MEGABYTES} MiB"), flush=True
    )
    with Year(folder, days, small_disk=not reason) as year:
        try:
            year.run()
        finally:
            if len(year.samples) == 2 * _WINDOW:
                print(f"{'':20}{f'days {_SETTLED}-{_SETTLED + _WINDOW}':>14}{f'last {_WINDOW}':>14}")
                for name, (early, late) in year.growth().items():
                    print(f"{name:20}{early:14,.0f}{late:14,.0f}")
    print(f"{days} days in {time.monotonic() - began:.0f} s. The ledger balances, with {year.sent.total():,} records.")
    if grown := [name for name, (early, late) in year.growth().items() if late > _GROWTH[name] * early]:
        sys.exit(f"FAILED: not flat: {', '.join(grown)}")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
