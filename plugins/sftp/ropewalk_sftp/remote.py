"""Keeps a session with the node, and makes a new one when it breaks. All of it blocks."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from ropewalk.api import Unavailable
from ropewalk_sftp.hostkeys import HostKeys
from ropewalk_sftp.login import log_in
from ropewalk_sftp.options import SftpOptions
from ropewalk_sftp.session import Broken, Session

T = TypeVar("T")


class BreaksSessions(OSError):
    """The node answers, but hangs or hangs up whenever it is asked for this file or folder."""


class Remote:
    def __init__(self, options: SftpOptions, stopping: Callable[[], bool]) -> None:
        self._options = options
        self._stopping = stopping
        self._session: Session | None = None
        self._known_hosts = b""
        self.trusted = HostKeys(options.host, options.port, options.host_key, b"")

    def close(self) -> None:
        session, self._session = self._session, None
        if session:
            session.close()

    def read_known_hosts(self) -> None:
        """A change ends the session, so that a key which has been revoked is not used for another day."""
        options = self._options
        try:
            content = options.known_hosts.read_bytes() if options.known_hosts else b""
        except OSError as error:
            raise Unavailable(f"cannot read {options.known_hosts}: {error.strerror}") from None
        if content != self._known_hosts:
            self._known_hosts, self.trusted = content, HostKeys(options.host, options.port, options.host_key, content)
            self.close()

    def check_for_stop(self) -> None:
        if self._stopping():
            raise Unavailable("the source stops")

    def _open_session(self) -> Session:
        self.check_for_stop()
        if not (self._session and self._session.is_open):
            self.close()
            self.read_known_hosts()
            try:
                self._session = log_in(self._options, self.trusted)
            except Unavailable as error:
                # The node's own line may be among the bad ones.
                bad = [f"; line {line} of known_hosts is bad: {why}" for line, why in self.trusted.bad_lines.items()]
                raise Unavailable(f"{error}{''.join(bad[:3])}") from None
        return self._session

    def call(self, work: Callable[..., T], *arguments: object) -> T:
        """Gives `work` a session and the arguments, and does so once more with a new session if that one breaks.

        Raises `OSError` if the fault lies with one file or folder, and `Unavailable` if it lies with the node.
        """
        for _ in range(2):
            try:
                return work(self._open_session(), *arguments)
            except Broken as error:
                self.close()
                reason = str(error)
        try:
            with suppress(OSError):
                self._open_session().stat(".")
        except Broken as error:
            self.close()
            raise Unavailable(f"{self._options.host}: {error}") from None
        raise BreaksSessions(reason)
