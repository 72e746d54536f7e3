"""What the sink knows of one table's folder, and what it does there for readers.

The sink remembers a table's columns in the state directory. Other collectors, and `decode`, learn them from the files.

pandas and Polars take a table's columns from the file whose path sorts first. So if that file lacks a column, a file
with all columns and no rows is put before it.
"""

import base64
import logging
import os
from collections.abc import Hashable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pyarrow as pa

from ropewalk.api import StoredFormat, Unavailable, sealed, unsealed, write_atomically, write_new_file
from ropewalk_parquet.columns import DAY, Columns, reserved, without_rows

log = logging.getLogger("ropewalk.sink.parquet")

OLD_LIST = ".ropewalk-columns.json"
"""Where version 1 of the list of columns lay, in the table's folder."""


def _packed(columns: list[pa.Field]) -> str:
    return base64.b64encode(pa.schema(columns).serialize()).decode()


def _with_types(kept: dict[str, object]) -> None:
    """Version 1 had each column's field, kind and name. The types are then read from the files."""
    listed = kept.pop("columns")
    assert isinstance(listed, list)
    kept["schema"] = _packed([reserved(*each) for each in listed])


_FORMAT = StoredFormat(_with_types)


def _read(path: Path) -> list[pa.Field] | None:
    try:
        kept = unsealed(path.read_bytes(), _FORMAT, path)
    except FileNotFoundError:
        return None
    if kept is None:
        log.error("%s is damaged, so the table's columns are read from its files", path)
        return None
    return list(pa.ipc.read_schema(pa.py_buffer(base64.b64decode(kept["schema"]))))


def _listed(folder: Path) -> list[str]:
    with suppress(FileNotFoundError, NotADirectoryError):
        return sorted(name for name in os.listdir(folder) if name[0] not in "._")
    return []


class TableFolder:
    def __init__(self, folder: Path, state: Path | None) -> None:
        self._folder = folder
        self._list = state / "columns" / f"{folder.name}.json" if state else None
        kept = _read(self._list) if self._list else None
        self._saved = _packed(kept) if kept else None
        self.columns = Columns(folder.name, kept or _read(folder / OLD_LIST) or ())
        self._seen: set[Hashable] = set()
        if not kept:
            for _, schema in self._files():
                self.columns.learn(schema)

    def stored(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """With the table's names and types. Before a column is added, it looks whether another writer has done so."""
        if (fields := (tuple(rows.schema.names), tuple(rows.schema.types))) not in self._seen:
            self._learn_from_first_file()
            self._seen.add(fields)
        return self.columns.stored(rows)

    def _learn_from_first_file(self) -> None:
        for _, schema in islice(self._files(), 1):
            if clashes := self.columns.learn(schema):
                raise Unavailable(
                    f"another collector has just added the column {clashes[0]} to {self._folder} with another type,"
                    " so the unfinished files are written again"
                )

    def before_roll(self) -> None:
        """Makes sure that no other writer has given a new column another type, and remembers the columns."""
        self._learn_from_first_file()
        if self._list and (packed := _packed(list(self.columns.known.values()))) != self._saved:
            self._list.parent.mkdir(exist_ok=True)
            write_atomically(self._list, sealed(_FORMAT, {"schema": packed}).encode())
            self._saved = packed
        self.columns.unpublished.clear()

    def after_roll(self) -> None:
        for path, schema in islice(self._files(), 1):
            if not self.columns.are_all_in(schema):
                self._put_columns_before(path)
        for old in (self._folder / OLD_LIST, (self._folder / OLD_LIST).with_suffix(".lock")):
            old.unlink(missing_ok=True)

    def _put_columns_before(self, first: Path) -> None:
        """The numbers in these files' names count down, so that the newest sorts first."""
        schema = self.columns.schema
        number = 99_999_999 - len(schema)
        if (earlier := first.stem.removeprefix("0-columns-")).isdecimal():
            number = min(number, int(earlier) - 1)
        with suppress(FileExistsError):
            write_new_file(first.with_name(f"0-columns-{number:08}.parquet"), without_rows(schema))

    def _files(self) -> Iterator[tuple[Path, pa.Schema]]:
        """In the order that readers see them. Any may be taken away meanwhile."""
        import pyarrow.parquet as pq

        for day in _listed(self._folder):
            for name in _listed(self._folder / day) if day.startswith(f"{DAY}=") else ():
                if name.endswith(".parquet"):
                    path = self._folder / day / name
                    try:
                        yield path, pq.read_schema(path)
                    except FileNotFoundError:
                        continue
                    except (OSError, pa.ArrowException) as error:
                        log.warning("the columns of %s cannot be read: %s", path, error)
