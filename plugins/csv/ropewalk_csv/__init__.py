"""The `csv` sink: files that a spreadsheet may open safely."""

from collections.abc import Hashable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Batch, Sink, TextSink, csv_lines, family, hookimpl, note_of, plain_column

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

    def parts(self, batch: Batch) -> Iterable[tuple[str, Hashable, pa.RecordBatch]]:
        return [(batch.table, tuple((field.name, family(field.type)) for field in batch.rows.schema), batch.rows)]

    def header(self, schema: pa.Schema) -> bytes:
        return csv_lines([_harmless(pa.array([name])) for name in schema.names])

    def lines(self, table: str, rows: pa.RecordBatch) -> bytes:
        return csv_lines(list(map(_cells, rows.schema, rows.columns)))


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [CsvSink]
