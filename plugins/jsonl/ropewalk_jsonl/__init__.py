"""The `jsonl` sink: a JSON object for each row."""

from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import FileSink, FileWriter, Sink, arrays, hookimpl, json_lines

_ROWS_AT_ONCE = 8192


class _Lines(FileWriter):
    def write(self, table: str, rows: pa.RecordBatch) -> None:
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            lines = pc.binary_join_element_wise(json_lines(table, rows.slice(start, _ROWS_AT_ONCE)), "\n", "")
            self.file.write(arrays.parts_of(lines)[0].data)


class JsonlSink(FileSink):
    """JSON Lines: one stream under `decode`, and rolled files in a folder for each table in the daemon."""

    name = "jsonl"
    suffix = ".jsonl"
    one_file = True

    def writer(self, file: BinaryIO, table: str, schema: pa.Schema) -> FileWriter:
        return _Lines(file)


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [JsonlSink]
