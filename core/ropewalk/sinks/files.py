"""The base of sinks that write files: rolling, and exactly once across crashes.

Files grow in a hidden folder. To roll, they are synced, a manifest is written with the cursor and their final names,
and then they are renamed. A start finishes the renames of the last manifest, and deletes whatever else is hidden.
"""

import os
import shutil
import sys
import time
import uuid
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import BinaryIO, ClassVar

import pyarrow as pa

from ropewalk.ground.options import Location, Period, Size
from ropewalk.ground.storage import sealed, sync_folder, unsealed, write_atomically
from ropewalk.ground.versions import StoredFormat
from ropewalk.model.tables import Batch
from ropewalk.sinks.base import Sink, SinkOptions
from ropewalk.sinks.columns import admit_table

_FORMAT = StoredFormat()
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

    def open(self) -> str | None:
        self._writers: dict[tuple[str, Hashable], tuple[FileWriter, Path | None]] = {}
        self._cursor: str | None = None
        self._since: float | None = None
        self._single = self.one_file and self.context.journal is None
        if self._single:
            to_stdout = self.options.path.name == "-"
            file = open(sys.stdout.fileno(), "wb", closefd=False) if to_stdout else self.options.path.open("wb")  # noqa: SIM115
            self._writers["", None] = self.writer(file, "", pa.schema([])), None
            return None
        owner = self.context.journal or uuid.uuid4().hex
        self._manifest = self.options.path / f".ropewalk-{owner}.json"
        self._hidden = self.options.path / f".ropewalk-{owner}"
        if self._manifest.exists():
            # The core knows what to do about a cursor that it cannot read.
            manifest = unsealed(self._manifest.read_bytes(), _FORMAT, self._manifest)
            manifest = manifest or {"cursor": "damaged", "files": {}}
            self._publish(manifest["files"])
            self._cursor = manifest["cursor"]
        if self._hidden.exists():
            shutil.rmtree(self._hidden)
        self._hidden.mkdir(parents=True)
        self._tables = {path.name for path in self.options.path.iterdir() if path.is_dir() and path.name[0] != "."}
        return self._cursor

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        for batch in batches:
            if not self._single:
                admit_table(self._tables, batch.table)
            for folder, variant, rows in self.parts(batch):
                key = ("", None) if self._single else (folder, variant)
                if key not in self._writers:
                    path = self._hidden / uuid.uuid4().hex
                    self._writers[key] = self.writer(path.open("wb"), batch.table, rows.schema), path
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
        if force or old or size >= self.options.roll_size or len(self._writers) >= _MAX_OPEN:
            self._roll()
        return self._since is None

    def _roll(self) -> None:
        stamp, files = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), {}
        for (folder, _), (writer, path) in self._writers.items():
            assert path
            writer.finish()
            writer.file.flush()
            os.fsync(writer.file.fileno())
            writer.file.close()
            files[path.name] = str(Path(folder, f"{stamp}-{path.name[:12]}{self.suffix}"))
        sync_folder(self._hidden)
        if self.context.journal:
            write_atomically(self._manifest, sealed(_FORMAT, {"cursor": self._cursor, "files": files}).encode())
        self._publish(files)
        self._writers, self._since = {}, None

    def _publish(self, files: dict[str, str]) -> None:
        for hidden, final in files.items():
            if (self._hidden / hidden).exists():
                target = self.options.path / final
                target.parent.mkdir(parents=True, exist_ok=True)
                (self._hidden / hidden).rename(target)
                for folder in Path(final).parents:
                    sync_folder(self.options.path / folder)

    def close(self) -> None:
        for writer, _ in getattr(self, "_writers", {}).values():
            writer.file.close()
        if self.context.journal is None and hasattr(self, "_hidden"):
            shutil.rmtree(self._hidden, ignore_errors=True)
