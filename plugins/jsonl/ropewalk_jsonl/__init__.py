"""The `jsonl` sink: a JSON object for each row."""

import json
from typing import BinaryIO

import pyarrow as pa

from ropewalk.api import FileSink, FileWriter, Sink, hookimpl, json_values

_ROWS_AT_ONCE = 4096
_encode = json.JSONEncoder(ensure_ascii=False, check_circular=False).encode
# Legal in a JSON string, but some readers end a line at them, and terminals obey the C1 controls.
_UNSAFE = {code: f"\\u{code:04x}" for code in (*range(0x7F, 0xA0), 0x2028, 0x2029)}


class _Lines(FileWriter):
    def write(self, table: str, rows: pa.RecordBatch) -> None:
        names = ["table", *rows.schema.names]
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = rows.slice(start, _ROWS_AT_ONCE)
            columns = [
                json_values(field, array).tolist() for field, array in zip(part.schema, part.columns, strict=True)
            ]
            lines = [_encode(dict(zip(names, (table, *row), strict=True))) for row in zip(*columns, strict=True)]
            safe = [line if line.isascii() else line.translate(_UNSAFE) for line in lines]
            self.file.write("\n".join([*safe, ""]).encode())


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
