"""How a running collector behaves: start-up, idling, and memory with more volume and with a backlog.

The load is one EBM stream, which has the widest rows of the streams, into SQLite.
"""

import argparse
import sqlite3
import subprocess
import time
from contextlib import closing
from pathlib import Path

from case_ebm import Ebm
from measure import peak_memory, processes, running
from ropewalk.journal.state import Position, read_state, write_state
from ropewalk.testing.daemon import COMMAND

SINKS = {"db": {"type": "sqlite"}}


def cpu_seconds(pids):
    return (
        sum(int(path.read_text().split()[0]) for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/schedstat"))
        / 1e9
    )


def figures(box, records, work):
    pids = processes(box)
    cpu, began = cpu_seconds(pids), time.perf_counter()
    work()
    seconds, cpu = time.perf_counter() - began, cpu_seconds(pids) - cpu
    peak = peak_memory(box)
    return f"{1e6 * seconds / records:.1f} µs a record ({1e6 * cpu / records:.1f} of CPU), {peak:.0f} MB"


def help_time():
    def once():
        began = time.perf_counter()
        subprocess.run([*COMMAND, "--help"], capture_output=True, check=True)
        return time.perf_counter() - began

    print(f"--help: {min(once() for _ in range(5)):.2f} s")


def volume(case, times):
    def work():
        for _ in range(times):
            case.send(box)
        box.settle(times * case.count, 600)

    with running(case, SINKS) as box:
        if times == 1:
            before = cpu_seconds(pids := processes(box))
            time.sleep(10)
            print(f"idle: {10 * (cpu_seconds(pids) - before):.2f}% of a core")
        shown = figures(box, times * case.count, work)
    print(f"{times * case.count:,} records: {shown}")


def backlog(case, size):
    """The journal is filled with copies of one stream's chunks, and the sink is watched over the first of them."""
    with running(case, {}, journal={"max_size": 2 * size}) as box:
        case.send(box)
        box.settle(case.count)
        box.stop()
        with closing(sqlite3.connect(box.state_dir / "journal.db", isolation_level=None)) as db:
            db.execute("PRAGMA synchronous = OFF")
            chunks, records = (state := read_state(db)).newest
            for copy in range(1, size // len(case.data) + 1):
                columns = f"number + {copy * chunks}, received, records + {copy * records}, source, stream, mark"
                db.execute(
                    f"INSERT INTO chunks SELECT {columns}, checksum, head, data FROM chunks WHERE number <= {chunks}"
                )
                write_state(db, state._replace(newest=Position((copy + 1) * chunks, (copy + 1) * records)))
        box.configure(plugins=[*case.plugins, "sqlite"], sinks=SINKS)
        first = box.start().wait_for(lambda status: status["sinks"]["db"]["rows"])["sinks"]["db"]["rows"]
        count = 4 * case.count
        shown = figures(box, count, lambda: box.wait_for(lambda now: now["sinks"]["db"]["rows"] >= first + count, 600))
        print(f"with {box.status()['journal']['bytes'] / 1e9:.1f} GB waiting: {shown}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backlog", type=float, default=5, help="in GB, of which the temporary folder needs as much")
    arguments, case = parser.parse_args(), Ebm(0.25)
    help_time()
    volume(case, 1)
    volume(case, 10)
    backlog(case, int(arguments.backlog * 1e9))
