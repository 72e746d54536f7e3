"""Finds the wanted files below the source's folders. What cannot be read stops nothing else, and is noted."""

import posixpath
import stat
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from paramiko import SFTPAttributes

from ropewalk.api import to_text
from ropewalk_sftp.options import SftpOptions
from ropewalk_sftp.remote import BreaksSessions, Remote
from ropewalk_sftp.session import Session

MAX_ENTRIES = 1_000_000
_MAX_DEPTH = 16
_REST = 10
"""A folder or link that hangs the session is left alone for this many times `timeout`."""


class Told(NamedTuple):
    """What the node says of a file. Zero stands for what it does not tell."""

    size: int
    time: int

    @classmethod
    def of(cls, attributes: SFTPAttributes) -> "Told":
        return cls(attributes.st_size or 0, int(attributes.st_mtime or 0))


@dataclass
class Listing:
    files: dict[str, Told] = field(default_factory=dict)
    passed_over: dict[str, str] = field(default_factory=dict)
    """The reason for each file or folder that may hold records, and is left out."""
    unmatched: list[str] = field(default_factory=list)
    """The files that `include` does not match."""
    loops: set[str] = field(default_factory=set)
    """Links that lead to a folder above them."""


class _Folder(NamedTuple):
    name: str
    real: str
    """Its path without links."""
    above: tuple[str, ...]
    """The real paths of the folders through which it was reached."""


class Walker:
    def __init__(self, options: SftpOptions, remote: Remote, now: Callable[[], float]) -> None:
        self._options = options
        self._remote = remote
        self._now = now
        self._resting: dict[str, tuple[float, str]] = {}
        self._no_folders: dict[str, Told] = {}
        """Entries without a type that did not open as a folder. They are tried again when they change."""

    def doubt(self, name: str) -> None:
        """What did not open as a file either may be a folder that was down."""
        self._no_folders.pop(name, None)

    def listing(self) -> Listing:
        """Raises `OSError` if none of the source's folders can be listed."""
        self._found, self._count = Listing(), 0
        self._resting = {name: each for name, each in self._resting.items() if each[0] > self._now()}
        roots = [to_text(path.encode()) for path in self._options.path]
        self._folders = deque(_Folder(root, self._real_path(root, root), ()) for root in roots)
        # Links come last, so that a file which can be reached in two ways keeps the name without a link.
        self._links: deque[_Folder] = deque()
        visited, listed = set(), False
        while self._folders or self._links:
            folder = (self._folders or self._links).popleft()
            if folder.real not in visited:
                visited.add(folder.real)
                listed |= self._list(folder)
        if roots and not listed:
            reasons = (f"{name} on {self._options.host}: {why}" for name, why in self._found.passed_over.items())
            raise OSError("; ".join(reasons))
        self._no_folders = {name: told for name, told in self._no_folders.items() if name in self._found.files}
        return self._found

    def _list(self, folder: _Folder) -> bool:
        """Says whether the node listed any of it."""
        entries: dict[str, SFTPAttributes] = {}

        def read(session: Session) -> None:
            with closing(session.entries(folder.name)) as each:
                for count, (name, attributes) in enumerate(each, self._count + 1):
                    if count > MAX_ENTRIES:
                        raise OSError(f"the source's folders have more than {MAX_ENTRIES:,} entries")
                    if name not in (".", ".."):
                        entries[name] = attributes

        if folder.name in self._resting:
            self._found.passed_over[folder.name] = self._resting[folder.name][1]
            return False
        try:
            self._remote.call(read)
        except OSError as error:
            self._pass_over(folder.name, "cannot list it", error, may_rest=bool(folder.above))
        self._count += len(entries)
        for name in sorted(entries):
            path = posixpath.join(folder.name, name)
            if not name or "/" in name or "\0" in name:
                self._found.passed_over[f"{folder.name}/{name}"] = "the node lists it under a name that no file has"
            elif path in self._resting:
                self._found.passed_over[path] = self._resting[path][1]
            elif not self._options.is_temporary(name):
                try:
                    self._look_at(folder, name, entries[name])
                except OSError as error:
                    is_link = stat.S_ISLNK(entries[name].st_mode or 0)
                    self._pass_over(path, "cannot follow the link" if is_link else "cannot read it", error)
        return bool(entries) or folder.name not in self._found.passed_over

    def _pass_over(self, name: str, what: str, error: OSError, *, may_rest: bool = True) -> None:
        self._found.passed_over[name] = reason = f"{what}: {error}"
        if may_rest and isinstance(error, BreaksSessions):
            self._resting[name] = self._now() + _REST * self._options.timeout, reason

    def _look_at(self, folder: _Folder, name: str, listed: SFTPAttributes) -> None:
        path, wanted = posixpath.join(folder.name, name), self._options.wants(name)
        listed_type, attributes = stat.S_IFMT(listed.st_mode or 0), listed
        if listed_type == stat.S_IFLNK:
            # An RNC offers its files as links.
            attributes = self._remote.call(Session.stat, path)
        elif not listed_type or (listed_type == stat.S_IFREG and wanted and not all(Told.of(listed))):
            with suppress(OSError):
                attributes = self._remote.call(Session.stat, path)
        told = Told.of(attributes)
        type = stat.S_IFMT(attributes.st_mode or 0) or self._type_by_trial(path, told, wanted)
        if type == stat.S_IFDIR:
            self._queue(folder, name, maybe_link=listed_type != stat.S_IFDIR)
        elif wanted and type == stat.S_IFREG:
            self._found.files[path] = told
        elif wanted:
            self._found.passed_over[path] = "it is a pipe, socket or device, not a file"
        elif type == stat.S_IFREG:
            self._found.unmatched.append(path)

    def _type_by_trial(self, path: str, told: Told, wanted: bool) -> int:
        if self._no_folders.get(path) != told:
            try:
                self._remote.call(Session.try_as_folder, path)
                return stat.S_IFDIR
            except OSError as error:
                if isinstance(error, BreaksSessions) or (isinstance(error, PermissionError) and not wanted):
                    raise
            self._no_folders[path] = told
        return stat.S_IFREG

    def _queue(self, parent: _Folder, name: str, *, maybe_link: bool) -> None:
        path, plain = posixpath.join(parent.name, name), posixpath.join(parent.real, name)
        real, above = self._real_path(path, plain) if maybe_link else plain, (*parent.above, parent.real)
        if any(f"{each}/".startswith(f"{real.rstrip('/')}/") for each in above):
            self._found.loops.add(path)
        elif len(above) > _MAX_DEPTH:
            self._found.passed_over[path] = f"it is more than {_MAX_DEPTH} folders deep"
        else:
            (self._folders if real == plain else self._links).append(_Folder(path, real, above))

    def _real_path(self, path: str, plain: str) -> str:
        """`plain` is the answer if it is no link. Some servers resolve no links, and only say where one leads."""
        with suppress(OSError):
            if (real := self._remote.call(Session.real_path, path)) not in (plain, posixpath.normpath(path)):
                return real
        with suppress(OSError):
            target = self._remote.call(Session.link_target, path)
            return posixpath.normpath(posixpath.join(posixpath.dirname(plain), target))
        return posixpath.normpath(plain)
