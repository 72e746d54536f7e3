"""Copies the node's files to our disk, and knows when one has changed though its size and time do not say so."""

import hashlib
import shutil
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ropewalk.api import Signature, fingerprint
from ropewalk_sftp.options import SftpOptions
from ropewalk_sftp.remote import Remote
from ropewalk_sftp.session import Session
from ropewalk_sftp.walk import Listing, Told

_TICK = 2
"""A node's times go in steps of up to this many seconds."""
_LONGEST_TRUST = 3600
_ZEROS = 16
"""A file that ends in this many zeros may have been given its size before its content."""


class _Content(NamedTuple):
    size: int
    digest: int
    filled: int
    """Where the zeros at its end begin."""


@dataclass
class _Read:
    """The last reading of a file whose size or time the node does not tell."""

    told: Told
    signature: Signature
    since: float
    due: float


@dataclass
class _Unfilled:
    told: Told
    filled: int
    until: float
    mark: tuple[int, ...]
    """What the signature gains, once the zeros have been written over."""


class Copies:
    """All of it blocks."""

    def __init__(self, options: SftpOptions, remote: Remote, spool: Path, now: Callable[[], float]) -> None:
        self._options = options
        self._remote = remote
        self._spool = spool
        self._now = now
        self._told: Mapping[str, Told] = {}
        self._read: dict[str, _Read] = {}
        self._unfilled: dict[str, _Unfilled] = {}
        self._disagreed: dict[str, object] = {}
        self._missing: set[str] = set()
        shutil.rmtree(spool, ignore_errors=True)
        spool.mkdir(parents=True)

    def path_of(self, name: str, signature: Signature) -> Path:
        return self._spool / fingerprint(f"{name} {signature}", 32)

    def told_now(self, name: str) -> Told:
        """Zeros if the node does not say."""
        try:
            return Told.of(self._remote.call(Session.stat, name))
        except FileNotFoundError:
            raise
        except OSError:
            return Told(0, 0)

    def signatures(self, listing: Listing) -> dict[str, Signature]:
        """A file that has to be read for its signature, and cannot be, is added to what the listing passed over."""
        self._told, found = listing.files, {}
        missed_before, self._missing = self._missing, set()
        for name, told in listing.files.items():
            try:
                found[name] = self._by_attributes(name, told) if all(told) else self._by_content(name, told)
            except FileNotFoundError as error:
                # Once, it may just have gone.
                self._missing.add(name)
                if name in missed_before:
                    listing.passed_over[name] = f"it is listed, but cannot be opened: {error}"
            except OSError as error:
                listing.passed_over[name] = f"cannot read it: {error}"
        for notes in (self._read, self._unfilled, self._disagreed):
            for name in notes.keys() - listing.files.keys():
                del notes[name]
        # A file that waits, for its main file say, keeps its copy for as long as the node has it unchanged.
        if copies := set(self._spool.iterdir()):
            for stale in copies - {self.path_of(name, each) for name, each in found.items()}:
                stale.unlink()
        return found

    def signature_now(self, name: str) -> Signature:
        """As sure as it can be, for a file of the last listing."""
        told = self._told[name]
        return self._by_attributes(name, told, sure=True) if all(told) else self._by_content(name, told, sure=True)

    def _by_attributes(self, name: str, told: Told, *, sure: bool = False) -> Signature:
        unfilled = self._unfilled.get(name)
        if not unfilled or unfilled.told != told:
            return tuple(told)
        # Filling a file in does not change its size, and need not change its time.
        if unfilled.filled < told.size and (sure or self._now() < unfilled.until):
            start, stop = unfilled.filled, min(told.size, unfilled.filled + 32768)
            if any(self._remote.call(lambda session: b"".join(session.blocks(name, start, stop, stop)))):
                unfilled.filled, unfilled.mark = told.size, (start,)
        return (*told, *unfilled.mark)

    def _by_content(self, name: str, told: Told, *, sure: bool = False) -> Signature:
        """The longer that a file has stayed the same, the less often it is read."""
        if told.size > self._options.max_file_size:
            return tuple(told)
        now, last = self._now(), self._read.get(name)
        if not last or last.told != told or now >= last.due or sure:
            content = self._remote.call(self._download, name, told.size, None)
            signature = (content.size, told.time, content.digest) if content.size else (0, told.time)
            since = last.since if last and (last.told, last.signature) == (told, signature) else now
            due = inf if told.time and now - since > _TICK else now + min((now - since) / 2, _LONGEST_TRUST)
            last = self._read[name] = _Read(told, signature, since, due)
        return last.signature

    def _download(self, session: Session, name: str, likely_size: int, into: BinaryIO | None) -> _Content:
        hasher, size, filled = hashlib.sha256(), 0, 0
        if into:
            into.seek(0)
            into.truncate()
        with closing(session.blocks(name, 0, self._options.max_file_size + 1, likely_size)) as blocks:
            for block in blocks:
                self._remote.check_for_stop()
                hasher.update(block)
                if written := len(block.rstrip(b"\0")):
                    filled = size + written
                size += into.write(block) if into else len(block)
        return _Content(size, int.from_bytes(hasher.digest()[:7]), filled)

    def fetch(self, name: str, signature: Signature) -> Path | None:
        """The file's copy, or None if the file has changed since it was listed."""
        copy, told = self.path_of(name, signature), self._told.get(name)
        if copy.exists():
            return copy
        if told is None:
            return None
        self._check_size(signature[0])
        partial, before = copy.with_suffix(".partial"), self.told_now(name)
        try:
            with partial.open("wb") as file:
                content = self._remote.call(self._download, name, signature[0], file)
            self._check_size(content.size)
            if self.told_now(name) != before or not self._is_as_listed(name, signature, before, content):
                return None
            partial.rename(copy)
        finally:
            with suppress(FileNotFoundError):
                partial.unlink()
        if all(told) and content.size - content.filled >= _ZEROS:
            until = self._now() + self._options.give_up + _TICK
            self._unfilled[name] = _Unfilled(told, content.filled, until, signature[2:])
        return copy

    def _check_size(self, size: int) -> None:
        if size > self._options.max_file_size:
            raise OSError(f"it is larger than max_file_size, which is {self._options.max_file_size:,} bytes")

    def _is_as_listed(self, name: str, signature: Signature, told: Told, content: _Content) -> bool:
        if not all(self._told[name]):
            if signature[2:] == (content.digest,) * bool(content.size):
                return True
            self._read.pop(name, None)
            return False
        if (content.size, told.time or signature[1]) == signature[:2]:
            return True
        # Some servers list a rounded time or an old size for good. The same difference twice is no change.
        earlier, self._disagreed[name] = self._disagreed.get(name), (signature, told, content)
        return earlier == self._disagreed[name]
