"""Prints one table of speeds for all formats. Compare figures only within one run."""

import argparse
import importlib
import os
import platform
import sqlite3
import sys
from functools import partial
from pathlib import Path

import numpy as np
from tabulate import tabulate

from helpers.servers import POSTGRES_FOLDERS, Postgres
from measure import bare_copy, bare_insert, best_cpu_seconds, peak_memory, running, through, to_arrow, waits


def all_cases():
    modules = sorted(path.stem for path in Path(__file__).parent.glob("case_*.py"))
    return {case.name: case for module in modules for case in importlib.import_module(module).CASES}


def best_of(runs, measure):
    """The least of each figure, since other work on the machine can only add time."""
    return [min(figures) for figures in zip(*(measure() for _ in range(runs)), strict=True)]


def to_journal(case):
    with running(case, {}) as box:
        return through(case, box)


def to_sqlite(case, peaks):
    with running(case, {"db": {"type": "sqlite"}}) as box:
        journalled, stored = through(case, box)
        peaks.append(peak_memory(box))
        box.stop()
        return journalled, stored, bare_insert(box.state_dir / "records.db")


def latency(case, rate):
    with running(case, {"db": {"type": "sqlite"}}) as box:
        return np.percentile(waits(case, box, rate), 99)


def to_parquet(case, peaks):
    with running(case, {"lake": {"type": "parquet", "path": "lake", "roll_age": "500ms"}}) as box:
        seconds = through(case, box)
        peaks.append(peak_memory(box))
        return seconds


def to_postgres(case, server):
    url = server.database()
    with running(case, {"pg": {"type": "postgres", "url": url}}) as box:
        _, stored = through(case, box)
    return stored, bare_copy(url)


def decoding(case):
    format = case.load()
    assert to_arrow(format, case.data, case.file_name) >= case.count == case.plain()
    ours = partial(to_arrow, format, case.data, case.file_name)
    # In turns, since the machine's speed drifts.
    plain, ours = best_of(3, lambda: (best_cpu_seconds(case.plain, runs=1), best_cpu_seconds(ours, runs=2)))
    return {"plain": case.rate(plain), "to Arrow": case.rate(ours), "/ plain": f"{plain / ours:.1f}"}


def measured(kind, scale, steps, runs):
    case, peaks = kind(scale), []
    row, rate = {"format": case.name, "records": f"{case.count:,}"}, case.rate
    if "decode" in steps:
        row |= decoding(kind(scale / 4))
    if "journal" in steps:
        row["journal"] = rate(best_of(runs, lambda: to_journal(case))[0])
    if "sqlite" in steps:
        journalled, stored, bare = best_of(runs, lambda: to_sqlite(case, peaks))
        row |= {"with a sink": rate(journalled), "bare insert": rate(bare), "to SQLite": rate(stored)}
        row["/ bare"] = f"{bare / stored:.2f}"
        if "latency" in steps:
            row["99%, s"] = f"{latency(case, case.count / stored / 2):.2f}"
    if "parquet" in steps:
        row["to Parquet"] = rate(best_of(runs, lambda: to_parquet(case, peaks))[1])
    if "postgres" in steps:
        with Postgres(max(POSTGRES_FOLDERS) / "initdb") as server:
            stored, bare = best_of(runs, lambda: to_postgres(case, server))
        row |= {"bare COPY": rate(bare), "to PostgreSQL": rate(stored), "/ COPY": f"{bare / stored:.2f}"}
    return row | ({"MB": f"{max(peaks):.0f}"} if peaks else {})


def main():
    cases, steps = all_cases(), ["decode", "journal", "sqlite", "latency", "parquet"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", metavar="FORMAT", help=f"the start of: {', '.join(cases)}")
    parser.add_argument("--steps", default=",".join(steps), help="postgres is one more; latency needs sqlite")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the count of records")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    chosen = [case for name, case in cases.items() if name.startswith(tuple(arguments.formats) or "")]
    rows = []
    for case in chosen:
        rows.append(measured(case, arguments.scale, arguments.steps.split(","), arguments.runs))
        print(*rows[-1].values(), sep=" | ", file=sys.stderr)
    machine = f"{os.cpu_count()} cores, Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}"
    print(f"Thousand records a second; {machine}\n")
    print(tabulate(rows, "keys", "github", disable_numparse=True, stralign="right"))


if __name__ == "__main__":
    main()
