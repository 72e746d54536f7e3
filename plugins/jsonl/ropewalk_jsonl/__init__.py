"""The `jsonl` sink: a JSON object for each row."""

import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Sink, TextSink, arrays, hookimpl, json_lines


class JsonlSink(TextSink):
    """JSON Lines: one stream under `decode`, and rolled files in a folder for each table in the daemon."""

    name = "jsonl"
    extension = ".jsonl"
    one_file = True

    def lines(self, table: str, rows: pa.RecordBatch) -> bytes:
        return arrays.parts_of(pc.binary_join_element_wise(json_lines(table, rows), "\n", ""))[0].tobytes()


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [JsonlSink]
