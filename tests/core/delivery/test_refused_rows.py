"""A sink refuses single rows, and the core makes rejects of just their records."""

import json

import numpy as np

from helpers.words import SOURCES, send
from ropewalk.api import Chunk, Format, Piece
from ropewalk.formats.decoding import Decoder

JOURNAL = "0" * 32


class Twice(Format):
    """Each byte gives a row in two tables. A question mark is also kept for a replay."""

    name = "twice"

    def decode(self, records, out):
        for table in ("first", "second"):
            out.plain(table, records, [{"letter": data.decode()} for data in records])
        out.defer(records[records.byte(0) == ord("?")], "not known yet")


def decode(letters, refused, **how):
    chunk = Chunk(JOURNAL, 1, "in", "twice", "peer", 0, Piece(letters, count=len(letters)))
    rows = {(table, f"{chunk.id}-{position:05x}"): "no" for table, position in refused}
    if "replay" in how:
        how["replay"] = {chunk.id: how["replay"]}
    decoded = Decoder(lambda _: Twice(Twice.Options())).decode([chunk], refused_rows=rows, **how)
    found = {batch.table: batch.rows.to_pydict() for batch in decoded.batches}
    return decoded, found, decoded.pending.get(chunk.id)


def test_a_record_is_withheld_from_all_its_tables_and_replayed_into_all():
    decoded, found, held = decode(b"a?c", [("first", 1), ("second", 1)])
    assert found["first"]["letter"] == found["second"]["letter"] == ["a", "c"]
    assert found["rejects"]["raw"] == [b"?"]
    assert found["rejects"]["reason"] == ["no (record_id 000000000000000-0000000001-00001)"]
    assert (decoded.reasons, decoded.row_count, held.tolist()) == ({"no": 1}, 4, [1])
    _, found, _ = decode(b"a?c", [], replay=held)
    assert {table: rows["letter"] for table, rows in found.items()} == {"first": ["?"], "second": ["?"]}


def test_a_row_that_a_replay_is_refused_again_stays_held():
    _, found, held = decode(b"abc", [("second", 2)], replay=np.array([1, 2]))
    assert (found["first"]["letter"], held.tolist()) == (["b"], [2])


def test_a_refused_report_is_left_out_and_counted():
    decoded, found, held = decode(b"abc", [("first", 0), ("first", 1), ("rejects", 0)])
    assert (found["rejects"]["raw"], held.tolist()) == ([b"b"], [0, 1])
    assert (decoded.reasons, decoded.counters) == ({"no": 2}, {"unreported_rejects": 1})


def test_a_refused_row_takes_no_neighbour_along(appliance):
    box = appliance(["words"], SOURCES, sinks={"list": {"type": "list", "path": "list.txt"}}).start()

    def listed(table):
        lines = (box.state_dir / "list.txt").read_text().splitlines()
        return [word for own, word in map(json.loads, lines) if own == table]

    send(box, "a", "odd", "b", "odd", "c")
    sink = box.settle()["sinks"]["list"]
    assert listed("words") == ["a", "b", "c"]
    reason = "sink list cannot take a row of words: it is odd"
    assert (sink["rows"], sink["held"], sink["rejects"], sink["last_error"]) == (3, 2, {reason: 2}, None)
    assert [each.startswith(f"{reason} (record_id ") for each in listed("rejects")] == [True, True]

    assert box.run("replay").returncode == 1
    (box.state_dir / "tolerant").touch()
    assert box.run("replay").returncode == 0
    assert listed("words") == ["a", "b", "c", "odd", "odd"]

    # A sink that names rows which it never got must not be asked for ever.
    send(box, "confused")
    assert box.settle()["sinks"]["list"]["held"] == 1
