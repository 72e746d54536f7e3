"""Divides rows by day, and gathers them into row groups."""

import fcntl
import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from ropewalk.api import Batch, FileSink, FileWriter, arrays, with_wild_times_apart
from ropewalk_parquet.columns import DAY
from ropewalk_parquet.table import OLD_LIST, TableFolder

_GATHERED = 24 << 20
"""Bytes that wait in memory for their row groups, in all files together."""
_LOOSE_BATCHES = 32
_DAYS_AT_ONCE = 32
_NO_DAY = 0
"""1970-01-01 stands in, since readers take the type of `utc_day` from the folders' names."""


class _File(FileWriter):
    def __init__(self, file: BinaryIO, schema: pa.Schema) -> None:
        import pyarrow.parquet as pq

        super().__init__(file)
        texts = [field.name for field in schema if pa.types.is_string(field.type) and field.name != "record_id"]
        self._writer = pq.ParquetWriter(file, schema, compression="zstd", use_dictionary=texts)
        self._joined: list[pa.RecordBatch] = []
        self._loose: list[pa.RecordBatch] = []
        self.gathered = 0

    def write(self, table: str, rows: pa.RecordBatch) -> None:
        self._loose.append(rows)
        self.gathered += rows.get_total_buffer_size() + 256 * rows.num_columns
        if len(self._loose) >= _LOOSE_BATCHES:
            # A batch of a few rows takes far more memory than its values.
            self._joined += pa.Table.from_batches(self._loose).combine_chunks().to_batches()
            self._loose = []
            self.gathered = sum(each.nbytes + 256 * each.num_columns for each in self._joined)

    def end_row_group(self) -> None:
        if batches := self._joined + self._loose:
            self._writer.write_table(pa.Table.from_batches(batches))
        self._joined, self._loose, self.gathered = [], [], 0

    def finish(self) -> None:
        self.end_row_group()
        self._writer.close()

    def abandon(self) -> None:
        with suppress(OSError, ValueError):
            self._writer.close()


def _days(rows: pa.RecordBatch) -> arrays.Ints:
    if not pa.types.is_timestamp(rows["time"].type):
        return np.full(len(rows), _NO_DAY)
    days = rows["time"].cast(pa.timestamp(rows["time"].type.unit)).cast(pa.date32(), safe=False).cast(pa.int32())
    return arrays.numbers_of(days, _NO_DAY)


class ParquetSink(FileSink):
    """Parquet files with zstd, in folders by table and day."""

    name = "parquet"
    suffix = ".parquet"
    folders_are_tables = True

    def open(self) -> str | None:
        self._folders: dict[str, TableFolder] = {}
        self._rolling: set[str] = set()
        self._files: list[_File] = []
        cursor = super().open()
        if self.context.journal:
            # An upgrade, or a kill right after a roll, may have left a folder that readers stumble over.
            assert self.state_folder
            self._rolling = {path.stem for path in self.state_folder.glob("columns/[!.]*.json")}
            with suppress(FileNotFoundError):
                self._rolling |= {path.parent.name for path in self.options.path.glob(f"*/{OLD_LIST}")}
            with self.around_roll():
                pass
        return cursor

    def _folder(self, table: str) -> TableFolder:
        if table not in self._folders:
            self._folders[table] = TableFolder(self.options.path / table, self.state_folder)
        return self._folders[table]

    @contextmanager
    def _our_turn(self) -> Iterator[None]:
        """Writers that share the lake take turns. The lock is on the folder, as a file could be swept away."""
        with ExitStack() as stack:
            with suppress(OSError):
                lock = os.open(self.options.path, os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, lock)
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    @contextmanager
    def around_roll(self) -> Iterator[None]:
        folders = [self._folder(table) for table in sorted(self._rolling)]
        with self._our_turn():
            for folder in folders:
                folder.before_roll()
            yield
            for folder in folders:
                folder.after_roll()
        self._rolling = set()

    def after_deleting(self, tables: set[str]) -> None:
        """Another file is first now, and may lack columns. What cannot be done here is done at the next roll."""
        for table in sorted(tables - {""}):
            try:
                if not (folder := self._folder(table)).columns.unpublished:
                    with self._our_turn():
                        folder.before_roll()
                        folder.after_roll()
            except OSError:
                self._rolling.add(table)

    def times_in(self, file: BinaryIO, name: str) -> Iterator[pa.Array]:
        import pyarrow.parquet as pq

        reader = pq.ParquetFile(file)
        if "time" in reader.schema_arrow.names:
            yield from (rows["time"] for rows in reader.iter_batches(columns=["time"], use_threads=False))
        else:
            yield pa.nulls(reader.metadata.num_rows)

    def latest_in(self, folder: str) -> float | None:
        with suppress(ValueError):
            midnight = datetime.fromisoformat(folder.rpartition(f"/{DAY}=")[2] + "T00:00Z").timestamp()
            return midnight + 86400 if midnight != _NO_DAY else None
        return None

    def parts(self, batch: Batch) -> Iterable[tuple[str, Hashable, pa.RecordBatch]]:
        self._rolling.add(batch.table)
        rows = self._folder(batch.table).stored(batch.rows)
        days = _days(with_wild_times_apart(batch.rows.select(["time"])))
        distinct, counts = np.unique(days[days != _NO_DAY], return_counts=True)
        if len(distinct) > _DAYS_AT_ONCE:
            # A broken clock must not open a file for each record.
            days = np.where(np.isin(days, distinct[np.argsort(-counts)[:_DAYS_AT_ONCE]]), days, _NO_DAY)
        if dayless := int(np.count_nonzero(days == _NO_DAY)):
            self.context.count("rows_without_day", dayless)
        distinct = np.unique(days)
        for day in distinct.tolist():
            name = np.datetime64(day, "D")
            own = rows if len(distinct) == 1 else rows.filter(days == day)
            yield f"{batch.table}/{DAY}={name}", (tuple(rows.schema.names), tuple(rows.schema.types)), own

    def writer(self, file: BinaryIO, table: str, schema: pa.Schema) -> FileWriter:
        self._files.append(_File(file, schema))
        return self._files[-1]

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        super().write(batches, cursor)
        self._files = [each for each in self._files if not each.file.closed]
        while sum(each.gathered for each in self._files) > _GATHERED:
            max(self._files, key=lambda each: each.gathered).end_row_group()

    def close(self) -> None:
        for each in getattr(self, "_files", ()):
            each.abandon()
        super().close()
