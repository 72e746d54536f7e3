"""Lets `decode` write one table as one file, with a sink that otherwise fills a folder."""

import pickle
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from ropewalk.ground.errors import RopewalkError
from ropewalk.model.tables import Batch
from ropewalk.sinks.base import Sink
from ropewalk.sinks.columns import family
from ropewalk.sinks.textfiles import TextSink

_COMPRESSIONS = {"": "none", ".gz": "gzip", ".zst": "zstd"}


def compression_named(out: Path, extension: str) -> str | None:
    """That which the name of a file asks for, or None if it is not the name of such a file."""
    return next((name for end, name in _COMPRESSIONS.items() if out.name.lower().endswith(extension + end)), None)


class OneTable(Sink):
    """The rows wait in a temporary file, since the header must name the columns that only later rows have."""

    def __init__(self, sink: TextSink) -> None:
        super().__init__(sink.options, sink.context)
        self._sink = sink
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        self._tables: set[str] = set()
        self._fields: dict[str, pa.Field] = {}
        self._batches = 0

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        # Rejects are told on standard error, and are no reason to withhold the rows.
        wanted = [batch for batch in batches if batch.table != "rejects" or self.options.tables == ("rejects",)]
        self._tables |= {batch.table for batch in wanted}
        if len(self._tables) > 1:
            tables = sorted(self._tables)
            raise RopewalkError(
                f"one file holds one table, and there are several, such as {', '.join(tables)};"
                f" choose one with `-s tables={tables[0]}`, or give a folder with --out"
            )
        for batch in wanted:
            for field in batch.rows.schema:
                if family(self._fields.setdefault(field.name, field).type) != family(field.type):
                    raise RopewalkError(f"the column {field.name} changes its type, so give a folder with --out")
            pickle.dump(batch.rows, self._spool)
            self._batches += 1

    def flush(self, force: bool) -> bool:
        if force:
            path, table = self._sink.options.path, "".join(self._tables)
            with open(sys.stdout.fileno(), "wb", closefd=False) if path.name == "-" else path.open("wb") as file:
                if self._batches:
                    writer = self._sink.writer(file, table, pa.schema(self._fields.values()))
                    for rows in self._widened():
                        writer.write(table, rows)
                    writer.finish()
        return force

    def _widened(self) -> Iterator[pa.RecordBatch]:
        self._spool.seek(0)
        for _ in range(self._batches):
            rows = pickle.load(self._spool)
            own = {field.name: (field, column) for field, column in zip(rows.schema, rows.columns, strict=True)}
            pairs = [own.get(name) or (field, pa.nulls(len(rows), field.type)) for name, field in self._fields.items()]
            yield pa.RecordBatch.from_arrays([column for _, column in pairs], schema=pa.schema(f for f, _ in pairs))

    def close(self) -> None:
        self._spool.close()
