"""Unpacks tar and zip archives, and those within them, into one scratch file. No name in them ever becomes a path."""

import copy
import io
import lzma
import os
import re
import shutil
import stat
import struct
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ropewalk.formats.layout.text import to_text
from ropewalk.formats.unpacking import BLOCK, MAX_LAYERS, Damaged, Expansion, Input, TooLarge, Unfinished, decompressed
from ropewalk.ground.errors import Corrupt

MAX_ENTRIES = 100_000

_ENTRY_COST = 16 << 10
"""Each entry counts as this many bytes toward the limit on expansion, since even an empty one is work."""
_MAX_NAME = 1024
_MAX_TAR_HEADER = 1 << 20
_MAX_ZIP_LIST = 32 << 20
_LEAVE_FREE = 128 << 20
_ZIP_BZIP2, _ZIP_ZSTD = 12, 93
_TAR_START = re.compile(rb"(?s)[^\0-\x1f]+\0*|.{100}[0-7 \0]{1,8}|.{100}[0-7 \0]{8}.*")
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error, EOFError, ValueError, OverflowError)


def archive_of(source: Input) -> str | None:
    """tar, zip or None, by the first bytes."""
    start = source.peek(4)
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return "zip"
    if _TAR_START.fullmatch(start):
        with suppress(tarfile.HeaderError):
            tarfile.TarInfo.frombuf(source.peek(512)[:512], "utf-8", "surrogateescape")
            return "tar"
    return None


@dataclass
class Member:
    """A file in an archive, decompressed."""

    name: str
    """The archive's name, a slash, and its path in there."""
    scratch: IO[bytes]
    start: int
    size: int = 0
    fault: Corrupt | None = None

    def read_at(self, offset: int, size: int) -> bytes:
        return os.pread(self.scratch.fileno(), max(min(size, self.size - offset), 0), self.start + offset)

    def blocks(self) -> Iterator[bytes]:
        """Raises its fault after the last one."""
        for offset in range(0, self.size, BLOCK):
            yield self.read_at(offset, BLOCK)
        if self.fault:
            raise self.fault


class Archive:
    def __init__(
        self, scratch: IO[bytes], folder: Path | None, expansion: Expansion, is_excluded: Callable[[str], bool]
    ) -> None:
        self._scratch, self._folder, self._expansion, self._is_excluded = scratch, folder, expansion, is_excluded
        self._entries = self._unchecked = 0
        self.members: list[Member] = []
        self.passed_over: list[tuple[str, str]] = []
        """The entries that are not read, each with the reason."""
        self.fault: Corrupt | None = None

    def in_order(self, order: Callable[[Sequence[str]], Sequence[str]]) -> list[Member]:
        places = {name: place for place, name in enumerate(order(sorted({each.name for each in self.members})))}
        return sorted(self.members, key=lambda each: places[each.name])

    def unpack(self, name: str, source: Input) -> None:
        """It blocks. What is wrong with the archive ends up in `fault`; `OSError` is raised."""
        try:
            self._unpack(name, source, 1)
        except Corrupt as fault:
            self.fault = fault
        self._scratch.flush()
        if not (self.members or self.fault):
            self.fault = Corrupt("the archive holds no file to read")

    def _unpack(self, name: str, source: Input, layer: int) -> None:
        if layer > MAX_LAYERS:
            raise Corrupt(f"it is packed more than {MAX_LAYERS} times over, which is the limit")
        first = len(self.members)
        try:
            for path, content in self._zip(source) if archive_of(source) == "zip" else _tar(source):
                self._entry(name, path, content, layer)
        except TooLarge:
            raise
        except Corrupt:
            # A checksum comes last, and a broken header may be only the first sign of what it will show.
            with suppress(Corrupt):
                for _ in source.rest():
                    pass
            if isinstance(source.fault, Damaged):
                for member in self.members[first:]:
                    member.fault = Damaged(str(source.fault), 0)
            if source.fault:
                raise source.fault from None
            raise

    def _entry(self, archive: str, path: str, content: Iterator[bytes] | str | None, layer: int) -> None:
        """`content` is None for a folder, and the reason for anything else that is not a file."""
        self._entries += 1
        if self._entries > MAX_ENTRIES:
            raise TooLarge(f"the archive has more than {MAX_ENTRIES} entries, which is the limit")
        if not self._expansion.allows(self._entries * _ENTRY_COST, self._expansion.packed):
            raise TooLarge(f"the archive has over {self._entries - 1} entries, which is the limit for its size")
        text = to_text(path[-_MAX_NAME:].encode(errors="surrogateescape"))
        parts = [part for part in text.split("/") if part not in ("", ".", "..")]
        name = "/".join([archive, *(parts or ["unnamed"])])
        if content is None:
            return
        if isinstance(content, str):
            self.passed_over.append((name, content))
        elif any(map(self._is_excluded, parts)):
            self.passed_over.append((name, "its name is that of a hidden or temporary file"))
        else:
            self._file(name, Input(decompressed(Input(content), self._expansion, layer)), layer)

    def _file(self, name: str, source: Input, layer: int) -> None:
        member = Member(name, self._scratch, self._scratch.tell())
        try:
            if archive_of(source):
                self._unpack(name, source, layer + 1)
                return
            for block in source.rest():
                self._write(self._scratch, block, -1)
                member.size += len(block)
        except TooLarge:
            raise
        except Corrupt as fault:
            member.fault = fault
        self.members.append(member)

    def _write(self, file: IO[bytes], block: bytes, layer: int) -> None:
        self._expansion.add(layer, len(block))
        self._unchecked += len(block)
        if self._unchecked > _LEAVE_FREE // 8:
            self._unchecked, folder = 0, self._folder or tempfile.gettempdir()
            if shutil.disk_usage(folder).free < _LEAVE_FREE:
                raise OSError(f"there is no room in {folder} to unpack the archive")
        file.write(block)

    def _zip(self, source: Input) -> Iterator[tuple[str, Iterator[bytes] | str | None]]:
        """A zip archive lists its files at its end, so it is copied first."""
        with tempfile.TemporaryFile(dir=self._folder) as file:
            for block in source.rest():
                self._write(file, block, -2)
            file.flush()
            try:
                archive = zipfile.ZipFile(_ZipCopy(file))
            except (*_ZIP_FAULTS, NotImplementedError) as error:
                if "not a zip file" in str(error):
                    raise Unfinished("the zip archive is cut short: its list of files is missing") from None
                raise Corrupt(f"damaged zip archive: {error}") from None
            for entry in archive.infolist():
                path = entry.filename.replace("\\", "/")
                if stat.S_ISLNK(entry.external_attr >> 16):
                    yield path, "it is a link"
                else:
                    yield path, None if path.endswith("/") else self._zipped(archive, entry)

    def _zipped(self, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
        if entry.flag_bits & 1:
            raise Corrupt("it is encrypted")
        if entry.compress_type not in (_ZIP_BZIP2, _ZIP_ZSTD):
            yield from _zip_blocks(archive, entry)
            return
        # zipfile sets no bound on what bzip2 gives at once, and does not know zstd. So those are read as stored.
        stored, checksum = copy.copy(entry), 0
        stored.compress_type, stored.file_size = zipfile.ZIP_STORED, entry.compress_size
        del stored.CRC
        for block in decompressed(Input(_zip_blocks(archive, stored)), self._expansion, MAX_LAYERS - 1):
            checksum = zlib.crc32(block, checksum)
            yield block
        if checksum != entry.CRC:
            raise Damaged("damaged file in a zip archive: its checksum is wrong", 0)


@contextmanager
def scratch_archive(folder: Path | None, expansion: Expansion, is_excluded: Callable[[str], bool]) -> Iterator[Archive]:
    """An archive to `unpack` into. Its scratch files are in `folder`, and have no names, so a crash leaves none."""
    with tempfile.TemporaryFile(dir=folder) as scratch:
        yield Archive(scratch, folder, expansion, is_excluded)


class _ZipCopy(io.RawIOBase):
    """Keeps zipfile from reading a huge list into memory, and from failing on an offset that the archive made up."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor, self._size, self._at = file.fileno(), file.tell(), 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = min(max(offset + (0, self._at, self._size)[whence], 0), self._size)
        return self._at

    def read(self, size: int = -1) -> bytes:
        size = self._size - self._at if size < 0 else min(size, self._size - self._at)
        if size > _MAX_ZIP_LIST:
            raise TooLarge(f"the zip archive's list of files is over {_MAX_ZIP_LIST >> 20} MiB, which is the limit")
        data = os.pread(self._descriptor, size, self._at)
        self._at += len(data)
        return data


def _zip_blocks(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    # For LZMA, zipfile unpacks all that it reads, and it reads as much as it is asked for.
    step = 4096 if entry.compress_type == zipfile.ZIP_LZMA else BLOCK
    try:
        with archive.open(entry) as file:
            while block := file.read(step):
                yield block
    except NotImplementedError:
        raise Corrupt(f"zip method {entry.compress_type} is not read; pack it with deflate") from None
    except _ZIP_FAULTS as error:
        raise Damaged(f"damaged file in a zip archive: {str(error) or 'it is cut short'}", 0) from None


class _TarStream(io.RawIOBase):
    """Lets tarfile read, and seek forward, in blocks that come only once."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self.last = b""
        """What the latest read gave."""

    def tell(self) -> int:
        return self._source.taken

    def seek(self, offset: int, whence: int = 0) -> int:
        if offset < self.tell():
            raise Corrupt("damaged tar archive: an entry has a negative size")
        while offset > self.tell() and self._source.read(offset - self.tell()):
            pass
        return self.tell()

    def read(self, size: int = -1) -> bytes:
        if not 0 <= size <= _MAX_TAR_HEADER:
            raise Corrupt(f"a header in the tar archive is over {_MAX_TAR_HEADER >> 20} MiB, which is the limit")
        self.last = b""
        while len(self.last) < size and (part := self._source.read(size - len(self.last))):
            self.last += part
        return self.last


def _tar(source: Input) -> Iterator[tuple[str, Iterator[bytes] | str | None]]:
    stream: Any = _TarStream(source)
    # Archives that were joined with `cat` follow each other, after the zeros that end each.
    while source.skip_zeros():
        with suppress(tarfile.TarError, ValueError, IndexError, RecursionError):
            archive = tarfile.TarFile(fileobj=stream, encoding="utf-8")
            while entry := archive.next():
                if entry.isreg():
                    yield entry.name, _tarred(source, entry)
                else:
                    yield entry.name, None if entry.isdir() else "it is a link or a special file"
        # tarfile stops in the same way at the end, at a cut and at a header that it cannot read.
        if stream.last != bytes(512):
            if source.peek(1):
                raise Corrupt(f"damaged tar archive: there is no valid header before offset {source.taken}")
            raise Unfinished("the tar archive is cut short")


def _tarred(source: Input, entry: tarfile.TarInfo) -> Iterator[bytes]:
    if entry.issparse():
        raise Corrupt("it is a sparse file; pack it without --sparse")
    left = entry.size
    while left > 0:
        if not (block := source.read(min(left, BLOCK))):
            raise Unfinished("the tar archive is cut short")
        left -= len(block)
        yield block
