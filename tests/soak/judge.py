"""Compares SQLite's rows with what was sent, and those of the other sinks with SQLite's."""

import json
import sqlite3
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from helpers.commands import ropewalk
from ropewalk_ebm import simulate as ebm
from ropewalk_gpeh import simulate as gpeh
from soak.box import PATIENCE
from soak.stores import differences, read_export, read_lake, read_postgres, read_sqlite, some

_OF_THE_WAY = {"source", "record_id", "name", "period", "peer", "feeder_link_id"}
"""Columns that say how a record came, and not what it holds."""
_FORMATS = {
    "dxt-tickets": ("dxt_ticket", ["-o", "version=1"]),
    "dxt-events": ("dxt_event", []),
    "ebm": ("ebm_", ["-o", f"definitions={ebm.MADE_UP}"]),
    "gpeh": ("gpeh_", ["-o", f"definitions={gpeh.MADE_UP}"]),
    "ue-trace": ("ue_trace_", []),
}
"""What each one's tables begin with, and its flags for `decode`."""
NOT_JOURNALLED = "ebm, sent and never journalled"


def _contents(tables, prefix):
    found = Counter()
    # An EBM stream has a header for each connection, and takes its dates from our clock.
    for table in (each for each in tables if each.startswith(prefix) and each != "ebm_stream_header"):
        for row in tables[table]:
            own = {name: value for name, value in sorted(row.items()) if name not in _OF_THE_WAY}
            own["time"] = own["time"][11:] if prefix == "ebm_" else own["time"]
            if "file_set" in own:
                own["file_set"] = own["file_set"].rpartition("/")[2]  # Its folder differs.
            found[f"{table} {own}"] += 1
    return found


def against_sent(format, sent, stored):
    """Returns the differences, and the counts of rows that are stored and that are not."""
    wanted, found = (_contents(tables, _FORMATS[format][0]) for tables in (sent, stored))
    lost = list((wanted - found).elements())
    lines = some(f"{format}: rows doubled, changed or invented", list((found - wanted).elements()))
    # EBM promises only what reached the journal.
    lines += some(f"{format}: rows lost", lost if format != "ebm" else [])
    return lines, found.total(), len(lost)


def against_sqlite(stored, lake, exports, url):
    stores = {
        "SQLite": lambda: stored,
        "the lake": lambda: read_lake(lake),
        "the export": lambda: read_export(exports),
        "PostgreSQL": lambda: read_postgres(url),
    }
    return [f"{name}, {line}" for name, read in stores.items() for line in differences(stored, read())]


def watch_journal(box):
    """Delivered chunks are pruned, so a trigger keeps a list of all."""
    with closing(sqlite3.connect(box.state_dir / "journal.db", timeout=PATIENCE)) as db:
        db.executescript(
            """CREATE TABLE seen (number PRIMARY KEY, source, records);
               CREATE TRIGGER see AFTER INSERT ON chunks
               BEGIN INSERT OR REPLACE INTO seen VALUES (new.number, new.source, new.records); END;"""
        )


def _decoded(site, format):
    out = site.folder / f"sent/{format}.db"
    done = ropewalk("decode", format, *site.peers.sent[format], *_FORMATS[format][1], "--to", "sqlite", "--out", out)
    assert done.returncode == 0, done.stderr
    return read_sqlite(out)


def _counted(site, stored, counts):
    """The checks that do not rest on `decode`."""
    records, box = site.peers.records, site.box
    journalled = "SELECT source, records - lag(records, 1, 0) OVER (ORDER BY number) AS n FROM seen"
    (ebm_records,) = box.query(f"SELECT sum(n) AS n FROM ({journalled}) WHERE source = 'sapc'", path="journal.db")
    wanted = {
        "dxt-tickets": records[1] + records[2],
        "dxt-events": records[3],
        "ebm": (ebm_records["n"] or 0) - len(stored.get("ebm_stream_header", [])),
    }
    lines = [f"{format}: {counts[format]} rows, not {n}" for format, n in wanted.items() if counts[format] != n]
    lines += [f"{format}: no rows at all" for format in [*_FORMATS, "ipdr"] if not counts[format]]
    if counts[NOT_JOURNALLED] >= counts["ebm"]:
        lines.append(f"ebm: {counts[NOT_JOURNALLED]} events never reached the journal, and only {counts['ebm']} did")
    usage = Counter((row["sequence"], row["octets"]) for row in stored.get("ipdr_usage", []))
    acknowledged = Counter((number, number) for number in range(site.peers.acknowledged))
    lines += some("ipdr: acknowledged records lost", list((acknowledged - usage).elements()))
    return lines + some("ipdr: records doubled, changed or invented", list((usage - acknowledged).elements()))


def against_ledger(site, stored):
    """The ledger must balance, agree with every store, and agree with what the judge has counted by itself."""
    done = site.box.run("audit", "--json", "--verify")
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    faults = [row for row in rows if row.get("difference") or row.get("balances") is False]
    lines = some("ledger: lines that are wrong", faults)
    if done.returncode and not faults:
        lines.append(f"ledger: audit ended with status {done.returncode} {done.stderr}")
    journalled = "SELECT source, records - lag(records, 1, 0) OVER (ORDER BY number) AS n FROM seen"
    sums = site.box.query(f"SELECT source, sum(n) AS n FROM ({journalled}) GROUP BY source", path="journal.db")
    rejects = Counter(row["source"] for row in stored.get("rejects", []))
    for source, records in ((each["source"], each["n"]) for each in sums if each["source"]):
        for sink in site.box.config["sinks"]:
            own = [row for row in rows if (row["source"], row["sink"]) == (source, sink)]
            wanted = {"stored": records, "rejected": rejects[source], "filtered": 0, "waiting": 0, "missed": 0}
            counted = {name: sum(row[name] for row in own) for name in wanted}
            # Only a crash while the state directory is full may leave an opening balance, whose rejects are unknown.
            if any(row["opening"] for row in own):
                if f"sinks/{sink}/ledger.db: " not in site.box.log:
                    lines.append(f"ledger: {sink} has an opening balance, although its ledger could be written")
                for counts in (wanted, counted):
                    counts["stored"] += counts.pop("rejected")
            if counted != wanted:
                lines.append(f"ledger: from {source} to {sink} it has {counted}, not {wanted}")
    return lines


def verdict(site):
    """Returns a line for each thing that is lost, doubled, changed or invented, and the count of rows by format."""
    stored, lines, counts = read_sqlite(site.database), [], {}
    with ThreadPoolExecutor(2) as pool:
        for format, sent in zip(_FORMATS, pool.map(lambda each: _decoded(site, each), _FORMATS), strict=True):
            own, counts[format], absent = against_sent(format, sent, stored)
            lines += own
            if format == "ebm":
                counts[NOT_JOURNALLED] = absent
    counts["ipdr"] = len(stored.get("ipdr_usage", []))
    lines += _counted(site, stored, counts) + against_ledger(site, stored)
    # A broken connection leaves half a record, and nothing else may be rejected.
    rejects = [(row["source"], row["reason"]) for row in stored.get("rejects", [])]
    halves = ("probes", "sapc", "cmts")
    lines += some(
        "rejects",
        [each for each in rejects if each[0] not in halves or not each[1].startswith("it ends inside a record")],
    )
    return lines + against_sqlite(stored, site.lake, site.sweeper.folders, site.url), counts
