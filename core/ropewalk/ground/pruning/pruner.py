"""Deletes a store's own files once they are beyond `keep` or `max_size`, in steps so short that nothing waits."""

import logging
import os
import sqlite3
import stat
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import ClassVar, TypeVar

from ropewalk.ground.clock import Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.pruning.folders import Folders
from ropewalk.ground.pruning.register import OwnFile, Register
from ropewalk.ground.retention import Retention, RetentionClock

REGISTER = "retention.db"
_SLICE = 0.1
_REST = 4
"""After working for some time, it rests this many times as long."""
_ROUND_EVERY = 60
_TIDY_EVERY = 3600
"""With nothing to delete, a round only forgets the files that others have taken."""
_SETTLED = 3
"""Seconds after which a folder's time of change can be trusted to move with the next change."""

_T = TypeVar("_T")
Steps = Generator[None, None, _T]
"""Work that may be paused at each `yield`."""


@dataclass(frozen=True)
class _Listing:
    version: tuple[int, int] | None
    folders: Sequence[str]
    strangers: int


def _is_same(file: OwnFile, status: os.stat_result) -> bool:
    # Some file systems keep times to two seconds.
    unchanged = file.changed is None or abs(status.st_mtime - file.changed) < 2
    return stat.S_ISREG(status.st_mode) and status.st_size == file.size and unchanged


class FilePruner:
    """A file is deleted only if it is in the register, unchanged, and not behind a link.

    It gets there by `add`, or because a subclass claims it. Call `work` often, from one thread at a time.
    """

    fixed_depth: ClassVar[int] = 0
    """Folders this many levels below a root stay when they are empty."""
    roots_may_be_away: ClassVar[bool] = False
    """An empty or missing root may be a disk that is not mounted, and its files are not forgotten."""

    def __init__(
        self, roots: Mapping[str, Path], state: Path, options: Retention, clock: Clock, log: logging.Logger
    ) -> None:
        self.folders = Folders(roots)
        self.log = log
        self.strangers = 0
        """The files that the last round found and may not delete."""
        self._state, self.options, self._clock = state, options, clock
        self._time = RetentionClock(clock, state / "retention-clock.json")
        self._opened: Register | None = None
        self._listings: dict[str, _Listing] = {}
        self._round: Steps[None] | None = None
        self._next_round = self._rests_until = clock.monotonic()
        if not options.deletes:
            self._next_round += _TIDY_EVERY
        self._count = 0
        self._fault: str | None = None
        self._new_fault: str | None = None

    def age_of(self, kind: str) -> float | None:
        return self.options.keep_of(kind)

    def may_be_ours(self, folder: str, name: str) -> bool:
        """False for a file that is not even worth counting among the strangers."""
        return True

    def is_ours(self, folder: str, name: str) -> bool | None:
        """What the name proves. None leaves it to the register."""
        return None

    def claimed(self, folder: str, name: str, size: int) -> OwnFile:
        """The entry for a file that `is_ours`, and that the register lacks."""
        raise NotImplementedError

    def read(self, file: OwnFile) -> Steps[OwnFile]:
        """Fills in `newest`, for a file that was claimed without it. Raises `OSError` or `ValueError`."""
        raise NotImplementedError

    def with_file(self, descriptor: int, file: OwnFile) -> None:
        """The file has just been deleted from the folder that has this descriptor."""

    def after_deleting(self, files: Sequence[OwnFile]) -> None:
        pass

    def concerns(self) -> list[Concern]:
        if not self._fault:
            return []
        advice = "Mend that cause, such as the folder's permissions. Deleting is tried again every minute."
        return [Concern(f"Old files cannot be deleted: {self._fault}.", advice)]

    @property
    def _register(self) -> Register:
        if self._opened is None:
            self._state.mkdir(parents=True, exist_ok=True)
            self._opened = Register(self._state / REGISTER)
        return self._opened

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """No fault of retention stops the collecting."""
        try:
            yield
        except (OSError, sqlite3.Error, RopewalkError) as error:
            self.close()
            Register.mend(self._state / REGISTER, error)
            self._failed(self._state / REGISTER, error)
            self._end_round()

    def add(self, files: Sequence[OwnFile]) -> None:
        with self._guarded():
            self._register.add(files)
            self._register.save()
            for file in files:
                self._listings.pop(file.folder, None)
            if self.options.size_limit:
                self._next_round = self._clock.monotonic()

    @property
    def is_due(self) -> bool:
        now = self._clock.monotonic()
        return now >= self._rests_until and (self._round is not None or now >= self._next_round)

    def work(self, seconds: float = _SLICE) -> int:
        """Goes on for about this long, if anything is due. Returns how many files it has deleted."""
        if not self.is_due:
            return 0
        now, began, self._count = self._clock.monotonic(), time.monotonic(), 0
        if self._round is None:
            self._round = self._one_round()
            pause = min(_ROUND_EVERY, self.options.shortest_keep or _ROUND_EVERY)
            self._next_round = now + (pause if self.options.deletes else _TIDY_EVERY)
        with self._guarded():
            for _ in self._round:
                if time.monotonic() - began >= seconds:
                    break
            else:
                self._end_round()
            self._register.save()
        self._rests_until = self._clock.monotonic() + _REST * min(time.monotonic() - began, 1)
        return self._count

    def close(self) -> None:
        opened, self._opened, self._round, self._listings = self._opened, None, None, {}
        if opened:
            with suppress(sqlite3.Error, RopewalkError):
                opened.close()

    def _failed(self, path: Path, error: Exception) -> None:
        self._new_fault = self._new_fault or f"{path}: {getattr(error, 'strerror', None) or explain(error)}"

    def _end_round(self) -> None:
        if self._new_fault and self._new_fault != self._fault:
            self.log.warning("old files cannot be deleted: %s", self._new_fault)
        self._round, self._fault, self._new_fault = None, self._new_fault, None

    def _one_round(self) -> Steps[None]:
        doomed = self._register.doomed()
        gone = [file for file in doomed if not os.path.lexists(self.folders.path(file.folder, file.name))]
        self._register.settle(deleted=gone, spared=doomed)
        # What is known goes first, as a survey of a large store takes a while.
        yield from self._by_age()
        yield from self._survey()
        yield from self._by_age()
        if limit := self.options.size_limit:
            yield from self._by_size(limit)

    def _survey(self) -> Steps[None]:
        """Makes the register agree with the folders."""
        waiting, listings, away = list(self.folders.roots), {}, set()
        while waiting:
            folder = waiting.pop()
            if listing := self._list(folder):
                listings[folder] = self._listings[folder] = listing
                waiting += [f"{folder}/{name}" for name in listing.folders]
            elif folder in self.folders.roots:
                away.add(folder)
            yield
        for folder in self._register.folders():
            if folder not in listings and not (self.roots_may_be_away and folder.partition("/")[0] in away):
                self._list(folder)
                yield
        self._listings = {folder: each for folder, each in self._listings.items() if folder in listings}
        self.strangers = sum(each.strangers for each in listings.values())

    def _list(self, folder: str) -> _Listing | None:
        may_be_away = self.roots_may_be_away and folder in self.folders.roots
        try:
            with self.folders.opened(folder) as descriptor:
                status = os.fstat(descriptor)
                version = status.st_ino, status.st_ctime_ns
                if (known := self._listings.get(folder)) and known.version == version:
                    return known
                is_settled = time.time() - status.st_ctime > _SETTLED
                with os.scandir(descriptor) as scan:
                    entries = list(scan)
                if may_be_away and not entries:
                    return None
                folders = [each.name for each in entries if each.is_dir(follow_symlinks=False)]
                files = [each for each in entries if each.is_file(follow_symlinks=False)]
                return _Listing(version if is_settled else None, folders, self._compare(folder, files))
        except FileNotFoundError:
            if not may_be_away:
                self._register.settle(lost=self._register.within(folder))
        except OSError as error:
            if self._register.within(folder):
                self._failed(self.folders.path(folder), error)
        return None

    def _compare(self, folder: str, entries: Sequence[os.DirEntry[str]]) -> int:
        """Returns how many are strangers."""
        missing, new, strangers = {file.name: file for file in self._register.within(folder)}, [], 0
        for entry in entries:
            is_ours = self.is_ours(folder, entry.name)
            if is_ours is not False and entry.name in missing:
                del missing[entry.name]
                continue
            if is_ours:
                with suppress(FileNotFoundError):
                    new.append(self.claimed(folder, entry.name, entry.stat(follow_symlinks=False).st_size))
            else:
                strangers += self.may_be_ours(folder, entry.name)
        self._register.settle(lost=missing.values())
        self._register.add(new)
        return strangers

    def _by_age(self) -> Steps[None]:
        for kind in self._register.kinds():
            if age := self.age_of(kind):
                limit = self._time.time() - age
                for page in self._register.older(kind, limit):
                    self._delete(page, "keep")
                    yield
                for page in self._register.unread(kind):
                    read = yield from self._read_all(page)
                    self._delete([file for file in read if file.newest is not None and file.newest < limit], "keep")
                    yield

    def _by_size(self, limit: int) -> Steps[None]:
        """A file that cannot be deleted counts as if it were, so that no newer one goes in its place."""
        excess = self._register.size() - limit
        for page in self._register.oldest_first() if excess > 0 else ():
            chosen = []
            for file in page:
                if excess > 0:
                    chosen.append(file)
                    excess -= file.size
            self._delete((yield from self._read_all(chosen)), "max_size")
            if excess <= 0:
                return
            yield

    def _read_all(self, files: Sequence[OwnFile]) -> Steps[list[OwnFile]]:
        """Those that cannot be read are left out."""
        known = [file for file in files if file.newest is not None]
        for file in files:
            if file.newest is None:
                try:
                    known.append((yield from self.read(file)))
                except FileNotFoundError:
                    continue
                except (OSError, ValueError) as error:
                    self._failed(self.folders.path(file.folder, file.name), error)
                    continue
                self._register.add(known[-1:])
        return known

    def _delete(self, files: Sequence[OwnFile], why: str) -> None:
        deleted: list[OwnFile] = []
        lost: list[OwnFile] = []
        self._register.doom(files)
        for folder, within in groupby(sorted(files, key=lambda file: file.folder), lambda file: file.folder):
            self._listings.pop(folder, None)
            self._delete_in(folder, list(within), deleted, lost)
        self._register.settle(deleted=deleted, lost=lost, spared=files)
        if deleted:
            self._count += len(deleted)
            self.log.debug("%d files are beyond %s, and are deleted", len(deleted), why)
            self.after_deleting(deleted)

    def _delete_in(self, folder: str, files: Sequence[OwnFile], deleted: list[OwnFile], lost: list[OwnFile]) -> None:
        try:
            with self.folders.opened(folder) as descriptor:
                for file in files:
                    try:
                        (deleted if self._unlink(descriptor, file) else lost).append(file)
                    except OSError as error:
                        self._failed(self.folders.path(folder, file.name), error)
                # A power cut must not bring back a file whose rows are counted as deleted.
                os.fsync(descriptor)
        except FileNotFoundError:
            return
        except OSError as error:
            self._failed(self.folders.path(folder), error)
        self.folders.remove_if_empty(folder, self.fixed_depth)

    def _unlink(self, descriptor: int, file: OwnFile) -> bool:
        """False if the file is gone, or is not the one that was registered."""
        try:
            status = os.stat(file.name, dir_fd=descriptor, follow_symlinks=False)
            if not _is_same(file, status) or self.is_ours(file.folder, file.name) is False:
                return False
            os.unlink(file.name, dir_fd=descriptor)
        except FileNotFoundError:
            return False
        self.with_file(descriptor, file)
        return True
