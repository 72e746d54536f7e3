"""Deletes stored files from the node, once their writer has had time to go on.

SFTP cannot tell whether a file is open. Its writer would see no error if it were deleted, and write on into nothing.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from ropewalk.api import Signature
from ropewalk_sftp.copies import Copies
from ropewalk_sftp.remote import Remote
from ropewalk_sftp.session import Session
from ropewalk_sftp.walk import Told


class _Stored(NamedTuple):
    signature: Signature
    told: Told
    due: float


class Deleter:
    """All of it blocks. It need not outlive the daemon, since each stored file is disposed of again after a start."""

    def __init__(self, remote: Remote, copies: Copies, delay: float, now: Callable[[], float]) -> None:
        self._remote = remote
        self._copies = copies
        self._delay = delay
        self._now = now
        self._stored: dict[str, _Stored] = {}
        self.deleted: set[str] = set()
        """It only grows, until the caller empties it."""

    def add(self, name: str, signature: Signature) -> None:
        self._stored[name] = _Stored(signature, self._copies.told_now(name), self._now() + self._delay)

    def delete_due(self, found: dict[str, Signature], passed_over: Iterable[str]) -> dict[str, str]:
        """Takes the deleted files out of `found`, which is a fresh listing. Returns why others could not be deleted."""
        # A file that is out of sight for a while is not taken again when it is back, so it must stay due.
        unlisted = tuple(f"{name.rstrip('/')}/" for name in passed_over)
        self._stored = {
            name: each
            for name, each in self._stored.items()
            if found.get(name) == each.signature
            or (name not in found and (not found or f"{name}/".startswith(unlisted)))
        }
        now, failures = self._now(), {}
        for name, stored in [(name, each) for name, each in self._stored.items() if each.due <= now and name in found]:
            try:
                # A link is deleted even if its file has just been, under its own name.
                with suppress(FileNotFoundError):
                    if self._copies.signature_now(name) != stored.signature:
                        continue
                    if (told := self._copies.told_now(name)) != stored.told:
                        self._stored[name] = _Stored(stored.signature, told, now + self._delay)
                        continue
                with suppress(FileNotFoundError):
                    self._remote.call(Session.remove, name)
                del self._stored[name], found[name]
                self.deleted.add(name)
            except OSError as error:
                failures[name] = f"it is stored, but cannot be deleted: {error}"
        return failures
