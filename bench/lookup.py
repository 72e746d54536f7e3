"""How long `ropewalk trace` takes on five million rows, and what `decode` needs for a file ten times as large."""

import os
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

from case_rop import Gpeh
from measure import memory_of
from ropewalk.testing.daemon import COMMAND


def ropewalk(*arguments):
    """Runs it, and returns its peak memory in MB."""
    peak = 0
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None:
            peak = memory_of(process.pid, "VmHWM") or peak
            time.sleep(0.05)
    assert not process.returncode
    return peak


def trace(folder):
    db, many = folder / "records.db", ("--subscribers", 20000)
    ropewalk("simulate", "gpeh", "--out", folder, "--calls", 15000, "--periods", 8, *many)
    ropewalk("simulate", "dxt-tickets", "--out", folder / "tickets", "--records", 100_000, "--intervals", 24, *many)
    sink = ("--to", "sqlite", "--out", db, "-s", "indexes=imsi+time,ue_context+time")
    ropewalk("decode", "gpeh", *folder.glob("*.gz"), "-o", f"definitions={folder}/definitions", *sink)
    ropewalk("decode", "dxt-tickets", "-o", "version=1", folder / "tickets", *sink)
    with closing(sqlite3.connect(db)) as opened:
        tables = opened.execute("SELECT DISTINCT tbl FROM _ropewalk_columns").fetchall()
        rows = sum(opened.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for (table,) in tables)
    times = []
    for _ in range(5):
        began = time.perf_counter()
        shown = subprocess.run(
            [*COMMAND, "trace", "--db", db, "001010000000042"], capture_output=True, check=True
        ).stdout
        times.append(time.perf_counter() - began)
    print(
        f"trace: {shown.count(os.linesep.encode()):,} lines from {rows:,} rows "
        f"in {min(times):.2f} to {max(times):.2f} s"
    )


def memory(folder):
    case = Gpeh(1)
    options = [word for key, value in case.options.items() for word in ("-o", f"{key}={value}")]
    for times in (1, 10):
        path = folder / case.file_name
        path.write_bytes(case.data[:-10] * times + case.data[-10:])
        peak = ropewalk("decode", "gpeh", *options, path, "--out", os.devnull)
        print(f"decode gpeh: {path.stat().st_size / 1e6:.0f} MB in {peak:.0f} MB of memory")


if __name__ == "__main__":
    for measure in (memory, trace):
        with tempfile.TemporaryDirectory(prefix="ropewalk-bench-") as name:
            measure(Path(name))
