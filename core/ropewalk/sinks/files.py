"""The base of sinks that write files: which rows go into which file, and when the files are finished."""

import sys
import time
from collections.abc import Hashable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO, ClassVar

import pyarrow as pa

from ropewalk.ground.options import Location, Period, Size
from ropewalk.model.tables import Batch
from ropewalk.sinks.base import Sink, SinkOptions
from ropewalk.sinks.columns import admit_table
from ropewalk.sinks.outbox import Drafts, Outbox

_MAX_OPEN = 256


class FileOptions(SinkOptions):
    path: Location
    """The folder. Under `decode` it is `--out`."""
    roll_size: Size = 256 << 20
    """Files are finished when together they reach this size,"""
    roll_age: Period = 300
    """or when the first is this old."""


class FileWriter:
    """Writes one file's content."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file

    @property
    def size(self) -> int:
        return self.file.tell()

    def write(self, table: str, rows: pa.RecordBatch) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Writes what ends the file, and leaves it open."""


class FileSink(Sink):
    """A subclass gives `suffix` and `writer`."""

    Options: ClassVar[type[SinkOptions]] = FileOptions
    options: FileOptions
    keeps_cursor = True
    suffix: str
    one_file: ClassVar[bool] = False
    """Under `decode`, all tables go into one file, which `--out` names, or to standard output."""

    def writer(self, file: BinaryIO, table: str, schema: pa.Schema) -> FileWriter:
        raise NotImplementedError

    def parts(self, batch: Batch) -> Iterable[tuple[str, Hashable, pa.RecordBatch]]:
        """Divides rows among files. For each part: its folder, what else sets its file apart, and the rows."""
        return [(batch.table, None, batch.rows)]

    def around_roll(self) -> AbstractContextManager[object]:
        """Entered before a set of files appears, and left after. To raise on entering drops those files."""
        return nullcontext()

    @property
    def state_folder(self) -> Path | None:
        """After `open`: where a subclass may keep files of its own. It follows a renamed sink. None under `decode`."""
        return None if self._single else self._outbox.folder

    def open(self) -> str | None:
        self._writers: dict[tuple[str, Hashable], tuple[FileWriter, str]] = {}
        self._cursor = ""
        self._since: float | None = None
        self._single = self.one_file and self.context.journal is None
        path = self.options.path
        if self._single:
            file = open(sys.stdout.fileno(), "wb", closefd=False) if path.name == "-" else path.open("wb")  # noqa: SIM115
            self._writers["", None] = self.writer(file, "", pa.schema([])), ""
            return None
        self.may_have_rows = True  # Even if the folder is missing, since a job may have taken it whole.
        self._outbox = Outbox(path, self.context) if self.context.journal else Drafts(path)
        cursor = self._outbox.open()
        self._tables: set[str] = set()
        with suppress(FileNotFoundError):
            self._tables = {each.name for each in path.iterdir() if each.is_dir() and each.name[0] != "."}
        return cursor

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        for batch in batches:
            if not self._single:
                admit_table(self._tables, batch.table)
            for folder, variant, rows in self.parts(batch):
                key = ("", None) if self._single else (folder, variant)
                if key not in self._writers:
                    id, file = self._outbox.new_file()
                    self._writers[key] = self.writer(file, batch.table, rows.schema), id
                self._writers[key][0].write(batch.table, rows)
        self._cursor = cursor
        self._since = self._since or time.monotonic()

    def flush(self, force: bool) -> bool:
        if self._single:
            writer = self._writers["", None][0]
            if force:
                writer.finish()
            writer.file.flush()
            return force
        if self._since is None:
            return True
        size = sum(writer.size for writer, _ in self._writers.values())
        old = time.monotonic() - self._since >= self.options.roll_age
        full = size >= self.options.roll_size or len(self._writers) >= _MAX_OPEN
        if force or old or full or self._outbox.is_short_of_room(size):
            self._roll()
        return self._since is None

    def _roll(self) -> None:
        stamp, names = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), {}
        for (folder, _), (writer, id) in self._writers.items():
            writer.finish()
            names[id] = str(Path(folder, f"{stamp}-{id[:12]}{self.suffix}"))
        with self.around_roll():
            self._outbox.publish(names, self._cursor)
        self._writers, self._since = {}, None

    def close(self) -> None:
        if hasattr(self, "_outbox"):
            self._outbox.close()
        for writer, _ in getattr(self, "_writers", {}).values():
            writer.file.close()
