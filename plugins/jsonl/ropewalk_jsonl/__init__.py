"""The `jsonl` sink: a JSON object for each row."""

import io
import re
from collections.abc import Iterator
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Sink, TextSink, arrays, hookimpl, json_lines

_TIME = re.compile(rb'"time":(?:"([-\d:T]*))?')
"""The row's own `time` comes before any that a list's item may have."""
_READ_AT_ONCE = 1 << 20


class JsonlSink(TextSink):
    """JSON Lines: one stream under `decode`, and rolled files in a folder for each table in the daemon."""

    name = "jsonl"
    extension = ".jsonl"
    one_file = True

    def lines(self, table: str, rows: pa.RecordBatch) -> bytes:
        return arrays.parts_of(pc.binary_join_element_wise(json_lines(table, rows), "\n", ""))[0].tobytes()

    def times_in(self, file: BinaryIO, name: str) -> Iterator[pa.Array]:
        with io.BufferedReader(self.text_of(file, name), 1 << 16) as text:
            while lines := text.readlines(_READ_AT_ONCE):
                yield self.times_of(pa.array([found and found[1] for found in map(_TIME.search, lines)], pa.string()))


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [JsonlSink]
