import json

import pyarrow as pa

from ropewalk.api import TIME, Batch, SinkContext
from ropewalk_jsonl import JsonlSink


def test_values_are_as_the_design_says(tmp_path):
    columns = {
        "big": pa.array([2**64 - 1, None], pa.uint64()),
        "ms": pa.array([1773531900000, 2**62], TIME),
        "us": pa.array([1773531900274000, 1773531900274010], pa.timestamp("us", "UTC")),
        "ns": pa.array([1773531900000000000, 1773531900000000100], pa.timestamp("ns", "UTC")),
        "raw": [b"\0\xff", None],
        "text": ["größe\u2028\x9b", "\n"],
        "float": [float("inf"), 0.1],
    }
    sink = JsonlSink(JsonlSink.Options(path=tmp_path / "out"), SinkContext("jsonl", None))
    sink.open()
    sink.write([Batch("t", pa.record_batch(columns))], "")
    sink.flush(True)
    rows = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
    assert {name: [row[name] for row in rows] for name in rows[0]} == {
        "table": ["t", "t"],
        "big": [2**64 - 1, None],
        "ms": ["2026-03-14T23:45:00.000Z", 2**62],
        "us": ["2026-03-14T23:45:00.274Z", "2026-03-14T23:45:00.274010Z"],
        "ns": ["2026-03-14T23:45:00.000Z", "2026-03-14T23:45:00.000000100Z"],
        "raw": ["00ff", None],
        "text": ["größe\u2028\x9b", "\n"],
        "float": ["Infinity", 0.1],
    }
