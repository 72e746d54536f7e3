"""The `csv` sink: files that a spreadsheet may open safely."""

import csv
import io
import sys
from collections.abc import Hashable, Iterable, Iterator
from itertools import islice
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Batch, Sink, TextSink, csv_lines, family, hookimpl, note_of, plain_column

_READ_AT_ONCE = 4096

# Some spreadsheets start a new cell at a semicolon, a tab or a line's end, even inside quotes.
_FORMULA = r"""(^|[;\t\r\n])( *["'=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}])"""


def _harmless(texts: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(texts, _FORMULA, r"\1'\2")


def _cells(field: pa.Field, array: pa.Array) -> pa.Array:
    plain, kind = plain_column(field, array), family(field.type)
    if kind == "json" or note_of(field, "json"):
        return _harmless(pc.replace_substring(plain, ";", r"\u003b"))
    return _harmless(plain) if kind == "text" else plain


class CsvSink(TextSink):
    """Rolled files in a folder for each table. A new column starts a new file."""

    name = "csv"
    extension = ".csv"
    folders_are_tables = True

    def parts(self, batch: Batch) -> Iterable[tuple[str, Hashable, pa.RecordBatch]]:
        return [(batch.table, tuple((field.name, family(field.type)) for field in batch.rows.schema), batch.rows)]

    def header(self, schema: pa.Schema) -> bytes:
        return csv_lines([_harmless(pa.array([name])) for name in schema.names])

    def lines(self, table: str, rows: pa.RecordBatch) -> bytes:
        return csv_lines(list(map(_cells, rows.schema, rows.columns)))

    def times_in(self, file: BinaryIO, name: str) -> Iterator[pa.Array]:
        # Python's reader has no limit on a row's length, and starts no threads that would outlive a pause.
        csv.field_size_limit(sys.maxsize)
        with io.TextIOWrapper(self.text_of(file, name), "utf-8", newline="") as text:
            rows = csv.reader(text, strict=True)
            try:
                header = next(rows, [])
                at = header.index("time") if "time" in header else len(header)
                while times := ["".join(row[at : at + 1]) for row in islice(rows, _READ_AT_ONCE)]:
                    yield self.times_of(pa.array(times, pa.string()))
            except csv.Error as error:
                raise ValueError(f"it is not CSV: {error}") from None


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [CsvSink]
