"""The senders of all six formats. They are threads, and send a little in each beat of a common `Pace`."""

import select
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import count, islice, pairwise

import numpy as np

from helpers.ipdr_wire import Wire
from ropewalk_dxt.control import SIZE, Grant, read_response
from ropewalk_dxt_events.simulate import EventSimulator
from ropewalk_dxt_tickets.simulate import TicketSimulator
from ropewalk_ebm.simulate import EbmSimulator
from ropewalk_gpeh.simulate import GpehSimulator
from ropewalk_ue_trace.simulate import UeTraceSimulator
from soak.box import PATIENCE
from soak.relay import FRONT

START = datetime(2026, 3, 14, 12, tzinfo=UTC)
_BEAT = 0.3
"""Seconds. Each write costs a sink's worker much the same, however few rows it has."""
_RECORDS = 16
"""What a sender of a stream makes in one beat."""
_BEATS_FOR_A_FILE = 2


class Pace:
    """Beats come only as far as they are granted. So traffic grows with the faults, and not with a slow run's time."""

    def __init__(self):
        self.beats, self.ending, self._granted = 0, False, 0
        self._changed = threading.Condition()

    def grant(self, beats):
        with self._changed:
            self._granted = max(self._granted, self.beats + beats)
            self._changed.notify_all()

    def end(self):
        with self._changed:
            self.ending = True
            self._changed.notify_all()

    def run(self):
        while not self.ending:
            with self._changed:
                self._changed.wait_for(lambda: self.beats < self._granted or self.ending)
                self.beats += not self.ending
                self._changed.notify_all()
            time.sleep(_BEAT)

    def after(self, beat):
        """Waits a moment for a later beat than this, and returns the newest."""
        with self._changed:
            self._changed.wait_for(lambda: self.beats > beat, _BEAT)
            return self.beats


def _simulator(kind, **options):
    return kind(kind.Options(**options))


def _closed():
    raise ConnectionResetError


def _arrived(sock):
    """What can be read without waiting. It raises if the connection has ended."""
    return (sock.recv(65536) or _closed()) if select.select([sock], [], [], 0)[0] else b""


class Uploads:
    """One format's files, which go into a folder one after another."""

    def __init__(self, kind, made, folder, seed, **options):
        self.folder, self.sent = folder, []
        self._coming, self._lock = self._files(kind, made, seed, options), threading.Lock()

    def _files(self, kind, made, seed, options):
        for day in count():
            out, start = made / f"{kind.name}-{day}", START - timedelta(days=day)
            _simulator(kind, seed=seed + day, start=start, periods=4, out=out, **options).run()
            yield from sorted(path for path in out.iterdir() if path.is_file())

    @contextmanager
    def next(self):
        """The next file's content, and where the caller must put it."""
        with self._lock:
            self.sent.append(path := next(self._coming))
            yield path.read_bytes(), self.folder / path.name

    def drop_one(self):
        with self.next() as (content, target):
            target.with_name(".coming").write_bytes(content)
            target.with_name(".coming").rename(target)


class Peers:
    """`sent` has, by format, the files that hold all that was sent, and `acknowledged` the IPDR records' count."""

    def __init__(self, folder, ports, seed, node_folder, inbox):
        self._folder, self._ports, self._seed = folder, ports, 1000 * seed
        folder.mkdir()
        self.pace, self.acknowledged = Pace(), 0
        self.to_node = Uploads(GpehSimulator, folder, node_folder, self._seed, calls=4, subfiles=2)
        self.to_inbox = Uploads(UeTraceSimulator, folder, inbox, self._seed)
        self.sent = {"dxt-tickets": [], "dxt-events": [], "ebm": []}
        self.sent |= {"gpeh": self.to_node.sent, "ue-trace": self.to_inbox.sent}
        self.records = dict.fromkeys([1, 2, 3], 0)
        """How many each DXT link has sent."""
        self._failures, self._killed = [], False
        works = {
            "the pace": self.pace.run,
            "the IPDR exporter": self._ipdr,
            "the EBM node": self._ebm,
            "the uploader": self._files,
            "the feeder of tickets": lambda: self._dxt(TicketSimulator, link=1, mode=0),
            "the feeder of compressed tickets": lambda: self._dxt(TicketSimulator, link=2, mode=1),
            "the feeder of events": lambda: self._dxt(EventSimulator, link=3, mode=0),
        }
        self._threads = [
            threading.Thread(target=self._guarded, name=name, args=[work], daemon=True) for name, work in works.items()
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._killed = True
        self.pace.end()

    def _guarded(self, work):
        try:
            work()
        except Exception as error:
            self._failures.append(error)

    def end(self):
        """Each finishes what it has begun, with no help."""
        self.pace.end()
        for thread in self._threads:
            thread.join(PATIENCE)
            assert not thread.is_alive(), f"{thread.name} could not finish"
        if self._failures:
            raise self._failures[0]

    def _again(self):
        """For each try at a connection."""
        while not self._killed:
            yield
            time.sleep(_BEAT)

    def _beats(self, sock):
        """Each new beat until the end. It raises once the connection is broken."""
        seen = self.pace.beats
        while not self.pace.ending:
            seen, before = self.pace.after(seen), seen
            _arrived(sock)
            if seen > before:
                yield

    def _dxt_records(self, simulator, terms):
        """Each with its time in seconds."""
        for index in count():
            chance = np.random.default_rng([self._seed, terms.link, index])
            data, sizes, seconds = simulator.interval(terms, int(START.timestamp()) + 300 * index, chance)
            records = [data[start:end].tobytes() for start, end in pairwise([0, *sizes.cumsum()])]
            yield from zip(seconds.tolist(), records, strict=True)

    def _dxt(self, kind, link, mode):
        """A feeder that resends from the time that it is given. An interval takes several beats."""
        path = self._folder / f"{kind.name}-{link}"
        simulator = _simulator(kind, records=100, out=path)
        terms = simulator.request(link)._replace(mode=mode)
        coming, made = self._dxt_records(simulator, terms), []
        for _ in self._again():
            with suppress(OSError):
                with socket.create_connection((FRONT, self._ports["probes"]), PATIENCE) as sock:
                    sock.sendall(terms.block())
                    with sock.makefile("rb") as reader:
                        answer = reader.read(SIZE)
                if len(answer) < SIZE or not isinstance(grant := read_response(answer, "network"), Grant):
                    continue
                assert grant.terms == terms and grant.data.host == FRONT, grant
                compress = simulator.compressor(terms)

                def packed(records, start=grant.start, compress=compress):
                    data = b"".join(record for second, record in records if second >= start)
                    return data and compress(np.frombuffer(data, np.uint8))

                with socket.create_connection((FRONT, grant.data.port), PATIENCE) as sock:
                    sock.sendall(packed(made))
                    for _ in self._beats(sock):
                        made += islice(coming, _RECORDS)
                        sock.sendall(packed(made[-_RECORDS:]))
                    sock.shutdown(socket.SHUT_WR)
                    sock.recv(1)
                path.write_bytes(b"".join(record for _, record in made))
                self.sent[kind.name].append(path)
                self.records[link] = len(made)
                return

    def _ipdr(self):
        """An exporter from the specification alone: it resends from the last acknowledgement."""
        wire, made = Wire(), 0
        for _ in self._again():
            with suppress(OSError), socket.create_connection((FRONT, self._ports["cmts"]), PATIENCE) as sock:
                sock.sendall(wire.connect())
                sent, heard, seen = None, b"", self.pace.beats
                while not (self._killed or (self.pace.ending and self.acknowledged == made)):
                    if sent is None:
                        heard += sock.recv(65536) or _closed()
                    else:
                        seen, before = self.pace.after(seen), seen
                        heard += _arrived(sock)
                        made = min(made + _RECORDS * (seen > before), self.acknowledged + 500)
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
                        sock.sendall(wire.many(range(sent, made)))
                        sent = made
                return

    def _ebm_records(self):
        """The stream's header, and then events."""
        for number in count():
            simulator = _simulator(EbmSimulator, seed=self._seed + number, start=START, records=2000, out=self._folder)
            header, *parts = simulator.stream()
            if not number:
                yield header
            data = memoryview(b"".join(parts))
            while data:
                yield data[: (size := int.from_bytes(data[:2]))]
                data = data[size:]

    def _ebm(self):
        """A node that never resends. Each connection has the header, and goes on with the next events."""
        coming = self._ebm_records()
        made = [next(coming)]
        for _ in self._again():
            with suppress(OSError), socket.create_connection((FRONT, self._ports["sapc"]), PATIENCE) as sock:
                sock.sendall(made[0])
                for _ in self._beats(sock):
                    made += islice(coming, _RECORDS)
                    sock.sendall(b"".join(made[-_RECORDS:]))
                sock.shutdown(socket.SHUT_WR)
                sock.recv(1)
                (path := self._folder / "ebm").write_bytes(b"".join(made))
                self.sent["ebm"].append(path)
                return

    def _files(self):
        due = 1
        while not self.pace.ending:
            if self.pace.after(due - 1) >= due:
                due = self.pace.beats + _BEATS_FOR_A_FILE
                self.to_node.drop_one()
                self.to_inbox.drop_one()
