"""Compares what the sinks hold with what was sent."""

import sqlite3
from collections import Counter
from contextlib import closing

import pyarrow.parquet as pq

from helpers.commands import ropewalk
from ropewalk_ebm.simulate import MADE_UP

_OF_THE_WAY = {"source", "record_id", "name", "period", "peer", "feeder_link_id"}
"""Columns that say how a record came, and not what it holds."""


def _contents(path, prefix):
    found = Counter()
    with closing(sqlite3.connect(path)) as db:
        for (table,) in db.execute(
            "SELECT DISTINCT tbl FROM _ropewalk_columns WHERE tbl GLOB ?", [prefix + "*"]
        ).fetchall():
            rows = db.execute(f"SELECT * FROM {table}")
            names = [each[0] for each in rows.description]
            # An EBM stream has a header for each connection, and takes its dates from our clock.
            for row in () if table == "ebm_stream_header" else rows:
                own = {name: value for name, value in zip(names, row, strict=True) if name not in _OF_THE_WAY}
                own["time"] = own["time"][11:] if prefix == "ebm_" else own["time"]
                found[table, hash(tuple(sorted(each for each in own.items() if each[1] is not None)))] += 1
    return found


def _tables(difference):
    return dict(Counter(table for table, _ in difference.elements()))


def watch_journal(box):
    """A full disk has delivered chunks pruned early, so a trigger keeps a list of all."""
    with closing(sqlite3.connect(box.state_dir / "journal.db", timeout=30)) as db:
        db.executescript(
            """CREATE TABLE seen (number PRIMARY KEY, source, records);
               CREATE TRIGGER see AFTER INSERT ON chunks
               BEGIN INSERT OR REPLACE INTO seen VALUES (new.number, new.source, new.records); END;"""
        )


def verdict(box, peers, definitions):
    """Raises if anything is lost, doubled or invented, and else returns the count of rows by format."""
    stored, counts = box.folder / "out/records.db", {}
    for format, prefix, options in (
        ("dxt-tickets", "dxt_ticket", ["-o", "version=1"]),
        ("dxt-events", "dxt_event", []),
        ("ebm", "ebm_", ["-o", f"definitions={MADE_UP}"]),
        ("gpeh", "gpeh_", ["-o", f"definitions={definitions}"]),
        ("ue-trace", "ue_trace_", []),
    ):
        out = box.folder / f"sent/{format}.db"
        done = ropewalk("decode", format, *peers.sent[format], *options, "--to", "sqlite", "--out", out)
        assert done.returncode == 0, done.stderr
        sent, found = _contents(out, prefix), _contents(stored, prefix)
        assert found and not found - sent, f"doubled or invented: {_tables(found - sent)}"
        assert format == "ebm" or not sent - found, f"lost: {_tables(sent - found)}"
        counts[format] = found.total()
        if format == "ebm":
            counts["ebm, sent and never journalled"] = (sent - found).total()

    assert [counts[each] for each in ("dxt-tickets", "dxt-events")] == [
        6000 * len(peers.sent[each]) for each in ("dxt-tickets", "dxt-events")
    ]
    assert counts["ebm, sent and never journalled"] < counts["ebm"]

    def query(sql, path=stored):
        return [tuple(row.values()) for row in box.query(sql, path=path)]

    # EBM promises only what reached the journal.
    journalled = "SELECT source, records - lag(records, 1, 0) OVER (ORDER BY number) AS n FROM seen"
    ((wanted,),) = query(f"SELECT sum(n) FROM ({journalled}) WHERE source = 'sapc'", "journal.db")
    ((headers,),) = query("SELECT count(*) FROM ebm_stream_header")
    assert wanted == counts["ebm"] + headers, (wanted, counts, headers)

    usage = query("SELECT sequence, octets FROM ipdr_usage ORDER BY 1")
    assert usage and usage == [(number, number) for number in range(peers.acknowledged)], (
        len(usage),
        peers.acknowledged,
    )
    counts["ipdr"] = len(usage)

    # A broken connection leaves half a record, and nothing else may be rejected.
    reasons = [reason for (reason,) in query("SELECT DISTINCT reason FROM rejects")]
    assert all(reason.startswith("it ends inside a record") for reason in reasons), reasons

    for (table,) in query("SELECT DISTINCT tbl FROM _ropewalk_columns"):
        ids = sorted(id for (id,) in query(f"SELECT record_id FROM {table}"))
        files = (box.folder / "out/lake" / table).glob("*/*.parquet")
        in_lake = [id for path in files for id in pq.ParquetFile(path).read(["record_id"])[0].to_pylist()]
        assert sorted(in_lake) == ids and len(set(ids)) == len(ids), f"{table}: {len(in_lake)} and {len(ids)}"
    return counts
