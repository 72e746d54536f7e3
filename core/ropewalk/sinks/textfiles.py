"""The base of sinks that write lines of text, which may be compressed."""

from collections.abc import Collection
from typing import BinaryIO, ClassVar, Literal

import pyarrow as pa

from ropewalk.sinks.base import SinkOptions
from ropewalk.sinks.files import FileOptions, FileSink, FileWriter

_FRAME = 1 << 18
_ROWS_AT_ONCE = 8192
_ENDINGS = {"none": "", "gzip": ".gz", "zstd": ".zst"}


class TextOptions(FileOptions):
    compression: Literal["none", "gzip", "zstd"] = "none"
    """It adds .gz or .zst to the names."""


class TextSink(FileSink):
    """A subclass gives `extension` and `lines`, and perhaps `header`."""

    Options: ClassVar[type[SinkOptions]] = TextOptions
    options: TextOptions
    extension: ClassVar[str]

    def header(self, schema: pa.Schema) -> bytes:
        return b""

    def lines(self, table: str, rows: pa.RecordBatch) -> bytes:
        raise NotImplementedError

    def open(self) -> str | None:
        self.suffix = self.extension + _ENDINGS[self.options.compression]
        return super().open()

    def own_suffixes(self) -> Collection[str]:
        return [self.extension + ending for ending in _ENDINGS.values()]

    @staticmethod
    def text_of(file: BinaryIO, name: str) -> pa.NativeFile:
        """For `times_in`: a finished file's content, decompressed as its name says."""
        codec = next((codec for codec, ending in _ENDINGS.items() if ending and name.endswith(ending)), None)
        return pa.input_stream(file, compression=codec)

    @staticmethod
    def times_of(texts: pa.Array) -> pa.Array:
        """For `times_in`: times as the files have them, to the second. What is no date becomes null."""
        import pyarrow.compute as pc

        return pc.strptime(pc.utf8_slice_codeunits(texts, 0, 19), "%Y-%m-%dT%H:%M:%S", "s", error_is_null=True)

    def writer(self, file: BinaryIO, table: str, schema: pa.Schema) -> FileWriter:
        return _Text(file, self, self.header(schema))


class _Text(FileWriter):
    """Both compressions let frames follow one another, so an open file holds no compressor."""

    def __init__(self, file: BinaryIO, sink: TextSink, header: bytes) -> None:
        super().__init__(file)
        self._lines = sink.lines
        name = sink.options.compression
        self._codec = None if name == "none" else pa.Codec(name, 3)
        self._waiting = bytearray(header)

    def write(self, table: str, rows: pa.RecordBatch) -> None:
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            self._waiting += self._lines(table, rows.slice(start, _ROWS_AT_ONCE))
            if not self._codec or len(self._waiting) >= _FRAME:
                self.finish()

    def finish(self) -> None:
        if self._waiting:
            self.file.write(self._codec.compress(self._waiting) if self._codec else self._waiting)
            self._waiting = bytearray()
