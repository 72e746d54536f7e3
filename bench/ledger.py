"""Prints the share of the time that the ledger takes, on the way into the journal and from there into a sink.

Both ways run in this process, with a stopwatch round each of the ledger's calls. The two shares come from one run, so
other work on the machine counts on both sides.
"""

import argparse
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from unittest.mock import patch

import yaml
from tabulate import tabulate

from ropewalk.api import Chunk, Clock, Origin
from ropewalk.config.model import Config
from ropewalk.delivery.account import Account
from ropewalk.delivery.courier import Courier
from ropewalk.formats.decoding import Decoder
from ropewalk.formats.unpacking import BLOCK
from ropewalk.journal.receipts import Receipts
from ropewalk.journal.writer import Journal
from run import all_cases

SINKS = {"sqlite": {"type": "sqlite"}, "parquet": {"type": "parquet", "path": "lake"}}
LEDGER = {Receipts: ("checkpoint", "committed", "fold"), Decoder: ("_fates",), Account: ("plan", "settle")}


def shares(work):
    """Of the processor's time and of the time on the clock, which includes the wait for a sync."""
    spent = Counter()

    def timed(function):
        def call(*arguments):
            cpu, wall = time.thread_time(), time.perf_counter()
            result = function(*arguments)
            spent.update(cpu=time.thread_time() - cpu, wall=time.perf_counter() - wall)
            return result

        return call

    with ExitStack() as stack:
        for owner, names in LEDGER.items():
            for name in names:
                stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        cpu, wall = time.process_time(), time.perf_counter()
        work()
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    return f"{spent['cpu'] / cpu:.1%} / {spent['wall'] / wall:.1%}"


def into_journal(case, journal):
    framer = case.load().framer(Origin(case.file_name))
    for at in range(0, len(case.data), BLOCK):
        pieces, now = framer.feed(case.data[at : at + BLOCK]), int(1000 * time.time())
        journal.append([Chunk(journal.id, 0, "in", case.format, "bench", now, each) for each in pieces], {}).wait()


def into_sink(courier):
    while courier.work():
        pass
    courier.close()


def measured(case, folder):
    values = {"state_dir": ".", "plugins": [*case.plugins, *SINKS], "sources": {"in": case.source(folder)}}
    (folder / "ropewalk.yaml").write_text(yaml.safe_dump(values | {"sinks": SINKS}))
    config = Config.load(folder / "ropewalk.yaml", None)
    with closing(Journal(folder, config.settings.journal, Clock())) as journal:
        journal.start()
        couriers = {name: Courier(config, name) for name in SINKS}
        for courier in couriers.values():
            courier.work()
        row = {"format": case.name, "journal": shares(lambda: into_journal(case, journal))}
        journal.drain(60)
        return row | {name: shares(lambda each=each: into_sink(each)) for name, each in couriers.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", metavar="FORMAT", help="the start of a name, as for run.py")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the count of records")
    arguments, rows = parser.parse_args(), []
    for name, case in all_cases().items():
        if name.startswith(tuple(arguments.formats) or ""):
            with tempfile.TemporaryDirectory(prefix="ropewalk-bench-") as folder:
                rows.append(measured(case(arguments.scale), Path(folder)))
    print("The ledger's share of processor time / of time on the clock\n")
    print(tabulate(rows, "keys", "github"))


if __name__ == "__main__":
    main()
