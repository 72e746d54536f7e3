"""The senders of all six formats. They keep sending until they are told to end."""

import socket
import struct
import subprocess
import threading
import time
from contextlib import suppress
from itertools import count

from helpers.commands import ropewalk
from helpers.ipdr_wire import Wire
from ropewalk.testing.daemon import COMMAND
from soak.relay import FRONT

START = "2026-03-14T12:00"


def _simulate(*arguments):
    done = ropewalk("simulate", *arguments)
    assert done.returncode == 0, done.stderr


class Peers:
    """`sent` has, by format, the files that hold all that was sent, and `acknowledged` the IPDR records' count."""

    def __init__(self, folder, ports, seed):
        self._folder, self._ports, self._seed = folder / "sent", ports, seed
        self._inboxes = folder
        self._folder.mkdir()
        self.sent = {"dxt-tickets": [], "dxt-events": [], "ebm": [], "gpeh": [], "ue-trace": []}
        self.acknowledged = 0
        self._ending, self._failures = threading.Event(), []
        self._processes = []
        works = [self._ipdr, self._ebm, self._files, lambda: self._dxt("dxt-tickets"), lambda: self._dxt("dxt-events")]
        self._threads = [threading.Thread(target=self._guarded, args=[work], daemon=True) for work in works]

    def start(self):
        for thread in self._threads:
            thread.start()

    def _guarded(self, work):
        try:
            work()
        except Exception as error:
            self._failures.append(error)

    def end(self):
        """Each finishes what it has begun, with no help."""
        self._ending.set()
        for thread in self._threads:
            thread.join(120)
        assert not any(thread.is_alive() for thread in self._threads), "a sender could not finish"
        assert not self._failures, self._failures

    def kill(self):
        self._ending.set()
        for process in self._processes:
            process.kill()
            process.wait()

    def _rounds(self):
        for number in count(1):
            yield number
            if self._ending.is_set():
                return

    def _dxt(self, format):
        for link in self._rounds():
            words = ["--seed", self._seed + link, "--start", START, "--link", link, "--records", 1000, "--intervals", 6]
            _simulate(format, *words, "--out", path := self._folder / f"{format}-{link}")
            self.sent[format].append(path)
            words += ["--mode", link % 2] * (format == "dxt-tickets")
            words += ["--connect", f"{FRONT}:{self._ports['probes']}", "--rate", 400, "--speedup", 1000]
            command = [*COMMAND, "simulate", format, *map(str, words)]
            self._processes.append(
                feeder := subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            )
            shown = feeder.communicate()[0]
            assert feeder.returncode == 0, shown[-1000:]

    def _ipdr(self):
        """An exporter from the specification alone: it resends from the last acknowledgement."""
        wire, made = Wire(), 0
        while not (self._ending.is_set() and self.acknowledged == made):
            with suppress(OSError), socket.create_connection((FRONT, self._ports["cmts"]), 10) as sock:
                sock.sendall(wire.connect())
                sent, heard = None, b""
                sock.settimeout(0.03)
                while not (self._ending.is_set() and self.acknowledged == made):
                    with suppress(TimeoutError):
                        heard += sock.recv(65536) or _closed()
                    while len(heard) >= 8 and len(heard) >= (size := int.from_bytes(heard[4:8])):
                        id, body, heard = heard[1], heard[8:size], heard[size:]
                        if id == 0x14:
                            sock.sendall(wire.sessions({1: "usage"}))
                        elif id == 0x01:
                            sock.sendall(wire.templates())
                        elif id == 0x13:
                            sock.sendall(wire.start(sent := self.acknowledged, window=500))
                        elif id == 0x21:
                            self.acknowledged = max(self.acknowledged, struct.unpack(">HQ", body)[1] + 1)
                        elif id in (0x03, 0x23):
                            _closed()
                    if sent is not None:
                        made = made if self._ending.is_set() else min(made + 20, self.acknowledged + 500)
                        sock.sendall(wire.many(range(sent, made)))
                        sent = made
                        time.sleep(0.04)
            time.sleep(0.1)

    def _ebm(self):
        """A node that never resends. Each connection has the header, and goes on with the next events."""
        for number in self._rounds():
            path = self._folder / f"ebm-{number}"
            _simulate("ebm", "--seed", self._seed + number, "--start", START, "--records", 6000, "--out", path)
            self.sent["ebm"].append(path)
            data, records = memoryview(path.read_bytes()), []
            while data:
                records.append(data[: int.from_bytes(data[:2])])
                data = data[len(records[-1]) :]
            header = records.pop(0)
            while records:
                with suppress(OSError), socket.create_connection((FRONT, self._ports["sapc"]), 10) as sock:
                    sock.sendall(header)
                    while records:
                        time.sleep(0.05)
                        some, records = records[:20], records[20:]
                        sock.sendall(b"".join(some))
                time.sleep(0.1)

    def _files(self):
        for day in self._rounds():
            ready = []
            for format, words in {"gpeh": ["--calls", 20, "--subfiles", 4], "ue-trace": []}.items():
                out, start = self._folder / f"{format}-{day}", f"2026-{1 + day // 28:02}-{1 + day % 28:02}T12:00"
                _simulate(format, "--seed", self._seed + day, "--start", start, "--periods", 4, "--out", out, *words)
                self.sent[format] += (files := sorted(path for path in out.iterdir() if path.is_file()))
                ready += [(path, self._inboxes / format / path.name) for path in files]
            for path, target in ready:
                target.hardlink_to(path)
                self._ending.wait(0.8)


def _closed():
    raise ConnectionResetError
