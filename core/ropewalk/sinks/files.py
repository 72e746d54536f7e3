"""The base of sinks that write files: which rows go into which file, and when the files are finished."""

import shutil
import sys
import time
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO, ClassVar

import pyarrow as pa

from ropewalk.ground.clock import Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.options import Location, Period, Size
from ropewalk.ground.retention import Retention
from ropewalk.model.tables import Batch
from ropewalk.sinks.base import Census, Sink, SinkOptions
from ropewalk.sinks.columns import admit_table
from ropewalk.sinks.fileages import FileAge
from ropewalk.sinks.filenames import DECODE, new_name
from ropewalk.sinks.filestock import SinkPruner, Stock, census_of
from ropewalk.sinks.outbox import Drafts, Outbox

_MAX_OPEN = 256
_MAKING_ROOM = 30
"""The seconds that opening may spend on deleting, if the disk is too full to write to anyway."""


class FileOptions(Retention, SinkOptions):
    path: Location
    """The folder. Under `decode` it is `--out`."""
    roll_size: Size = 256 << 20
    """Files are finished when together they reach this size,"""
    roll_age: Period = 300
    """or when the first is this old."""
    adopt: bool | None = None
    """With true, `keep` and `max_size` also DELETE files that an earlier release or another collector wrote here."""
    swept: bool = False
    """Your own jobs take the files away. So the folder needs no bound, and `audit --verify` does not count its rows."""

    @classmethod
    def has_retention(cls) -> bool:
        """False for a plugin that gives `keep` or `max_size` a meaning of its own."""
        own = (vars(each).get("__annotations__", {}) for each in cls.__mro__ if each not in (Retention, FileOptions))
        return not any(name in names for names in own for name in ("keep", "max_size", "adopt"))

    def concerns(self) -> list[Concern]:
        needs_none = not self.has_retention() or (self.swept and not self.keep)
        return [] if needs_none else super().concerns()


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
    folders_are_tables: ClassVar[bool] = False
    """For a subclass with its own `parts`: each folder starts with its table's name, so `keep` can go by table."""
    retention_clock: ClassVar[Clock] = Clock()
    _pruner: SinkPruner | None = None

    def writer(self, file: BinaryIO, table: str, schema: pa.Schema) -> FileWriter:
        raise NotImplementedError

    def parts(self, batch: Batch) -> Iterable[tuple[str, Hashable, pa.RecordBatch]]:
        """Divides rows among files. For each part: its folder, what else sets its file apart, and the rows."""
        return [(batch.table, None, batch.rows)]

    def around_roll(self) -> AbstractContextManager[object]:
        """Entered before a set of files appears, and left after. To raise on entering drops those files."""
        return nullcontext()

    def times_in(self, file: BinaryIO, name: str) -> Iterator[pa.Array]:
        """Reads the column `time` back from a finished file, a part at a time.

        Without it, `keep` counts from when a file was finished, and `audit --verify` passes the sink over.
        """
        raise NotImplementedError

    def latest_in(self, folder: str) -> float | None:
        """A time that no row of this folder is after, if its name tells. `max_size` takes the earliest first."""
        return None

    def own_suffixes(self) -> Collection[str]:
        """Those that its files can have, with any options. It is called with no `open`."""
        return [self.suffix]

    def after_deleting(self, tables: set[str]) -> None:
        """Retention has deleted files of these tables."""

    def place(self) -> Path | None:
        return self.options.path

    def census(self) -> Mapping[str, Census] | None:
        if not (self.context.journal and self._reads_back and self._is_by_table) or self.options.swept:
            return None
        return census_of(self._stock(), Outbox(self.options.path, self.context).folder)

    def concerns(self) -> list[Concern]:
        return self._pruner.concerns() if self._pruner else []

    @property
    def _reads_back(self) -> bool:
        return type(self).times_in is not FileSink.times_in

    @property
    def _is_by_table(self) -> bool:
        return self.folders_are_tables or type(self).parts is FileSink.parts

    def _stock(self) -> Stock:
        assert self.context.journal
        times_in = self.times_in if self._reads_back else None
        path, journal = self.options.path, self.context.journal
        return Stock(path, journal, self.own_suffixes(), self._is_by_table, times_in, self.latest_in)

    @property
    def state_folder(self) -> Path | None:
        """After `open`: where a subclass may keep files of its own. It follows a renamed sink. None under `decode`."""
        return None if self._single else self._outbox.folder

    def open(self) -> str | None:
        self._writers: dict[tuple[str, Hashable], tuple[FileWriter, str]] = {}
        self._file_ages: dict[str, FileAge] = {}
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
        if isinstance(self._outbox, Outbox):
            self._outbox.find_state()
            self._begin_pruning(self._outbox.folder)
        cursor = self._outbox.open()
        self._tables: set[str] = set()
        with suppress(FileNotFoundError):
            self._tables = {each.name for each in path.iterdir() if each.is_dir() and each.name[0] != "."}
        return cursor

    def _begin_pruning(self, state: Path) -> None:
        """Before anything is written, since on a full disk the sink gets no further."""
        options = self.options
        if not (isinstance(options, FileOptions) and options.has_retention() and options.deletes):
            return
        stock, clock = self._stock(), self.retention_clock
        self._pruner = SinkPruner(
            stock, state, options, self.context, clock, adopt=options.adopt, deleted=self.after_deleting
        )
        is_full = any(shutil.disk_usage(each).free < options.roll_size for each in (stock.root, state) if each.exists())
        self._pruner.work(_MAKING_ROOM if is_full else 1)

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        for batch in batches:
            if not self._single:
                admit_table(self._tables, batch.table)
            for folder, variant, rows in self.parts(batch):
                key = ("", None) if self._single else (folder, variant)
                if key not in self._writers:
                    id, file = self._outbox.new_file()
                    self._writers[key] = self.writer(file, batch.table, rows.schema), id
                writer, id = self._writers[key]
                writer.write(batch.table, rows)
                if self._pruner:
                    times = rows["time"] if "time" in rows.schema.names else pa.nulls(len(rows))
                    self._file_ages.setdefault(id, FileAge()).add(times, self.retention_clock.time())
        self._cursor = cursor
        self._since = self._since or time.monotonic()

    def flush(self, force: bool) -> bool:
        if self._single:
            writer = self._writers["", None][0]
            if force:
                writer.finish()
            writer.file.flush()
            return force
        if self._since is not None:
            size = sum(writer.size for writer, _ in self._writers.values())
            old = time.monotonic() - self._since >= self.options.roll_age
            full = size >= self.options.roll_size or len(self._writers) >= _MAX_OPEN
            if force or old or full or self._outbox.is_short_of_room(size):
                self._roll()
        if self._pruner and not force:
            self._pruner.work()
        return self._since is None

    def _roll(self) -> None:
        now, names = self.retention_clock.time(), {}
        for (folder, _), (writer, id) in self._writers.items():
            writer.finish()
            names[id] = new_name(self.context.journal or DECODE, self.options.path, folder, self.suffix, now)
        with self.around_roll():
            self._outbox.publish(names, self._cursor)
        if self._pruner:
            self._pruner.finished({name: self._file_ages.pop(id) for id, name in names.items()})
        self._writers, self._since = {}, None

    def close(self) -> None:
        if self._pruner:
            self._pruner.close()
        if hasattr(self, "_outbox"):
            self._outbox.close()
        for writer, _ in getattr(self, "_writers", {}).values():
            writer.file.close()
