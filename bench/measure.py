"""The measurements that every format shares."""

import gc
import multiprocessing
import sqlite3
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import psycopg

from ropewalk.delivery.feed import MAX_BATCH
from ropewalk.formats.decoding import Decoder
from ropewalk.formats.framing import Origin
from ropewalk.formats.unpacking import BLOCK
from ropewalk.model.chunks import Chunk
from ropewalk.testing import Appliance


def best_cpu_seconds(work, runs):
    times = []
    for _ in range(runs):
        gc.collect()
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def to_arrow(format, data, name="bench"):
    """Frames and decodes in blocks and batches of the daemon's sizes, and returns the count of rows."""
    framer, decoder = format.framer(Origin(name)), Decoder(lambda _: format)
    rows, chunks, size = 0, [], 0
    for at in range(0, len(data), BLOCK):
        last = at + BLOCK >= len(data)
        for piece in framer.feed(data[at : at + BLOCK]) + (framer.finish() if last else []):
            chunks.append(Chunk("0" * 32, at + len(chunks), "bench", format.name, name, 0, piece))
            size += len(piece.data)
        if size >= MAX_BATCH or last:
            decoded = decoder.decode(chunks)
            assert not decoded.reasons, decoded.reasons
            rows += sum(len(batch.rows) for batch in decoded.batches)
            chunks, size = [], 0
    return rows


@contextmanager
def running(case, sinks, **config):
    with tempfile.TemporaryDirectory(prefix="ropewalk-bench-") as folder:
        plugins = [*case.plugins, *(sink["type"] for sink in sinks.values())]
        sources = {"in": case.source(Path(folder))}
        with Appliance(Path(folder), plugins=plugins, sources=sources, sinks=sinks, **config) as box:
            box.start().settle()
            yield box


def through(case, box):
    """Seconds from the first byte until the journal has it all, and until every sink has.

    The peer is a process of its own, with its bytes made beforehand.
    """
    case.prepare(box)
    peer = multiprocessing.get_context("fork").Process(target=case.send, args=[box])
    began = time.perf_counter()
    peer.start()
    box.wait_for(lambda status: status["journal"]["records"] >= case.count, 600)
    if case.acknowledged:
        peer.join()
    journalled = time.perf_counter() - began
    status = box.settle(case.count, 600)
    stored = time.perf_counter() - began
    peer.join()
    assert peer.exitcode == 0
    assert not any(sink["rejects"] for sink in status["sinks"].values()), status
    return journalled, stored


def waits(case, box, rate):
    """For each hundredth record, the seconds from when it is due to be sent until a query of SQLite finds as many."""
    case.prepare(box, rate)
    peer = multiprocessing.get_context("fork").Process(target=case.send, args=[box, rate])
    began, seen = time.monotonic(), [(0, 0)]
    peer.start()
    with closing(sqlite3.connect(box.state_dir / "records.db")) as db:
        while seen[-1][1] < case.count:
            assert seen[-1][0] < case.count / rate + 120, "the records did not all arrive"
            time.sleep(0.02)
            tables = db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns").fetchall()
            rows = sum(db.execute(f"SELECT max(_rowid_) FROM {table}").fetchone()[0] or 0 for (table,) in tables)
            seen.append((time.monotonic() - began, rows))
    peer.join()
    assert peer.exitcode == 0
    assert not box.count("rejects")
    times, counts = np.array(seen).T
    numbers = np.arange(0, case.count, 100)
    return times[counts.searchsorted(numbers, "right")] - case.sent_at(numbers, rate)


def bare_insert(path):
    """Seconds that `executemany` takes for the rows of this database, with the rows ready as tuples.

    It gets the same tables and settings, and one transaction for each 100,000 rows.
    """
    seconds = 0
    with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(path.with_name("bare.db"))) as db:
        db.executescript(
            "PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -16384"
        )
        query = "SELECT name, sql FROM sqlite_master WHERE type = 'table' AND name NOT GLOB '_ropewalk*'"
        for name, sql in source.execute(query).fetchall():
            db.execute(sql)
            found = source.execute(f'SELECT * FROM "{name}"')
            while rows := found.fetchmany(100_000):
                began = time.perf_counter()
                with db:
                    db.executemany(f'INSERT INTO "{name}" VALUES ({",".join("?" * len(rows[0]))})', rows)
                seconds += time.perf_counter() - began
    return seconds


def bare_copy(url):
    """Seconds that COPY takes for the rows of this database, with their text ready, into tables with the same key."""
    seconds = 0
    with psycopg.connect(url, autocommit=True) as db:
        for (table,) in db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns").fetchall():
            with db.cursor().copy(f'COPY "{table}" TO STDOUT') as copy:
                lines = list(map(bytes, copy))
            blocks = [b"".join(lines[at : at + 10_000]) for at in range(0, len(lines), 10_000)]
            db.execute(f'CREATE TABLE bare (LIKE "{table}" INCLUDING ALL)')
            began = time.perf_counter()
            with db.cursor().copy("COPY bare FROM STDIN") as copy:
                for block in blocks:
                    copy.write(block)
            seconds += time.perf_counter() - began
            db.execute(f'DROP TABLE bare, "{table}"')
    return seconds


def memory_of(pid, figure):
    """In MB. VmHWM is the peak of what is resident."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith(figure)), 0)


def processes(box):
    status = box.status()
    return [status["pid"], *(sink["pid"] for sink in status["sinks"].values())]


def peak_memory(box):
    return sum(memory_of(pid, "VmHWM") for pid in processes(box))
