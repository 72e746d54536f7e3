"""A file sink's finished files: which are its own, what they hold, and their deletion by `keep` and `max_size`."""

import logging
import math
import os
import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from ropewalk.ground.clock import Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.pruning.pruner import REGISTER, FilePruner, Steps
from ropewalk.ground.pruning.register import OwnFile, Register
from ropewalk.ground.retention import Retention, UnclearAge
from ropewalk.sinks.base import Census, SinkContext
from ropewalk.sinks.fileages import FileAge
from ropewalk.sinks.filenames import DECODE, finished_at, is_by, suffix_of

_ROOT = "."


@dataclass(frozen=True)
class Stock:
    """What one kind of sink knows about its files."""

    root: Path
    journal: str
    suffixes: Collection[str]
    by_table: bool
    """Each folder in `root` is named after the one table that it holds."""
    times_in: Callable[[BinaryIO, str], Iterator[pa.Array]] | None
    latest_in: Callable[[str], float | None]


def _below(folder: str) -> str:
    return folder.partition("/")[2]


class SinkPruner(FilePruner):
    """Its register is only a cache, apart from the count of deleted rows: the names tell which files are ours."""

    fixed_depth = 1

    def __init__(
        self,
        stock: Stock,
        state: Path,
        options: Retention,
        context: SinkContext,
        clock: Clock,
        *,
        adopt: bool | None,
        deleted: Callable[[set[str]], None],
    ) -> None:
        super().__init__({_ROOT: stock.root}, state, options, clock, logging.getLogger(f"ropewalk.sink.{context.name}"))
        self._stock, self._context, self._adopt, self._deleted = stock, context, adopt, deleted

    def finished(self, files: Mapping[str, FileAge]) -> None:
        """Takes note of files that have just appeared, which saves reading them later."""
        known = []
        for path, age in files.items():
            folder, _, name = f"{_ROOT}/{path}".rpartition("/")
            with suppress(OSError):
                known.append(self._aged(self.claimed(folder, name, (self._stock.root / path).stat().st_size), age))
        self.add(known)

    def concerns(self) -> list[Concern]:
        found = super().concerns()
        if self.strangers and self._adopt is None:
            found.append(
                Concern(
                    f"`keep` and `max_size` leave out {self.strangers:,} of the files in {self._stock.root},"
                    " which an earlier release or another collector wrote.",
                    "If no other collector writes to that folder, set `adopt: true`, and they are deleted in their"
                    " turn. Otherwise set `adopt: false`. Then run `ropewalk reload`.",
                )
            )
        return found

    def age_of(self, kind: str) -> float | None:
        if self._stock.by_table:
            return super().age_of(kind)
        # Such a file may hold any table, so the longest age counts.
        ages = [*self.options.keep.values(), self.options.keep.get("*", math.inf)]
        return None if any(isinstance(age, UnclearAge) or age == math.inf for age in ages) else max(ages)

    def may_be_ours(self, folder: str, name: str) -> bool:
        return suffix_of(name) in self._stock.suffixes

    def is_ours(self, folder: str, name: str) -> bool:
        writers = self._stock.journal, DECODE
        return self.may_be_ours(folder, name) and (
            bool(self._adopt) or any(is_by(writer, _below(folder), name) for writer in writers)
        )

    def claimed(self, folder: str, name: str, size: int) -> OwnFile:
        finished = finished_at(name) or 0
        place = min(finished, self._stock.latest_in(_below(folder)) or finished)
        newest = None if self._stock.times_in else finished
        return OwnFile(folder, name, _below(folder).partition("/")[0], size, None, place, newest)

    def read(self, file: OwnFile) -> Steps[OwnFile]:
        assert self._stock.times_in
        with self.folders.opened(file.folder) as folder:
            descriptor = os.open(file.name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
        age = FileAge()
        with open(descriptor, "rb") as content:
            try:
                for times in self._stock.times_in(content, file.name):
                    age.add(times, finished_at(file.name) or 0)
                    yield
            except pa.ArrowException as error:
                raise ValueError(explain(error)) from None
        return self._aged(file, age)

    def _aged(self, file: OwnFile, age: FileAge) -> OwnFile:
        newest = age.newest(finished_at(file.name) or 0) if self._stock.times_in else file.newest
        rows = age.rows * is_by(self._stock.journal, _below(file.folder), file.name)
        return file._replace(newest=newest, place=min(file.place, newest or file.place), rows=rows)

    def after_deleting(self, files: Sequence[OwnFile]) -> None:
        self._context.count("deleted_files", len(files))
        self._deleted({file.kind for file in files})


def _own_files(stock: Stock) -> Iterator[tuple[str, Path]]:
    """With their tables. Counting harms nothing, so a table's folder may be a link."""

    def fail(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise error

    for table in next(os.walk(stock.root, onerror=fail), ("", [], []))[1]:
        for folder, _, names in os.walk(stock.root / table, onerror=fail) if table != "lost+found" else ():
            below = str(Path(folder).relative_to(stock.root))
            yield from ((table, Path(folder, name)) for name in names if is_by(stock.journal, below, name))


def _deleted(stock: Stock, state: Path) -> Counter[str]:
    if not (state / REGISTER).exists():
        return Counter()
    with closing(Register(state / REGISTER)) as register:
        deleted = register.deleted()
        for file in register.doomed():
            deleted[file.kind] += file.rows * (not (stock.root / file.folder / file.name).exists())
    return +deleted


def census_of(stock: Stock, state: Path) -> dict[str, Census]:
    """Reads every file that this collector wrote. One that is damaged has no rows, so that its table differs."""
    assert stock.times_in
    counted: dict[tuple[str, Path], int] = {}
    try:
        for table, path in _own_files(stock):
            with suppress(FileNotFoundError), path.open("rb") as file:
                try:
                    counted[table, path] = sum(map(len, stock.times_in(file, path.name)))
                except (OSError, ValueError, pa.ArrowException) as error:
                    logging.getLogger("ropewalk.retention").warning("%s cannot be read: %s", path, explain(error))
                    counted[table, path] = 0
        # Retention may be at work meanwhile, and a file must count on one side only.
        before, deleted, rows = None, _deleted(stock, state), Counter[str]()
        while before != deleted:
            rows = Counter()
            for (table, path), count in counted.items():
                rows[table] += count * path.exists()
            before, deleted = deleted, _deleted(stock, state)
    except (OSError, sqlite3.Error) as error:
        raise RopewalkError(f"the files in {stock.root} cannot be counted: {explain(error)}") from None
    return {table: Census(rows[table], deleted[table]) for table in sorted({*rows, *deleted})}
